"""Attacking a marked model, to learn what its mark survives."""
