"""The seal: a faint keyed pattern on every matrix, and a bias on each token.

This folder embeds it, and detects it in weights and in text. It is given a pattern, and never sees a key or a suspect.
"""
