"""The seal: calibrating and embedding it, and detecting it in weights and in text. It sees patterns, never a key."""
