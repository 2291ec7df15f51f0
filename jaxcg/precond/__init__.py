"""Preconditioners: pytrees that approximate the inverse of a matrix, to pass as `M`."""

from jaxcg.precond._jacobi import jacobi

__all__ = ["jacobi"]
