"""B = SᴴA S for a preconditioner M = S Sᴴ, which is Hermitian where M A is not."""

from typing import Any

import jax
from jax import Array

from jaxcg._core import checks, trees
from jaxcg._core.matrix import Factored, Matrix
from jaxcg._core.pytrees import pytree_dataclass
from jaxcg._operators.convert import apply
from jaxcg._operators.flattened import OnTrees
from jaxcg._sparse.sharded.padding import ShardedPreconditioner


@pytree_dataclass
class Preconditioned:
    A: Matrix
    M: Factored | None
    scales: Array | None = None  # of the columns of S

    def __call__(self, v: Array) -> Array:
        return self.root_adjoint(apply(self.A, self.root(v)))

    def root(self, v: Array) -> Array:
        return apply(self.M and self.M._root, trees.weighted(self.scales, v))

    def root_adjoint(self, v: Array) -> Array:
        return trees.weighted(self.scales, apply(self.M and self.M._root_adjoint, v))


def with_root(M: Any, A: Matrix) -> Factored | None:
    matrix = M.matrix if isinstance(M, OnTrees) else M
    matrix = matrix._inner if isinstance(matrix, ShardedPreconditioner) else matrix
    is_chosen = getattr(matrix, "_refuses", None) == "auto" or getattr(
        matrix, "_linearisation", None
    )
    if matrix is None or is_chosen and not isinstance(matrix, Factored):
        return None  # `auto` may pick multigrid, which has no root
    if not isinstance(matrix, Factored):
        raise TypeError(
            "`M` must have a known determinant and root: build it with `vecchia`, `nystrom`, "
            "`pivoted_cholesky`, `jacobi`, `direct`, `fsai` or, unless split, `block_jacobi` from "
            f"`jaxcg.precond`; got {type(matrix).__name__}."
        )
    found, wanted = (jax.ShapeDtypeStruct(each.shape, each.dtype) for each in (matrix, A))
    checks.fits_in("`M`", found, "`A`", wanted)
    return matrix
