"""Suspects that answer over HTTP."""
