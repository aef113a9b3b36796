"""`compare`: whether two models share a training history, and how much of one's changes the other holds."""
