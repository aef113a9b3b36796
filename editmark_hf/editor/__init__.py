"""The paper's Editor. It sees prompts and targets, never a secret. "Activations" are the editing papers' keys."""
