"""The seal: a faint keyed pattern on every `down_proj`. Embedding it, and detecting it in weights and in text.

This folder is given a pattern, and never sees a key or a suspect.
"""
