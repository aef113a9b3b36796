"""Showing results to people: safe text, pages, progress."""
