"""Weights in files: finding, loading and saving them."""
