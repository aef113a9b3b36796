"""Looking for a seal in many repos: which ones, reading them, and the report."""
