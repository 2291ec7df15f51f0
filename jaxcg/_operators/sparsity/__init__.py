"""Finds the pattern of a function's Jacobian from its program, and colours its columns."""
