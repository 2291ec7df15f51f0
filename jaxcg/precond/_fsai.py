"""The factorised sparse approximate inverse (Kolotilina and Yeremin, 1993)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcg._core import checks, precision, programs
from jaxcg._core.kernels import unfused
from jaxcg._core.matrix import Factored, Matrix
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass
from jaxcg._sparse.convert import sparse
from jaxcg._sparse.operator import SparseOperator
from jaxcg._sparse.pattern import Pattern
from jaxcg._sparse.sharded.operator import ShardedSparseOperator, block_diagonal
from jaxcg._sparse.sharded.padding import ShardedPreconditioner
from jaxcg.precond._base import Preconditioner, host_matrix
from jaxcg.precond._drift import recorded
from jaxcg.precond._fsai_update import FsaiPlan, factor_values, planned
from jaxcg.precond._functions import is_function, of_function
from jaxcg.precond._jacobi import jacobi
from jaxcg.precond._update import KnownPattern, OnPattern

_ENTRIES_AT_ONCE = 2_000_000  # of the small systems; it bounds the set-up's memory


@pytree_dataclass
class Fsai(OnPattern, Factored):
    _factor: SparseOperator | ShardedSparseOperator
    _adjoint: SparseOperator | ShardedSparseOperator
    _plan: FsaiPlan | None = None

    @staticmethod
    def _upgrade(fields: dict[str, Any], version: int) -> dict[str, Any]:
        return fields | {"_refuses": "fsai"} if version == 1 else fields

    def _model(self) -> Matrix:
        return self._factor

    def _apply(self, v: Array) -> Array:
        return unfused(self._adjoint._multiply, self._factor._multiply(v))

    def _root(self, v: Array) -> Array:
        return unfused(self._adjoint._multiply, v)

    def _root_adjoint(self, v: Array) -> Array:
        return unfused(self._factor._multiply, v)

    def _logdet(self) -> Array:
        return 2 * jnp.log(self._factor.diagonal().real).sum()

    def _pattern(self) -> KnownPattern:
        assert self._plan is not None
        return self._plan.pattern

    def _has_failed(self) -> Array:
        return self._factor.diagonal()[0] == 0

    def _updated(self, matrix: Matrix) -> "Fsai":
        entries, same = self._pattern().entries_of(matrix)
        own, adjoint = factor_values(self._plan, precision.widen(entries), same)
        factors = self._factor.with_values(own), self._adjoint.with_values(adjoint)
        return Fsai(*factors, self._plan, _record=self._record)

    def __repr__(self) -> str:
        return "fsai"


def _strongest(weights: Any, length: int) -> Any:
    """The largest `length` entries of each row."""
    weights = weights.tocsr()
    pattern = Pattern(weights.shape, weights.indptr, weights.indices)
    if pattern.row_lengths().max(initial=0) <= length:
        return weights
    rows = pattern.rows()
    order = np.lexsort((-weights.data, rows))
    kept = order[np.arange(pattern.nnz) - weights.indptr[rows] < length]
    return scipy.sparse.csr_array(
        (weights.data[kept], (rows[kept], weights.indices[kept])), weights.shape
    )


def _lower_pattern(scaled: Any, pattern: Any, max_row_length: int) -> Any:
    """Sorted rows, each ending at its diagonal entry."""
    if scipy.sparse.issparse(pattern):
        if pattern.shape != scaled.shape:
            raise ValueError(
                f"`pattern` must have the shape of `A`, {scaled.shape}; got {pattern.shape}."
            )
        weights = abs(scipy.sparse.csr_array(pattern, dtype=float, copy=True))
    else:
        weights = abs(scaled)
        for _ in range(checks.positive_count("pattern", pattern) - 1):
            # Capping the factors keeps one dense row from filling the product.
            weights = _strongest(weights, 2 * max_row_length) @ _strongest(
                abs(scaled), 2 * max_row_length
            )
    below = scipy.sparse.tril(weights, -1, format="csr")
    below.eliminate_zeros()
    lower = (
        _strongest(below, max_row_length - 1) + scipy.sparse.eye_array(scaled.shape[0])
    ).tocsr()
    lower.sort_indices()
    return lower


def _rows_of_factor(scaled: Any, columns: np.ndarray, shift: float) -> np.ndarray:
    """For each row's columns P: the last column of A[P, P]⁻¹, scaled to unit A-norm."""
    count, length = columns.shape
    i, j = np.tril_indices(length)
    blocks = np.zeros((count, length, length), scaled.dtype)
    entries = np.asarray(scaled[columns[:, i].ravel(), columns[:, j].ravel()]).reshape(count, -1)
    blocks[:, j, i], blocks[:, i, j] = entries.conj(), entries
    try:
        lower = np.linalg.cholesky(blocks + shift * np.eye(length))
    except np.linalg.LinAlgError:
        raise ValueError(
            "`A` must be positive definite; a submatrix is not. `jaxcg.diagnose` tells more."
        ) from None
    # That is the last row of L⁻¹, by back substitution.
    row = np.zeros((count, length), scaled.dtype)
    row[:, -1] = 1 / lower[:, -1, -1]
    for k in range(length - 2, -1, -1):
        row[:, k] = -np.einsum("ri,ri->r", row[:, k + 1 :], lower[:, k + 1 :, k]) / lower[:, k, k]
    return row


def _factor(matrix: Any, pattern: Any, max_row_length: int, with_zeros: bool = False) -> Any:
    scales = 1 / np.sqrt(matrix.diagonal().real.astype(float))
    scaled = (scipy.sparse.diags_array(scales) @ matrix @ scipy.sparse.diags_array(scales)).tocsr()
    scaled.sort_indices()
    couplings = scaled
    if with_zeros:  # a stored zero may not stay one
        couplings = abs(scaled) + 1e-9 * scipy.sparse.csr_array(
            (np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape
        )
    lower = _lower_pattern(
        couplings, pattern, checks.positive_count("max_row_length", max_row_length)
    )
    lengths, values = np.diff(lower.indptr), np.empty(lower.nnz, scaled.dtype)
    shift = precision.epsilon(matrix.data) ** 0.75  # lets a singular submatrix through
    for length in np.unique(lengths).tolist():
        rows = np.flatnonzero(lengths == length)
        for part in np.array_split(
            rows, min(-(-len(rows) * length**2 // _ENTRIES_AT_ONCE), len(rows))
        ):
            entries = lower.indptr[part, None] + np.arange(length)
            values[entries] = _rows_of_factor(scaled, lower.indices[entries], shift)
    values = (values * scales[lower.indices]).astype(matrix.dtype)
    return scipy.sparse.csr_array((values, lower.indices, lower.indptr), matrix.shape)


def _by_device(A: ShardedSparseOperator, pattern: Any, max_row_length: int) -> Preconditioner:
    """Each device takes its own diagonal block, so neither set-up nor use exchanges anything."""
    if is_traced(A.diagonal()) or scipy.sparse.issparse(pattern):
        raise TypeError("A sharded `fsai` is set up outside `jit`, with a power for `pattern`.")
    factors = {
        k: _factor(host_matrix(block, "fsai"), pattern, max_row_length)
        for k, block in A._diagonal_blocks().items()
    }
    adjoints = {k: factor.conj().T.tocsr() for k, factor in factors.items()}
    G, adjoint = (block_diagonal(each, A.sharding) for each in (factors, adjoints))
    return ShardedPreconditioner(Fsai(G, adjoint, _refuses="fsai"), A.sharding, A.shape[0])


def fsai(
    A: Any, *, b: PyTree = None, pattern: Any = 1, max_row_length: int = 32, updatable: bool = False
) -> Preconditioner:
    """A⁻¹ ≈ GᴴG for a sparse, lower triangular G. It suits any sparse positive definite matrix.

    It is set up on the host, from one small dense system for each row.

    Args:
        A: A sparse or dense matrix with concrete entries, or a function.
        b: For a function, the tree at which its sparse Jacobian is taken.
        pattern: G gets the lower triangle of this power of `A`, or of this SciPy sparse matrix.
            A power of 2 saves iterations and makes each dearer.
        max_row_length: The most entries in a row of G. The strongest couplings are kept.
        updatable: Whether to plan for `M.update(A)`, which recomputes G inside `jit` for other
            entries on the same pattern.

    Example:
        >>> import numpy as np, scipy.sparse, jaxcg
        >>> A = scipy.sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(99, 99))
        >>> M = jaxcg.precond.fsai(A, pattern=3)
        >>> int(jaxcg.cg(A, np.ones(99), M=M)[1].iterations) < 12
        True
    """
    checks.choice("updatable", updatable, (False, True))
    if is_function(A):
        options = {"pattern": pattern, "max_row_length": max_row_length, "updatable": updatable}
        return of_function(lambda J: fsai(J, **options), A, b, updatable)
    if isinstance(A, ShardedSparseOperator):
        if updatable:
            raise TypeError(
                "`updatable` needs a matrix that is whole; got one that is split by rows. "
                "All other preconditioners update on split rows."
            )
        return _by_device(A, pattern, max_row_length)
    matrix = host_matrix(A, "fsai")
    if not matrix.shape[0]:
        return jacobi(matrix)
    factor = _factor(matrix, pattern, max_row_length, updatable)
    factors = sparse(factor), sparse(factor.conj().T)
    if not updatable:
        return Fsai(*factors, _refuses="fsai")
    with programs.outside_traces():
        return Fsai(
            *factors, planned(matrix, factor), _record=jax.device_put(recorded(matrix.data))
        )
