"""Sparse matrices whose rows are split over devices."""
