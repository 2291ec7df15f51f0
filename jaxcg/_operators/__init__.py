"""Turns what users pass as a matrix into a product."""
