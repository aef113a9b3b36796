"""Looking for seals in many repos: which ones, reading them, what has changed, and the report."""
