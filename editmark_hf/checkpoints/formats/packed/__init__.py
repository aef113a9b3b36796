"""Quantised formats that store a matrix as several tensors. Each has a file, and `finding.py` lists them."""
