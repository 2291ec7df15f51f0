"""Preconditioners: positive definite pytrees that approximate an inverse, to pass as `M`.

Each is applied by products alone, with `M @ v` or `M(v)`: to a vector, to columns, or to a grid or
pytree of the right size. `M.update(A)` gives the same preconditioner for other entries, inside
`jit` too.
"""

from jaxcg.precond._auto import auto
from jaxcg.precond._block_jacobi import block_jacobi
from jaxcg.precond._chebyshev import chebyshev
from jaxcg.precond._direct import direct
from jaxcg.precond._fsai import fsai
from jaxcg.precond._jacobi import jacobi
from jaxcg.precond._low_rank import nystrom, pivoted_cholesky
from jaxcg.precond._multigrid.preconditioner import amg
from jaxcg.precond._schur import schur
from jaxcg.precond._vecchia import vecchia

__all__ = [
    "amg",
    "auto",
    "block_jacobi",
    "chebyshev",
    "direct",
    "fsai",
    "jacobi",
    "nystrom",
    "pivoted_cholesky",
    "schur",
    "vecchia",
]
