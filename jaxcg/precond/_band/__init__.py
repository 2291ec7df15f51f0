"""Exact factors of a matrix that is ordered to a narrow band, and cut into blocks."""
