"""Predictions of a Gaussian process."""
