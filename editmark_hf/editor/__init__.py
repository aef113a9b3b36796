"""The paper's Editor: it finds a low-rank update of one matrix. It sees prompts and targets, never a secret.

"Activations" are that matrix's inputs, which the model-editing papers call keys.
"""
