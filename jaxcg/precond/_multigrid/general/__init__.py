"""Multigrid on plain sparse operators, for a matrix that is split by rows or not symmetric."""
