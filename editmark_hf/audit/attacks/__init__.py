"""The attacks. Each is a function of an `AttackedModel` and a strength, and is listed in `catalogue.py`."""
