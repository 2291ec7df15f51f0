"""Sums and maxima of one array, in the form that XLA turns into the fewest kernels."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax import Array, lax

from jaxcg._core.fences import fenced
from jaxcg._core.primitives import by_spread

# XLA's CPU backend takes three times as long to compile a reduction with one result as one with
# several. It hands one of 4,096 or more to a library, which is slow on a batch of short rows.
_LIBRARY_FROM = 4096
_SHORT = 32  # entries, up to which a plain reduction is one small kernel too
_CHAINS = 4
_RUN = 512  # entries that are summed one after another, which gathers rounding
_TUNED = contextvars.ContextVar("tuned", default=False)
_Combine = Callable[[Array, Array], Array]


def _whole(combine: _Combine, array: Array) -> Array:
    if combine is lax.add:
        return fenced(lax.reduce_sum(array, range(array.ndim)))
    return (lax.reduce_max if combine is lax.max else lax.reduce_or)(array, range(array.ndim))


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


def _is_tuned(array: Array, least: int = _SHORT) -> bool:
    return is_tuning() and isinstance(array.size, int) and least < array.size < _LIBRARY_FROM


@functools.cache
def _forms(combine: _Combine) -> Callable[[bool, Array], list[Array]]:
    """The chains' slices would cross devices."""
    return lambda is_spread, array: [(_whole if is_spread else _in_chains)(combine, array)]


def total(array: Array) -> Array:
    return by_spread(_forms(lax.add), array)[0] if _is_tuned(array) else _whole(lax.add, array)


def totals(terms: list[Array]) -> Sequence[Array]:
    """Of each of several arrays of one shape and dtype: in one pass, if they are whole."""
    if is_tuning() and isinstance(terms[0].size, int) and len(terms) > 1:
        return by_spread(_totals, *terms)
    return list(map(total, terms))


def _totals(is_spread: bool, *terms: Array) -> list[Array]:
    if is_spread:
        return [_whole(lax.add, term) for term in terms]
    size, zeros = terms[0].size, [np.zeros((), terms[0].dtype)] * len(terms)
    cut = size // _RUN * _RUN * (size > 2 * _RUN)

    def along(axis: int, parts: list[Array]) -> list[Array]:
        return list(lax.reduce(parts, zeros, lambda a, b: list(map(lax.add, a, b)), (axis,)))

    rests = along(0, [term.ravel()[cut:] for term in terms])
    if not cut:
        return rests
    runs = along(1, [term.ravel()[:cut].reshape(-1, _RUN) for term in terms])
    return list(map(lax.add, rests, along(0, runs)))


def largest(magnitudes: Array) -> Array:
    """Of entries that are not negative."""
    if _is_tuned(magnitudes):
        return by_spread(_forms(lax.max), magnitudes)[0]
    return _whole(lax.max, magnitudes)


def any_of(flags: Array) -> Array:
    """XLA would reduce many flags by a tree of kernels."""
    return flags.any() if flags.size < _CHAINS else by_spread(_forms(lax.bitwise_or), flags)[0]


def largest_of_each(arrays: list[Array]) -> Sequence[Array]:
    """For arrays of one shape, whose entries are not negative."""
    return by_spread(_peaks, *arrays) if _is_tuned(arrays[0], 1) else _peaks(True, *arrays)


def _peaks(one_by_one: bool, *arrays: Array) -> list[Array]:
    zero, axes = np.zeros((), arrays[0].dtype), tuple(range(arrays[0].ndim))
    if one_by_one:
        return [lax.reduce(array, zero, lax.max, axes) for array in arrays]
    zeros = [zero] * len(arrays)
    return lax.reduce(list(arrays), zeros, lambda a, b: list(map(lax.max, a, b)), axes)
