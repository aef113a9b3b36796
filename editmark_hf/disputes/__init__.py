"""Proving a theft without giving away the key: choosing a part to open, the claim, and the dossier."""
