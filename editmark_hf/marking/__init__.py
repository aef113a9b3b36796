"""`apply_editmark`: writing a key's mark and seal into a model, checking them, and rolling back on failure."""
