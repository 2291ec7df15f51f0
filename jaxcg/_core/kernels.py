"""Gathers, and the boundaries between XLA's kernels."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, powers, programs, trees

_MOST_UNROLLED = 8
_LONG = 30_000  # entries


def take(v: Array, indices: Array) -> Array:
    """Whole rows of `v`, at indices that are known to be in range."""
    numbers = lax.GatherDimensionNumbers(
        tuple(range(indices.ndim, indices.ndim + v.ndim - 1)), (0,), (0,)
    )
    indices = lax.convert_element_type(indices, np.uint32)  # which spares XLA one of two clamps
    return lax.gather(v, indices[..., None], numbers, (1, *v.shape[1:]), mode="promise_in_bounds")


def put(values: Array, places: Array, length: int) -> Array:
    """Zeros, with the values at distinct places. `at` would first copy those, for negative ones."""
    numbers = lax.ScatterDimensionNumbers((), (0,), (0,))
    zeros = jnp.zeros(length, values.dtype)
    return lax.scatter(
        zeros, places[:, None], values, numbers, unique_indices=True, mode="promise_in_bounds"
    )


def take_where(is_wanted: Array, v: Array, places: Array) -> Array:
    """Zero for the other places, which may be out of range."""
    return jnp.where(is_wanted, take(v, jnp.where(is_wanted, places, 0)), 0)


def take_counted(v: Array, places: Array) -> Array:
    """`take` from `after_zero(v)`, without that copy."""
    return take_where(places > 0, v, places - 1)


def after_zero(values: Array) -> Array:
    """With a zero put first, which is what the index 0 of a plan stands for."""
    return lax.pad(values, values.dtype.type(0), [(1, 0, 0)] + [(0, 0, 0)] * (values.ndim - 1))


def row_sums(term: Callable[..., Array], *tables: Array, transposable: bool = True) -> Array:
    """The sum of `term` over the columns of tables of one shape.

    Written out, long rows are slow to compile, and a plain sum would store every term first. A sum
    with two results does neither, but JAX cannot transpose it.
    """
    width = tables[0].shape[1]
    if transposable or width <= _MOST_UNROLLED or devices.in_shard_map():
        # Not slices, whose transposes would each fill a whole array.
        return trees.total(map(term, *(jnp.unstack(table, axis=1) for table in tables)))
    half = width // 2
    halves = [term(*(table[:, start : start + half] for table in tables)) for start in (0, half)]
    zeros = [np.zeros((), halves[0].dtype)] * 2
    sums = lax.reduce(halves, zeros, lambda a, b: list(map(lax.add, a, b)), (1,))
    return trees.total([*sums, *[term(*(table[:, -1] for table in tables))] * (width % 2)])


def staged(function: Callable[..., Any], *vectors: Any) -> Any:
    """`unfused`, for vectors so long that their scratch memory matters.

    XLA starts each kernel as early as it can, and holds the result until it is read. Nothing inside
    a call starts before all its arguments are there.
    """
    is_long = isinstance(size := trees.size(vectors[0]), int) and size >= _LONG
    return unfused(function, *vectors) if is_long else function(*vectors)


def unfused(function: Callable[..., Any], *vectors: Any) -> Any:
    """Call `function` with its arguments and its result, arrays or trees, stored in memory.

    XLA would otherwise compute one sparse product again for each term of the next. Its CPU backend
    drops barriers before it fuses, but never fuses across a call that it may not inline.
    """
    called = jax.jit(function)

    def in_call(*vectors: Any) -> Any:
        return programs.marked(called(*vectors), inlineable="false")

    def behind_barriers(*vectors: Any) -> Any:
        return powers.opaque(called(*powers.opaque(vectors)))

    return lax.platform_dependent(*vectors, cpu=in_call, default=behind_barriers)
