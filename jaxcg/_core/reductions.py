"""Sums and maxima of one array, in the form that XLA turns into the fewest kernels."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array, lax

from jaxcg._core import devices

# XLA's CPU backend takes three times as long to compile a reduction with one result as one with
# several. It hands one of 4,096 or more to a library, which is slow on a batch of short rows.
_LIBRARY_FROM = 4096
_CHAINS = 4
_RUN = 512  # entries that are summed one after another, which gathers rounding
_TUNED = contextvars.ContextVar("tuned", default=False)
_Combine = Callable[[Array, Array], Array]


def _whole(combine: _Combine, array: Array) -> Array:
    return (lax.reduce_sum if combine is lax.add else lax.reduce_max)(array, range(array.ndim))


@functools.partial(jax.jit, static_argnums=0)
def _in_chains(combine: _Combine, array: Array) -> Array:
    flat, length = lax.reshape(array, (array.size,)), array.size // _CHAINS
    chains = [lax.slice(flat, (k * length,), ((k + 1) * length,)) for k in range(_CHAINS)]
    rest = [lax.index_in_dim(flat, k, keepdims=False) for k in range(_CHAINS * length, len(flat))]
    zeros = [np.zeros((), array.dtype)] * _CHAINS
    ends = lax.reduce(chains, zeros, lambda a, b: list(map(combine, a, b)), (0,))
    return functools.reduce(combine, [*ends, *rest])


@contextlib.contextmanager
def tuned() -> Iterator[None]:
    """For code that is never differentiated in reverse, as the tuned forms cannot be."""
    token = _TUNED.set(True)
    try:
        yield
    finally:
        _TUNED.reset(token)


def is_tuning() -> bool:
    return _TUNED.get()


def _is_tuned(array: Array) -> bool:
    is_moderate = isinstance(array.size, int) and _CHAINS <= array.size < _LIBRARY_FROM
    is_wanted = is_tuning() and is_moderate
    return is_wanted and not devices.in_shard_map() and not devices.is_spread(array)


def total(array: Array) -> Array:
    return (_in_chains if _is_tuned(array) else _whole)(lax.add, array)


def totals(terms: list[Array]) -> list[Array]:
    """Of each of several arrays of one shape and dtype: in one pass, if they are whole."""
    size, is_whole = terms[0].size, not devices.in_shard_map() and not devices.is_spread(terms)
    if not (is_tuning() and isinstance(size, int) and is_whole and len(terms) > 1):
        return list(map(total, terms))
    zeros, cut = (
        [np.zeros((), terms[0].dtype)] * len(terms),
        size // _RUN * _RUN * (size > 2 * _RUN),
    )

    def along(axis: int, parts: list[Array]) -> list[Array]:
        return list(lax.reduce(parts, zeros, lambda a, b: list(map(lax.add, a, b)), (axis,)))

    rests = along(0, [term.ravel()[cut:] for term in terms])
    if not cut:
        return rests
    runs = along(1, [term.ravel()[:cut].reshape(-1, _RUN) for term in terms])
    return list(map(lax.add, rests, along(0, runs)))


def largest(magnitudes: Array) -> Array:
    """Of entries that are not negative."""
    return (_in_chains if _is_tuned(magnitudes) else _whole)(lax.max, magnitudes)


def any_of(flags: Array) -> Array:
    """XLA would reduce many flags by a tree of kernels."""
    is_plain = flags.size < _CHAINS or devices.in_shard_map() or devices.is_spread(flags)
    return flags.any() if is_plain else _in_chains(lax.bitwise_or, flags)


def largest_of_each(arrays: list[Array]) -> list[Array]:
    """For arrays of one shape, whose entries are not negative."""
    zero, axes = np.zeros((), arrays[0].dtype), tuple(range(arrays[0].ndim))
    if not _is_tuned(arrays[0]):
        return [lax.reduce(array, zero, lax.max, axes) for array in arrays]
    return lax.reduce(arrays, [zero] * len(arrays), lambda a, b: list(map(lax.max, a, b)), axes)
