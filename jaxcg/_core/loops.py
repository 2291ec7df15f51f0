"""Loops and branches that cost few kernels, on one device or many, and under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxcg._core import devices

_PACKED = ("bool", "int32", "int64", "float32", "float64")
_NORMAL_BITS = np.int32(2**24)  # keeps a count from looking subnormal, and being flushed to zero
_PACK = 8  # XLA fuses no longer concatenation


def _packing(carry: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """To and from a carry whose scalars share one array: each array costs a kernel a step.

    Its integer scalars must be counts or statuses, and not the user's data.
    """
    leaves, structure = jax.tree.flatten(carry)
    kinds = [jax.typeof(leaf) for leaf in leaves]
    places = [i for i, v in enumerate(kinds) if v.shape == () and v.dtype.name in _PACKED]
    if len(places) < 2 or devices.in_shard_map() or devices.is_spread(carry):
        return (lambda carry: carry,) * 2
    word = np.result_type(
        np.float32, *(kinds[i].dtype for i in places if kinds[i].dtype.kind == "f")
    )

    def pack(carry: Any) -> Any:
        leaves = jax.tree.leaves(carry)
        words = [_to_word(leaves[i], kinds[i].dtype, word) for i in places]
        packs = [lax.concatenate(words[i : i + _PACK], 0) for i in range(0, len(words), _PACK)]
        return [v for i, v in enumerate(leaves) if i not in places], packs

    def unpack(packed: Any) -> Any:
        rest = iter(packed[0])
        words = (word for pack in packed[1] for word in lax.split(pack, [1] * len(pack)))
        leaves = [
            _from_word(next(words), kind.dtype) if i in places else next(rest)
            for i, kind in enumerate(kinds)
        ]
        return jax.tree.unflatten(structure, leaves)

    return pack, unpack


def _to_word(scalar: Any, dtype: np.dtype, word: np.dtype) -> Array:
    """Floats stay floats, and keep their derivatives. A count goes into a float's bits."""
    if dtype.kind != "f":
        bits = lax.add(lax.convert_element_type(scalar, np.int32), _NORMAL_BITS)
        scalar = lax.bitcast_convert_type(bits, np.float32)
    return lax.reshape(lax.convert_element_type(scalar, word), (1,))


def _from_word(word: Array, dtype: np.dtype) -> Array:
    scalar = lax.reshape(word, ())
    if dtype.kind != "f":
        bits = lax.bitcast_convert_type(lax.convert_element_type(scalar, np.float32), np.int32)
        scalar = lax.sub(bits, _NORMAL_BITS)
    return lax.convert_element_type(scalar, dtype)


def while_loop(unfinished: Callable[[Any], Any], step: Callable[[Any], Any], first: Any) -> Any:
    """`lax.while_loop`, whose carry may start from constants where devices go their own ways."""
    axes, (pack, unpack) = devices.own_axes(first), _packing(first)
    end = lax.while_loop(
        lambda carry: unfinished(unpack(carry)),
        lambda carry: pack(devices.vary(step(unpack(carry)), axes)),
        pack(devices.vary(first, axes)),
    )
    return unpack(end)


def repeated(step: Callable[[Any], Any], times: int) -> Callable[[Any], Any]:
    """A loop of a known length tests no condition on the host."""

    def steps(first: Any) -> Any:
        axes = devices.own_axes(first)
        return lax.fori_loop(
            0, times, lambda _, carry: devices.vary(step(carry), axes), devices.vary(first, axes)
        )

    return step if times == 1 else steps


def when(is_due: Callable[[Any], Any], act: Callable[[Any], Any], state: Any) -> Any:
    """Act if it is due, after which it must not be. Under `vmap` a `cond` would act every time."""
    return while_loop(is_due, act, state)


def cond(condition: Array, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
    axes = devices.own_axes(condition)
    return lax.cond(condition, lambda: devices.vary(yes(), axes), lambda: devices.vary(no(), axes))


@jax.custom_batching.custom_vmap
def in_any_lane(condition: Array) -> Array:
    """The condition or, under `vmap`, whether it holds anywhere.

    A loop that tests this has no select for each array, and must itself keep `idle` lanes still.
    """
    return condition


@in_any_lane.def_vmap
def _(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return in_any_lane(condition.any()), False


@jax.custom_batching.custom_vmap
def idle(unfinished: Array) -> Array:
    """Inside such a loop, whether this lane has finished. Without `vmap`, a constant false."""
    return lax.full_like(unfinished, False)


@idle.def_vmap
def _(size: int, batched: Any, unfinished: Array) -> tuple[Array, bool]:
    return ~unfinished, batched[0]
