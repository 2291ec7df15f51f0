"""`direct`: an exact factor as a preconditioner."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcg._core import checks, devices, programs, trees
from jaxcg._core.matrix import Dense, Factored, Matrix, Square
from jaxcg._core.trees import pytree_dataclass
from jaxcg._sparse.operator import SparseOperator
from jaxcg.precond._band import cholesky, lu, ordering
from jaxcg.precond._band.cholesky import BandFactor
from jaxcg.precond._band.ordering import Band
from jaxcg.precond._base import Preconditioner, host_matrix, square_matrix
from jaxcg.precond._drift import recorded
from jaxcg.precond._jacobi import jacobi
from jaxcg.precond._update import KnownPattern, NoPattern, OnPattern

MOST_BYTES = 4 * 2**30
_NULL_PIVOT = 1e-3  # of the diagonal: a larger one is never taken for zero


@pytree_dataclass
class BandPlan:
    pattern: KnownPattern
    slots: Array  # of each entry among the raveled blocks


def _blocks(plan: BandPlan | None, matrix: Matrix, order: Array, sides: int, dtype: Any) -> Any:
    """Those on the diagonal, left of it and right of it, and whether the pattern is the plan's."""
    (count, size), dtype = order.shape, trees.promote(dtype, trees.working_dtype(matrix.dtype))
    if plan is None:
        entries, is_same = NoPattern().entries_of(matrix)
        return jnp.broadcast_to(trees.cast(entries, dtype), (sides, 1, size, size)), is_same
    values, is_same = plan.pattern.entries_of(matrix)
    blocks = jnp.zeros(sides * count * size**2, dtype)
    blocks = blocks.at[plan.slots].set(trees.cast(values, dtype), mode="drop")
    return blocks.reshape(sides, count, size, size), is_same


class _Direct(OnPattern, Square):
    _factor: Any
    _plan: BandPlan | None  # None for a dense matrix

    def _model(self) -> Matrix:
        return self._factor

    def _pattern(self) -> KnownPattern | NoPattern:
        return NoPattern() if self._plan is None else self._plan.pattern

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
        blocks = _blocks(self._plan, matrix, self._factor._order, 2, self.dtype)
        if trees.is_complex(blocks[0]) and self.dtype.kind != "c":
            raise TypeError(f"`A` must be real, as when `M` was built; got {matrix.dtype}.")
        return dataclasses.replace(self, _factor=_refactorised(self._factor, *blocks))


@jax.jit
def _refactorised(old: BandFactor, blocks: Array, is_sound: Array) -> BandFactor:
    """Zero, which the solve reports, unless the matrix is positive definite."""
    diagonal = jnp.diagonal(blocks[0], axis1=1, axis2=2).real
    is_sound &= ((diagonal > 0) | (old._order == 0)).all()
    new, _ = cholesky.refactorised(old, blocks, _NULL_PIVOT)
    return dataclasses.replace(new, _roots=jnp.where(is_sound, new._roots, 0))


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
    sides = 1 if len(order) == 1 else 3
    return _factorised(order, places, *_blocks(plan, matrix, order, sides, np.float32))


@jax.jit
def _factorised(order: Array, places: Array, blocks: Array, is_same: Array) -> lu.BandLu:
    factor = lu.factorised(order, places, blocks)
    return dataclasses.replace(factor, _row_scales=trees.nan_where(~is_same, factor._row_scales))


def needed_bytes(band: Band, dtype: Any, definite: bool) -> int:
    """For the factor, and the blocks that it is made from."""
    each = 5 if definite or band.length == 1 else 11
    return each * band.length * band.size**2 * np.dtype(dtype).itemsize


def direct(A: Any, *, definite: bool = True) -> Preconditioner:
    """An exact factor of a small or narrow matrix, whatever its contrast, anisotropy or elements.

    The unknowns are ordered to a band of some width w, which is factored block by block. That takes
    about 6 n w² operations, and 5 n w numbers, or 11 n w if it is not `definite`. Dense rows make w
    equal to n. A solve then takes a step or two. `M.update(A)` factors again, inside `jit` too.

    Args:
        A: A dense or sparse matrix. Its entries may be traced, but not a sparse one's pattern.
        definite: True for Cholesky's factor. False for LU with row exchanges, for `gmres` and
            `bicgstab`: then `A` may be any square matrix, with zeros on its diagonal too.

    Raises:
        ValueError: If it would take more than 4 GiB.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> A = jnp.array([[0.0, 2.0], [1.0, 1.0]])
        >>> (jaxcg.precond.direct(A, definite=False) @ jnp.array([4.0, 3.0])).tolist()
        [1.0, 2.0]
    """
    checks.choice("definite", definite, (False, True))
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
    if not isinstance(matrix, SparseOperator) or not matrix._canonical or trees.is_traced(arrays):
        raise TypeError(
            "`A` must be a matrix whose pattern is known on the host, as `direct` orders it there. "
            "Build `M` outside `jit`, and call `M.update(A)` inside."
        )
    ones = np.ones(matrix.nnz, bool)
    return scipy.sparse.csr_array((ones, *map(np.asarray, arrays)), matrix.shape)


def of_band(matrix: Matrix, pattern: Any, band: Band, definite: bool) -> DirectCholesky | DirectLu:
    dtype = trees.working_dtype(checks.floating(matrix.dtype))
    if (needed := needed_bytes(band, dtype, definite)) > MOST_BYTES:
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
    host = None if trees.is_traced(matrix) else host_matrix(matrix, "direct", definite)
    if pattern is None:
        entries: Any = NoPattern().entries_of(matrix)[0]
    else:
        entries = matrix.values if host is None else host.data  # type: ignore[attr-defined]
    record = recorded((entries if host is None else np.asarray(entries)).astype(dtype))
    with programs.outside_traces():
        plan, (order, places) = jax.device_put((plan, band.indices()))
        record = record if host is None else jax.device_put(record)
    if not definite:
        return DirectLu(_lu_of(plan, matrix, order, places), plan, _record=record)
    if host is None:
        blank = jnp.zeros((band.length, band.size, band.size), dtype)
        empty = DirectCholesky(BandFactor(order, places, blank, blank), plan, _record=record)
        return empty._updated(matrix)
    host = host.astype(np.result_type(dtype, np.float64))
    factor = cholesky.factorised(host, band, float(np.finfo(dtype).eps), dtype, _NULL_PIVOT)
    with programs.outside_traces():
        return DirectCholesky(jax.device_put(factor), plan, _record=record)
