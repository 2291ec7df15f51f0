"""Smoothed-aggregation multigrid. `hierarchy` and `plan` run on the host, the rest in JAX."""
