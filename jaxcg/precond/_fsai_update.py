"""Recomputes the factor of `fsai` on its old pattern, inside `jit`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxcg._core import division, precision
from jaxcg._core.kernels import after_zero, take
from jaxcg._core.pytrees import pytree_dataclass
from jaxcg._sparse.layouts.grouping import group_widths
from jaxcg.precond._update import KnownPattern


@pytree_dataclass
class FsaiPlan:
    """Rows are grouped by length, and filled up at their start with the identity."""

    pattern: KnownPattern
    diagonal: Array
    systems: tuple[Array, ...]  # (length, length, rows): the places of each row's submatrix
    order: Array  # of the factor's entries among the groups' results
    adjoint_order: Array


def planned(A: Any, factor: Any) -> FsaiPlan:
    places = scipy.sparse.csr_array(
        (np.arange(1, A.nnz + 1, dtype=np.int32), A.indices, A.indptr), A.shape
    )
    lengths, systems = np.diff(factor.indptr), []
    order: Any = np.empty(factor.nnz, np.int32)
    below = start = 0
    for length in group_widths(lengths).tolist():
        rows = np.flatnonzero((lengths > below) & (lengths <= length))
        entries = factor.indptr[rows + 1] + np.arange(-length, 0)[:, None]
        real = entries >= factor.indptr[rows]
        columns = factor.indices[np.where(real, entries, 0)]
        i, j = np.broadcast_arrays(columns[:, None], columns[None])
        systems.append(places[i.ravel(), j.ravel()].reshape(i.shape) * (real[:, None] & real[None]))
        order[entries[real]] = start + np.flatnonzero(real)
        below, start = length, start + real.size
    adjoint = scipy.sparse.csr_array((order, factor.indices, factor.indptr), A.shape).T.tocsr()
    pattern = KnownPattern(A.indptr.astype(np.int32), A.indices.astype(np.int32))
    with jax.ensure_compile_time_eval():
        return jax.device_put(
            FsaiPlan(pattern, places.diagonal(), tuple(systems), order, adjoint.data)
        )


def factor_rows(systems: Array) -> Array:
    """The last row of each inverse Cholesky factor, by Gauss–Jordan elimination of the others."""
    length, dtype = len(systems), systems.dtype
    scales = precision.cast(division.inverse_root(jnp.diagonal(systems).T.real), dtype)
    shifted = 1 + precision.epsilon(systems) ** 0.75  # lets a singular submatrix through
    scaled = scales[:, None] * systems * scales[None]
    steps = jnp.arange(length, dtype=np.int32)

    def eliminate(k: Array, S: Array) -> Array:
        pivot = S[k, k].real
        row = S[k] * precision.cast(division.inverse_root(pivot) ** 2, dtype)[None]
        return jnp.where((steps == k)[:, None, None], row[None], S - S[:, k, None] * row[None])

    S = jnp.where(np.eye(length, dtype=bool)[..., None], shifted, scaled)
    last = lax.fori_loop(np.int32(0), np.int32(length - 1), eliminate, S)[:, -1]
    root = precision.cast(division.inverse_root(last[-1].real), dtype)
    # Where rounding has left no positive pivot, the row is Jacobi's.
    row = jnp.where(
        (steps == length - 1)[:, None],
        jnp.where(root == 0, 1, root)[None],
        -last.conj() * root[None],
    )
    return row * scales


@jax.jit
def factor_values(plan: FsaiPlan, entries: Array, sound: Array) -> tuple[Array, Array]:
    """Of the factor and its adjoint. Zeros, which the solve reports, for an unsound diagonal."""
    entries = after_zero(entries)
    rows = jnp.concatenate([factor_rows(take(entries, system)).ravel() for system in plan.systems])
    rows = jnp.where(sound & (take(entries, plan.diagonal).real > 0).all(), rows, 0)
    return take(rows, plan.order), take(rows, plan.adjoint_order).conj()
