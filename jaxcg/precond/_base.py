"""What the preconditioners share: the matrix that each is built from, and its checks."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxcg._core import checks, precision
from jaxcg._core.matrix import Dense, Matrix
from jaxcg._core.pytrees import PyTree, is_traced
from jaxcg._operators import convert
from jaxcg._operators.flattened import Flattened, OnTrees, as_matrix
from jaxcg._operators.kernel import KernelOperator
from jaxcg._sparse.convert import to_scipy
from jaxcg._sparse.operator import SparseOperator
from jaxcg._sparse.pattern import canonical_csr
from jaxcg._sparse.sharded.padding import RowSharded, ShardedPreconditioner
from jaxcg.precond._functions import if_sparse

Preconditioner = Matrix | OnTrees
Definite = bool | Literal["absolute"]
DEFINITE = (True, False, "absolute")
_PROBED_WHOLE = 256  # so few unit vectors take less time than a search for the pattern


def square_matrix(A: Any, b: PyTree) -> Matrix:
    """`A` as a matrix that carries no derivative."""
    if isinstance(A, RowSharded):
        convert.square_shape("A", A)
    matrix = as_matrix(A._padded() if isinstance(A, RowSharded) else A, b)
    fixed = jax.tree.map(lambda v: lax.stop_gradient(v) if is_traced(v) else v, matrix)
    if isinstance(fixed, KernelOperator):
        return fixed._without_missing()
    given = vars(matrix).get("_given")
    return fixed if given is None else fixed._knowing(lax.stop_gradient(given))


def for_operator(preconditioner: Matrix, matrix: Matrix, A: Any) -> Preconditioner:
    """The preconditioner for `matrix`, taking the vectors that the user's own `A` takes."""
    if isinstance(A, RowSharded):
        return ShardedPreconditioner(preconditioner, A.sharding, A.shape[0])
    if not isinstance(matrix, Flattened) or getattr(matrix.function.output, "ndim", None) == 1:
        return preconditioner
    leaves, structure = jax.tree.flatten(matrix.function.output)
    return OnTrees(preconditioner, structure, tuple((v.shape, np.dtype(v.dtype)) for v in leaves))


def host_matrix(A: Any, name: str, definite: bool = True) -> Any:
    """`A` as a SciPy array, for the preconditioners that are set up on the host."""
    given: Any = A if scipy.sparse.issparse(A) else convert.matrix_or_product("A", A)
    if is_traced(given) or not (
        scipy.sparse.issparse(A) or isinstance(given, Dense | SparseOperator)
    ):
        raise TypeError(
            f"`A` must be a matrix with concrete entries, as `{name}` is set up on the host. "
            "Build it outside `jit` and pass it in, or use `jacobi`, `chebyshev` or `nystrom`."
        )
    convert.square_shape("A", given)
    if isinstance(given, SparseOperator):
        given = to_scipy(given)
    elif isinstance(given, Dense):
        given = np.asarray(given.entries, precision.working_dtype(checks.floating(given.dtype)))
    if not jnp.issubdtype(given.dtype, jnp.inexact):  # small integers would wrap around in a sum
        given = canonical_csr(given)
    matrix = scipy.sparse.csr_array(given, copy=True)
    matrix.sum_duplicates()
    return checked_entries(matrix, definite)


def checked_entries(matrix: Any, definite: bool) -> Any:
    """Return the SciPy or NumPy array, if it is finite and has the diagonal that it needs."""
    if not np.isfinite(matrix.data if scipy.sparse.issparse(matrix) else matrix).all():
        raise ValueError("`A` must have finite entries; it holds a NaN or an infinity.")
    if definite:
        require_positive(matrix.diagonal().real)
    return matrix


def require_positive(diagonal: Any) -> None:
    """Raise unless the diagonal is positive or traced."""
    if is_traced(diagonal):
        return
    if getattr(diagonal, "is_fully_addressable", True):
        diagonal = np.asarray(diagonal)
    with jax.ensure_compile_time_eval():
        sound = (diagonal > 0) & (diagonal < np.inf)
        if sound.all():
            return
        row = int(sound.argmin())
    entry = f"is {diagonal[row]}" if isinstance(diagonal, np.ndarray) else "is not"
    raise ValueError(
        f"`A` must have a positive, finite diagonal; entry {row} {entry}. Such a matrix is not "
        "positive definite: check its sign and assembly, or add a multiple of the identity. "
        "For `gmres`, `bicgstab` or `minres`, see the option `definite`."
    )


def unit_vector(index: Array, matrix: Matrix) -> Array:
    hot = jnp.arange(matrix.shape[0], dtype=index.dtype) == index
    return precision.cast(hot, precision.working_dtype(matrix.dtype))


def readable(matrix: Any, b: PyTree) -> Any:
    """Return the matrix, or for a function its Jacobian at b if that is sparse and so cheaper."""
    n = matrix.shape[0]
    if not isinstance(matrix, Flattened) or not isinstance(n, int) or 0 < n <= _PROBED_WHOLE:
        return matrix
    like = matrix.function.output
    point = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like) if b is None else b
    found = if_sparse(matrix.function, point)
    return matrix if found is None else found[0]
