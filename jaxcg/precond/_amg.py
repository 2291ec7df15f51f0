"""Algebraic multigrid: PyAMG builds the hierarchy, and the V-cycle runs in JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax import Array

from jaxcg._core import checks, trees
from jaxcg._core.matrix import Dense, Matrix, Square
from jaxcg._core.trees import pytree_dataclass, static
from jaxcg._sparse.operator import SparseOperator, sparse
from jaxcg.precond._base import Preconditioner, host_matrix, positive_count, unfused
from jaxcg.precond._jacobi import Jacobi

_WEAK = 0.02  # scalar couplings below this share of the diagonal do not join an aggregate
_COARSEST = 600  # unknowns; a level this small is inverted


@pytree_dataclass
class _Level:
    matrix: SparseOperator
    relaxation: Array  # D⁻¹ over the spectral radius of D⁻¹A
    prolongation: SparseOperator
    restriction: SparseOperator

    def smoothed(self, x: Array | None, b: Array, degree: int) -> Array:
        """Chebyshev smoothing of the fourth kind (Lottes, 2023). Degree 1 is damped Jacobi."""
        relaxation, d = trees.cast(self.relaxation, b.dtype), None
        for k in range(1, degree + 1):
            r = b if x is None else unfused(self.residual, x, b)
            change = (8 * k - 4) / (2 * k + 1) * (relaxation * r)
            d = change if d is None else (2 * k - 3) / (2 * k + 1) * d + change
            x = d if x is None else x + d
        assert x is not None
        return x

    def residual(self, x: Array, b: Array) -> Array:
        return b - self.matrix._multiply(x)


@pytree_dataclass
class Amg(Square):
    _levels: tuple[_Level, ...]
    _coarsest: Matrix
    _degree: int = static()

    def _model(self) -> Matrix:
        return self._levels[0].matrix if self._levels else self._coarsest

    def _apply(self, v: Array, depth: int = 0) -> Array:
        if depth == len(self._levels):
            return self._coarsest._multiply(v)
        level = self._levels[depth]
        x = level.smoothed(None, v, self._degree)
        coarse = level.restriction._multiply(unfused(level.residual, x, v))
        x += unfused(level.prolongation._multiply, self._apply(coarse, depth + 1))
        return level.smoothed(x, v, self._degree)

    def __repr__(self) -> str:
        return f"amg({len(self._levels) + 1} levels)"


def _inverse_diagonal(matrix: Any) -> np.ndarray:
    """Zero for the empty rows that a coarse level has where an aggregate was too small."""
    diagonal = matrix.diagonal().real
    return np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)


def _level(A: Any, P: Any, dtype: np.dtype) -> _Level:
    inverse = _inverse_diagonal(A)
    radius = (inverse * np.ravel(abs(A).sum(axis=1))).max()  # Gershgorin's bound
    matrix, P = (scipy.sparse.csr_array(part, dtype=dtype, copy=True) for part in (A, P))
    P.eliminate_zeros()
    relaxation = jnp.asarray((inverse / radius).astype(np.finfo(dtype).dtype))
    return _Level(sparse(matrix), relaxation, sparse(P), sparse(P.conj().T))


def _coarsest(matrix: Any, dtype: np.dtype) -> Matrix:
    inverse = _inverse_diagonal(matrix)
    if matrix.shape[0] > 4 * _COARSEST:  # coarsening stalled: the unknowns are hardly coupled
        return Jacobi(jnp.asarray(inverse.astype(np.finfo(dtype).dtype)))
    scales = np.outer(np.sqrt(inverse), np.sqrt(inverse))
    values, vectors = scipy.linalg.eigh(matrix.toarray() * scales)
    # A null space, as of a Neumann problem, must not be amplified.
    values = np.where(values > 100 * np.finfo(dtype).eps * values[-1], values, max(values[-1], 1))
    return Dense(jnp.asarray(((vectors / values) @ vectors.conj().T * scales).astype(dtype)))


def _prolongation(pyamg: Any, A: Any, modes: np.ndarray, weak: float) -> tuple[Any, np.ndarray]:
    """PyAMG's own driver would draw on NumPy's global generator for the spectral radius."""
    strong = pyamg.strength.symmetric_strength_of_connection(A, weak)
    aggregates, _ = pyamg.aggregation.standard_aggregation(strong)
    tentative, modes = pyamg.aggregation.fit_candidates(aggregates, modes)
    scaled = pyamg.util.utils.scale_rows(A, _inverse_diagonal(A), copy=True)
    start = np.random.default_rng(0).random((A.shape[0], 1)).astype(A.dtype)
    radius = pyamg.util.linalg.approximate_spectral_radius(scaled, initial_guess=start)
    return tentative - 4 / (3 * radius) * (scaled @ tentative), modes


def amg(A: Any, near_null_space: Any = None, *, degree: int = 2) -> Preconditioner:
    """One V-cycle of smoothed-aggregation multigrid, for matrices from elliptic PDEs.

    The iterations hardly grow with the mesh. It is set up on the host, and needs PyAMG.

    Args:
        A: A sparse matrix with concrete entries. A SciPy BSR matrix keeps its blocks together.
        near_null_space: Columns that `A` nearly annihilates: a constant by default. For elasticity
            pass the rigid-body modes.
        degree: The smoothing steps before and after each coarse correction.

    Example:
        >>> import numpy as np, pyamg, jaxcg
        >>> A = pyamg.gallery.poisson((50, 50), format="csr")
        >>> int(jaxcg.cg(A, np.ones(2500), M=jaxcg.precond.amg(A), rtol=1e-4)[1].iterations) < 12
        True
    """
    pyamg = checks.extra("pyamg", "amg", "`amg`, unlike `fsai`,")
    matrix, degree = host_matrix(A, "amg"), positive_count("degree", degree)
    n, dtype = matrix.shape[0], np.dtype(jax.dtypes.canonicalize_dtype(matrix.dtype))
    matrix = matrix.astype(np.result_type(dtype, np.float64), copy=False)
    matrix.eliminate_zeros()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    block = getattr(A, "blocksize", (1, 1))
    if block[0] == block[1] > 1:
        matrix = matrix.tobsr(block)
    modes = None if near_null_space is None else np.array(near_null_space, matrix.dtype)
    if modes is not None and (modes.ndim not in (1, 2) or len(modes) != n):
        raise ValueError(f"`near_null_space` must have shape ({n}, k); got {modes.shape}.")
    if modes is None:
        size = matrix.blocksize[0] if matrix.format == "bsr" else 1
        modes = np.tile(np.eye(size, dtype=matrix.dtype), (n // size, 1))
    modes = modes.reshape(n, -1)
    levels: list[_Level] = []
    if n > _COARSEST:
        relax = ("block_gauss_seidel", {"sweep": "symmetric", "iterations": 4})
        zeros = np.zeros((n, 1), matrix.dtype)
        modes = pyamg.relaxation.utils.relaxation_as_linear_operator(relax, matrix, zeros) @ modes
    with jax.ensure_compile_time_eval():
        while matrix.shape[0] > _COARSEST and len(levels) < 20:
            P, modes = _prolongation(pyamg, matrix, modes, _WEAK if modes.shape[1] == 1 else 0.0)
            if not P.data.any():  # no unknowns are coupled strongly enough to be joined
                break
            levels.append(_level(matrix, P, dtype))
            matrix = P.conj().T @ matrix @ P
        return Amg(tuple(levels), _coarsest(matrix, dtype), degree)
