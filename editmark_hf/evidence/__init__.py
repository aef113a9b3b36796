"""Each kind of evidence, the verdict that joins them, and its page."""
