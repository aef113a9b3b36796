"""Publishing to the Hub, and fetching suspects from it."""
