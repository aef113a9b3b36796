"""Asking a suspect, reading its replies, and judging them."""
