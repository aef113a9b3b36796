"""File formats: which files make up a model, and reading their tensors without loading it."""
