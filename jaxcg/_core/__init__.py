"""Pytree arithmetic, results, the failure policy and argument checks."""
