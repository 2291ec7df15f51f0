"""Sparse matrices: `operator.py` picks one of the `layouts` for a `pattern`."""
