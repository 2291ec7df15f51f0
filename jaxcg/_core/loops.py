"""Loops and branches that cost few kernels, on one device or many, and under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxcg._core import devices

_STACKED = ("bool", "float32", "float64")  # a float holds each of their values exactly
_MOST_STACKED = 8  # XLA fuses no longer concatenation


def _stacking(carry: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """To and from a carry whose scalars share arrays, as each array costs a kernel a step."""
    leaves, structure = jax.tree.flatten(carry)
    kinds = [jax.typeof(leaf) for leaf in leaves]
    places = [i for i, v in enumerate(kinds) if v.shape == () and v.dtype.name in _STACKED]
    if len(places) < 2 or devices.in_shard_map() or devices.is_spread(carry):
        return (lambda carry: carry,) * 2
    dtype = np.result_type(np.float32, *(kinds[i].dtype for i in places))
    groups = [places[i : i + _MOST_STACKED] for i in range(0, len(places), _MOST_STACKED)]

    def stack(carry: Any) -> Any:
        leaves = jax.tree.leaves(carry)
        entries = {i: lax.reshape(lax.convert_element_type(leaves[i], dtype), (1,)) for i in places}
        stacks = [lax.concatenate([entries[i] for i in group], 0) for group in groups]
        return [None if i in entries else leaf for i, leaf in enumerate(leaves)], stacks

    def unstack(stacked: Any) -> Any:
        leaves = list(stacked[0])
        for group, values in zip(groups, stacked[1], strict=True):
            for k, i in enumerate(group):
                value = lax.index_in_dim(values, k, keepdims=False)
                leaves[i] = lax.convert_element_type(value, kinds[i].dtype)
        return jax.tree.unflatten(structure, leaves)

    return stack, unstack


def unstacked_while_loop(
    unfinished: Callable[[Any], Any], step: Callable[[Any], Any], first: Any
) -> Any:
    """`lax.while_loop`, whose carry may start from constants where devices go their own ways."""
    axes = devices.own_axes(first)
    return lax.while_loop(
        unfinished, lambda carry: devices.vary(step(carry), axes), devices.vary(first, axes)
    )


def while_loop(unfinished: Callable[[Any], Any], step: Callable[[Any], Any], first: Any) -> Any:
    """The same, for a loop of many steps, with its floats and flags stacked."""
    stack, unstack = _stacking(first)
    return unstack(
        unstacked_while_loop(
            lambda carry: unfinished(unstack(carry)),
            lambda carry: stack(step(unstack(carry))),
            stack(first),
        )
    )


def batched_with(data: Any, first: Any) -> Any:
    """`first`, seeming to depend on the data; XLA folds that away. Otherwise `vmap` traces a loop's
    step again each time that it finds more of the carry to be batched."""
    if devices.in_shard_map() or devices.is_spread((data, first)):
        return first
    never = lax.full((), False, bool)
    for leaf in jax.tree.leaves(data):
        if jax.dtypes.issubdtype(leaf.dtype, np.inexact):
            never = lax.select(False, (leaf == 0).any(), never)
    return jax.tree.map(lambda v: lax.select(never, v, v), first)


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
