"""Each point's nearest earlier neighbours, found on the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.spatial
from jax import Array

from jaxcg._core import programs
from jaxcg._core.pytrees import is_traced
from jaxcg._operators.function import Function
from jaxcg._operators.kernel import KernelOperator

_STEPS = 2.0 ** np.arange(-20, 12, 0.5)  # of an axis's extent
_FALLEN, _SAMPLED = 0.8, 8  # a correlation, and the points from which it is followed
_MOST_SCALED = 64  # axes
_PARTED = 1e-9  # of the extent: how far equal points are moved apart


@jax.jit
def _covariances(function: Function, starts: Array, ends: Array) -> Array:
    return jax.vmap(function)((starts, ends)).real


def _length_scales(function: Function, points: np.ndarray) -> np.ndarray:
    """How far along each axis the kernel falls by a fifth, so that the axes' units drop out."""
    extents = np.ptp(points, axis=0)
    extents = np.where(extents > 0, extents, 1)
    moves = np.diag(extents)[:, None] * _STEPS[None, :, None]
    starts = points[np.linspace(0, len(points) - 1, _SAMPLED).astype(int), None, None]
    pairs = np.broadcast_arrays(starts, (starts + moves).astype(points.dtype))
    with programs.outside_traces(), jax.debug_nans(False):
        values = _covariances(function, *(v.reshape(-1, len(extents)) for v in pairs))
    found = np.asarray(values).reshape(pairs[0].shape[:3]).sum(axis=0)
    has_fallen = ~(found > _FALLEN * found[:, :1])
    if not has_fallen.any():
        return extents
    return extents * _STEPS[np.where(has_fallen.any(axis=1), has_fallen.argmax(axis=1), -1)]


def coordinates(kernel: KernelOperator) -> np.ndarray | None:
    """Those in which near points are correlated. `None` if the points are traced."""
    leaves = [programs.known_value(leaf) for leaf in jax.tree.leaves(kernel.points)]
    if is_traced(leaves):
        return None
    points = np.hstack([np.asarray(leaf).reshape(len(leaf), -1) for leaf in leaves])
    if not np.isfinite(points).all():
        raise ValueError("The kernel's `points` must be finite; they hold a NaN or an infinity.")
    is_table = getattr(kernel.points, "ndim", 0) == 2 and jnp.issubdtype(points.dtype, jnp.floating)
    if is_table and 1 < points.shape[1] <= _MOST_SCALED and not is_traced(kernel._function):
        points = points / _length_scales(kernel._function, points)
    return (
        np.hstack([points.real, points.imag]) if np.iscomplexobj(points) else points.astype(float)
    )


def earlier_neighbours(points: np.ndarray, count: int, is_missing: Any = False) -> np.ndarray:
    """A row for each point: its neighbours, or −1, and then itself.

    The order is random, so that the first points cover the whole space and carry its long range.
    Missing ones come last, and so take no other's place.
    """
    n = len(points)
    order = np.random.default_rng(0).permutation(n)
    order = order[np.argsort(np.broadcast_to(is_missing, n)[order], kind="stable")]
    points, found, end = points[order] - points[0], np.full((n, count), -1), n
    # A tree cannot split equal points, and would compare each with all the others.
    points[:, :1] += _PARTED * (abs(points).max(initial=0) or 1) * (order / n)[:, None]
    while end > 1 and count:
        # At least half of this tree's points are earlier than any that it is asked about.
        tree, asked, wanted = scipy.spatial.KDTree(points[:end]), np.arange(end // 2, end), count
        while len(asked):
            wanted = min(2 * wanted + 1, end)
            near: Any = tree.query(points[asked], wanted, workers=-1)[1]
            near = np.where(near < asked[:, None], near, -1)
            near = np.take_along_axis(near, np.argsort(near < 0, kind="stable")[:, :count], 1)
            found[asked, : near.shape[1]] = near
            asked = asked[(found[asked, -1] < 0) & (wanted < end)]
        end //= 2
    rows = np.empty((n, count + 1), np.int32)
    rows[order] = np.c_[np.where(found < 0, -1, order[found]), order]
    return rows
