"""Listing and reading a model's files, on the Hub or in a local folder."""
