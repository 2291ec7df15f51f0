"""New points beside a kernel's own: their checks, their covariances and their neighbours."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import checks, devices, division, precision, rows
from jaxcg._core.kernels import unfused
from jaxcg._core.pytrees import PyTree
from jaxcg._operators.kernel import KernelOperator, repeating_last

NUMBERS_AT_ONCE = 2**22  # in the largest array of a batch of points


def checked(A: KernelOperator, given: Any) -> PyTree:
    points = checks.vector("points", checks.listed_numbers_as_array(given))
    new, own = jax.tree.leaves(points), jax.tree.leaves(A.points)
    structure: Any = jax.tree.structure(points)
    fits = structure == jax.tree.structure(A.points) and all(
        p.ndim == q.ndim and p.shape == (*new[0].shape[:1], *q.shape[1:])
        for p, q in zip(new, own, strict=True)
    )
    if not fits:
        raise ValueError(
            f"`points` must be like the kernel's, {checks.describe(A.points)}, but for the length "
            f"of their first axis; got {checks.describe(points)}. For one point p, pass `p[None]`."
        )
    if not all(np.can_cast(p.dtype, q.dtype, "same_kind") for p, q in zip(new, own, strict=True)):
        raise TypeError(
            f"`points` must fit the dtypes of the kernel's, {checks.describe(A.points)}; got "
            f"{checks.describe(points)}. Give the kernel its points as floats."
        )
    points = jax.tree.map(devices.with_spec, precision.cast_like(points, A.points))
    return devices.vary(points, devices.varying(A.points))


def in_batches(act: Callable[[PyTree], PyTree], given: PyTree, most: int) -> PyTree:
    """`act` on some rows at a time. A derivative computes each batch again."""
    length = rows.count(given)
    if length <= max(most, 1):
        return act(given)
    count = -(-length // max(most, 1))
    size = -(-length // count)
    batches = jax.tree.map(
        lambda v: v.reshape(count, size, *v.shape[1:]), repeating_last(given, count * size)
    )
    found = lax.map(jax.checkpoint(act), batches)
    return jax.tree.map(lambda v: lax.collapse(v, 0, 2)[:length], found)


def covariances(A: KernelOperator, points: PyTree) -> Array:
    """With the data, in a row for each point."""
    found = A._between(points, A.points)
    return found if A._observed is None else jnp.where(A._observed[None], found, 0)


def prior_variances(A: KernelOperator, points: PyTree) -> Array:
    return jax.vmap(A._function)((points, points))


def closeness(A: KernelOperator, cross: Array) -> Array:
    """The correlations but for a factor in each row. Unlike a distance they suit any points."""
    cross, diagonal = lax.stop_gradient((cross, A.diagonal()))
    return precision.cast(abs(cross) * division.inverse_root(diagonal)[None], np.float32)


def nearest(scores: Array, count: int) -> Array:
    """In a call of its own, as XLA sorts whole rows if it has rearranged what follows."""
    return unfused(lambda scores: lax.top_k(scores, count)[1], scores)


def earlier_neighbours(A: KernelOperator, count: int) -> Array:
    """As `vecchia` needs them, in a random order, from one pass over the kernel inside `jit`."""
    n = A.shape[0]
    turns = jnp.asarray(np.random.default_rng(0).permutation(n), np.int32)

    def of_batch(own: Array) -> Array:
        is_earlier = turns[None] < turns[own][:, None]
        cross = covariances(A, rows.read(A.points, own))
        near = nearest(jnp.where(is_earlier, closeness(A, cross), -1), count)
        return jnp.concatenate(
            [jnp.where(turns[near] < turns[own][:, None], near, -1), own[:, None]], axis=1
        )

    return in_batches(of_batch, jnp.arange(n, dtype=np.int32), NUMBERS_AT_ONCE // n)
