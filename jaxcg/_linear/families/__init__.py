"""Solves that share work: blocks, shifts, and sequences that recycle a basis."""
