"""Input and output: files, the cache, users' tables and texts, text for display, and progress."""
