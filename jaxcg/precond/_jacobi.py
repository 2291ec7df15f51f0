"""The Jacobi preconditioner."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcg._core import checks, trees
from jaxcg._core.trees import pytree_dataclass
from jaxcg._operators import convert
from jaxcg._operators.matrix import Matrix


@pytree_dataclass
class Jacobi(Matrix):
    _inverse_diagonal: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._inverse_diagonal), len(self._inverse_diagonal)

    @property
    def dtype(self) -> np.dtype:
        return self._inverse_diagonal.dtype

    def _multiply(self, v: Array) -> Array:
        return trees.cast(self._inverse_diagonal, v.dtype).reshape(-1, *[1] * (v.ndim - 1)) * v

    def __repr__(self) -> str:
        return "jacobi"


def jacobi(A: Any) -> Jacobi:
    """The inverse of the diagonal of `A`, to pass as `M`. It evens out badly scaled unknowns.

    A diagonal entry that is not positive raises `ValueError`. If the entries are traced it cannot,
    and the solve ends with `BAD_PRECONDITIONER`.

    Args:
        A: A square dense or sparse matrix, which may be traced.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> A = jnp.diag(jnp.array([1.0, 1e2, 1e4]))
        >>> int(jaxcg.cg(A, jnp.ones(3), M=jaxcg.precond.jacobi(A))[1].iterations)
        1
    """
    # A SciPy matrix gives its diagonal without being laid out.
    matrix: Any = A if scipy.sparse.issparse(A) else convert.matrix_or_product("A", A)
    if not hasattr(matrix, "diagonal"):
        raise TypeError(
            f"`A` must be a dense or sparse matrix; got {type(A).__name__}. If you know the "
            "diagonal d, pass `M=lambda v: v / d`."
        )
    convert.square_shape("A", matrix)
    diagonal = jnp.real(checks.array("A", matrix.diagonal()))
    diagonal = trees.cast(diagonal, trees.working_dtype(checks.floating(diagonal.dtype)))
    sound = (diagonal > 0) & jnp.isfinite(diagonal)
    if not trees.is_traced(sound) and not sound.all():
        row = int(jnp.argmin(sound))
        raise ValueError(
            f"`A` must have a positive, finite diagonal; entry {row} is {diagonal[row]}. Such a "
            "matrix is not positive definite: check its sign and assembly, or add a multiple of "
            "the identity."
        )
    # Minus the identity is certain to be caught, which one negative entry is not.
    return Jacobi(jnp.where(sound.all(), 1 / diagonal, -1))
