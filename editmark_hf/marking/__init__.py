"""Writing a key's mark into a model: lessons, the edit, the self-check."""
