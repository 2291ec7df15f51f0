"""Preconditioners: positive definite pytrees that approximate an inverse, to pass as `M`.

Each is built once and applied by products alone, with `M @ v` or `M(v)`.
"""

from jaxcg.precond._amg import amg
from jaxcg.precond._auto import auto
from jaxcg.precond._block_jacobi import block_jacobi
from jaxcg.precond._chebyshev import chebyshev
from jaxcg.precond._fsai import fsai
from jaxcg.precond._jacobi import jacobi
from jaxcg.precond._low_rank import nystrom, pivoted_cholesky

__all__ = [
    "amg",
    "auto",
    "block_jacobi",
    "chebyshev",
    "fsai",
    "jacobi",
    "nystrom",
    "pivoted_cholesky",
]
