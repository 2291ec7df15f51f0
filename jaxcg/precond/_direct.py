"""`direct`: an exact factor as a preconditioner."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcg._core import checks, devices, precision, programs
from jaxcg._core.matrix import Dense, Factored, Matrix, Square
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass
from jaxcg._core.tangents import nan_where
from jaxcg._sparse.operator import SparseOperator
from jaxcg.precond._band import cholesky, lu, ordering
from jaxcg.precond._band.cholesky import BandFactor
from jaxcg.precond._band.ordering import Band
from jaxcg.precond._base import Preconditioner, checked_entries, host_matrix, square_matrix
from jaxcg.precond._drift import recorded
from jaxcg.precond._functions import is_function, of_function
from jaxcg.precond._jacobi import jacobi
from jaxcg.precond._update import KnownPattern, NoPattern, OnPattern

MOST_BYTES = 4 * 2**30
# The set-up's measured peak, in blocks: for each of a band's, and for a matrix that is one block.
_PEAKS = {"on the host": (5, 5), "traced": (11, 9), "LU": (15, 6)}
_WORKING_BLOCKS = 12
_NULL_SUM = 8  # roundings of the diagonal
_NULL_PIVOT = 1e-3  # of the diagonal: a larger one is never taken for zero


@pytree_dataclass
class BandPlan:
    pattern: KnownPattern
    slots: Array  # of each entry among the raveled blocks


def _pattern_of(plan: BandPlan | None) -> KnownPattern | NoPattern:
    return NoPattern() if plan is None else plan.pattern


def _blocks(plan: BandPlan | None, entries: Array, order: Array, sides: int) -> Array:
    """Those on the diagonal, left of it and right of it."""
    count, size = order.shape
    if plan is None:
        return jnp.broadcast_to(entries, (sides, 1, size, size))
    blocks = jnp.zeros(sides * count * size**2, entries.dtype)
    return blocks.at[plan.slots].set(entries, mode="drop").reshape(sides, count, size, size)


class _Direct(OnPattern, Square):
    _factor: Any
    _plan: BandPlan | None  # None for a dense matrix

    def _model(self) -> Matrix:
        return self._factor

    def _pattern(self) -> KnownPattern | NoPattern:
        return _pattern_of(self._plan)

    @jax.jit
    def _apply(self, v: Array) -> Array:
        return self._factor._apply(v)

    def __repr__(self) -> str:
        order = self._factor._order
        count, size = np.shape(order) if np.ndim(order) == 2 else "??"
        return f"direct({count} block{'s' * (count != 1)} of {size})"


@pytree_dataclass
class DirectCholesky(_Direct, Factored):
    _factor: BandFactor
    _plan: BandPlan | None
    _on_constant: Array | None = None  # its eigenvalue there if A annihilates a constant; or zero

    @jax.jit
    def _apply(self, v: Array) -> Array:
        """The held unknown of a Neumann problem would turn the rounding of b into a point load."""
        if self._on_constant is None:
            return self._factor._apply(v)
        level, v = precision.cast(self._on_constant, v.dtype), devices.with_spec(v)
        mean = jnp.where(level != 0, v.mean(), 0)
        x = self._factor._apply(v - mean)
        return x + jnp.where(level != 0, level * mean - x.mean(), 0)

    def _root(self, v: Array) -> Array:
        order, v = self._factor._order, devices.with_spec(v)
        return self._factor.backward(jnp.pad(v, (0, order.size - len(v))).reshape(order.shape))

    def _root_adjoint(self, v: Array) -> Array:
        return self._factor.forward(v).ravel()[: len(v)]

    def _logdet(self) -> Array:
        pivots = jnp.diagonal(self._factor._roots, axis1=1, axis2=2).real.ravel()
        return 2 * jnp.log(pivots[: self.shape[0]]).sum()

    def _has_failed(self) -> Array:
        return self._factor._roots[0, 0, 0] == 0

    def _updated(self, matrix: Matrix) -> "DirectCholesky":
        entries, is_same = self._pattern().entries_of(matrix)
        if precision.is_complex(entries) and self.dtype.kind != "c":
            raise TypeError(f"`A` must be real, as when `M` was built; got {matrix.dtype}.")
        factor, level = _refactorised(self._plan, self._factor, entries, is_same)
        level = None if self._on_constant is None else level  # an earlier release stored it
        return dataclasses.replace(self, _factor=factor, _on_constant=level)


def _level_on_constant(row_sums: Any, diagonal: Any, eps: float) -> Any:
    """In NumPy or JAX: the inverse of the largest diagonal entry if all rows sum to rounding."""
    is_null, largest = (abs(row_sums) <= _NULL_SUM * eps * diagonal).all(), abs(diagonal).max()
    return is_null.astype(largest.dtype) / (largest + (largest == 0).astype(largest.dtype))


@jax.jit
def _refactorised(
    plan: BandPlan | None, old: BandFactor, entries: Array, is_sound: Array
) -> tuple[BandFactor, Array]:
    """Return the factor and its level on a constant: zeros, unless the matrix is definite."""
    dtype = precision.promote(old.dtype, precision.working_dtype(entries.dtype))
    blocks = _blocks(plan, precision.cast(entries, dtype), old._order, 2)
    diagonal = jnp.diagonal(blocks[0], axis1=1, axis2=2).real
    is_sound &= ((diagonal > 0) | (old._order == 0)).all()
    new, _ = cholesky.refactorised(old, blocks, _NULL_PIVOT)
    sums = blocks[0].sum(axis=2)
    if len(sums) > 1:
        sums += blocks[1].sum(axis=2) + jnp.roll(blocks[1].sum(axis=1).conj(), -1, axis=0)
    level = _level_on_constant(sums, diagonal, precision.epsilon(diagonal))
    roots, level = (jnp.where(is_sound, v, 0) for v in (new._roots, level))
    return dataclasses.replace(new, _roots=roots), level


@pytree_dataclass
class DirectLu(_Direct):
    _factor: lu.BandLu
    _plan: BandPlan | None

    def _flipped(self) -> None:
        """JAX derives it."""

    def _has_failed(self) -> Array:
        return jnp.isnan(self._factor._row_scales[0, 0])

    def _updated(self, matrix: Matrix) -> "DirectLu":
        old = self._factor
        return dataclasses.replace(
            self, _factor=_lu_of(self._plan, matrix, old._order, old._places)
        )


def _lu_of(plan: BandPlan | None, matrix: Matrix, order: Array, places: Array) -> lu.BandLu:
    return _factorised(plan, order, places, *_pattern_of(plan).entries_of(matrix))


@jax.jit
def _factorised(
    plan: BandPlan | None, order: Array, places: Array, entries: Array, is_same: Array
) -> lu.BandLu:
    blocks = _blocks(plan, precision.widen(entries), order, 1 if len(order) == 1 else 3)
    factor = lu.factorised(order, places, blocks)
    return dataclasses.replace(factor, _row_scales=nan_where(~is_same, factor._row_scales))


def needed_bytes(band: Band, dtype: Any, definite: bool, has_tracers: bool = False) -> int:
    """At the peak of the set-up: the factor, its copy and their working memory."""
    each, alone = _PEAKS["LU" if not definite else "traced" if has_tracers else "on the host"]
    blocks = alone if band.length == 1 else each * band.length + _WORKING_BLOCKS
    return blocks * band.size**2 * np.dtype(dtype).itemsize


def direct(A: Any, *, b: PyTree = None, definite: bool = True) -> Preconditioner:
    """An exact factor of a small or narrow matrix, whatever its contrast, anisotropy or elements.

    The unknowns are ordered to a band of some width w, which is factored block by block. That takes
    about 6 n w² operations, and at its peak 5 n w numbers, or 15 n w if it is not `definite`. Dense
    rows make w equal to n. A solve then takes a step or two. `M.update(A)` factors again, inside
    `jit` too.

    Args:
        A: A dense or sparse matrix, or a function. Its entries may be traced, but not a sparse
            one's pattern.
        b: For a function, the tree at which its sparse Jacobian is taken.
        definite: True for Cholesky's factor. False for LU with row exchanges, for `gmres` and
            `bicgstab`: then `A` may be any square matrix, with zeros on its diagonal too.

    Raises:
        ValueError: If its set-up would take more than 4 GiB.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> A = jnp.array([[0.0, 2.0], [1.0, 1.0]])
        >>> (jaxcg.precond.direct(A, definite=False) @ jnp.array([4.0, 3.0])).tolist()
        [1.0, 2.0]
    """
    checks.choice("definite", definite, (False, True))
    if is_function(A):
        return of_function(lambda J: direct(J, definite=definite), A, b, keeps_plan=True)
    if callable(A) and not isinstance(A, Dense | SparseOperator):
        raise TypeError(f"`A` must be a whole, dense or sparse matrix; got {type(A).__name__}.")
    matrix = square_matrix(A, None)
    if not matrix.shape[0]:
        return jacobi(matrix)
    pattern = _pattern(matrix)
    band = ordering.whole(matrix.shape[0]) if pattern is None else ordering.band(pattern)
    return of_band(matrix, pattern, band, definite)


def _pattern(matrix: Matrix) -> Any:
    if isinstance(matrix, Dense):
        return None
    arrays = [programs.known_value(getattr(matrix, name, None)) for name in ("indices", "indptr")]
    if not isinstance(matrix, SparseOperator) or not matrix._canonical or is_traced(arrays):
        raise TypeError(
            "`A` must be a matrix whose pattern is known on the host, as `direct` orders it there. "
            "Build `M` outside `jit`, and call `M.update(A)` inside."
        )
    ones = np.ones(matrix.nnz, bool)
    return scipy.sparse.csr_array((ones, *map(np.asarray, arrays)), matrix.shape)


def of_band(matrix: Matrix, pattern: Any, band: Band, definite: bool) -> DirectCholesky | DirectLu:
    dtype = precision.working_dtype(checks.floating(matrix.dtype))
    has_tracers = is_traced(matrix)
    if (needed := needed_bytes(band, dtype, definite, has_tracers)) > MOST_BYTES:
        raise ValueError(
            f"`direct` would need {needed / 2**30:,.1f} GiB for {matrix.shape[0]:,} unknowns in a "
            f"band of {band.size:,}, and takes at most {MOST_BYTES // 2**30}. Use `amg` or `auto`, "
            "or pass a native sparse solver as `M` through `jax.pure_callback`."
        )
    plan = None
    if pattern is not None:
        indices = (v.astype(np.int32) for v in (pattern.indptr, pattern.indices))
        slots: Any = band.slots(pattern).astype(np.int32)
        plan = BandPlan(KnownPattern(*indices), slots)
    entries: Any = getattr(matrix, "entries", None)
    host: Any = None
    if pattern is None and not has_tracers:
        host = entries = checked_entries(np.asarray(entries, dtype), definite)
    elif not has_tracers:
        host = host_matrix(matrix, "direct", definite)
        entries = host.data
    else:
        entries = NoPattern().entries_of(matrix)[0] if pattern is None else matrix.values  # type: ignore[attr-defined]
    record = recorded(entries.astype(dtype, copy=False))
    with programs.outside_traces():
        plan, (order, places) = jax.device_put((plan, band.indices()))
        record = record if host is None else jax.device_put(record)
    if not definite:
        return DirectLu(_lu_of(plan, matrix, order, places), plan, _record=record)
    if host is None:
        blank = jnp.zeros((band.length, band.size, band.size), dtype)
        empty = BandFactor(order, places, blank, blank)
        return DirectCholesky(empty, plan, blank[0, 0, 0], _record=record)._updated(matrix)
    limits = np.finfo(dtype)
    factor = cholesky.factorised(host, band, float(limits.eps), dtype, _NULL_PIVOT)
    sums = host.sum(axis=1, dtype=np.result_type(dtype, float))
    level = _level_on_constant(sums, host.diagonal().real, float(limits.eps))
    with programs.outside_traces():
        factor, level = jax.device_put((factor, level.astype(limits.dtype)))
    return DirectCholesky(factor, plan, level, _record=record)
