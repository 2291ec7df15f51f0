"""Compiles a stretch of scalar arithmetic as one kernel.

XLA makes a kernel of nearly every scalar that is used twice or carried by a loop, and each costs as
much to compile as one on vectors. Only the body of a reduction can have several results.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from jaxcg._core import devices

_Result = TypeVar("_Result")


def in_one_kernel(compute: Callable[[], _Result]) -> _Result:
    """Return `compute()`, which may close over scalars only, and has no derivative."""
    if devices.in_shard_map():
        return compute()
    traced, shapes = jax.make_jaxpr(jax.jit(compute), return_shape=True)()
    results, structure = jax.tree.flatten(shapes)

    def plainly(*inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, inputs)

    def as_reduction(*inputs: Array) -> list[Array]:
        # All elements are the same and the inputs pass through, so the order of the steps is free.
        def combine(first: list[Array], _: list[Array]) -> list[Array]:
            return [*first[: len(inputs)], *plainly(*first[: len(inputs)])]

        doubled = [(value, lax.broadcast(value, (2,))) for value in inputs]
        places = {value.dtype: (value, pair) for value, pair in doubled}
        for dtype in {result.dtype for result in results} - set(places):
            places[dtype] = lax.full((), 0, dtype), lax.full((2,), 0, dtype)
        starts, operands = zip(*doubled, *(places[result.dtype] for result in results), strict=True)
        found = lax.reduce(list(operands), list(starts), combine, (0,))
        # StableHLO can prune the wrong results of a reduction unless all of them are used.
        return list(lax.optimization_barrier(found)[len(inputs) :])

    @jax.custom_batching.custom_vmap
    def on_any_device(*inputs: Array) -> list[Array]:
        return lax.platform_dependent(*inputs, cpu=as_reduction, default=plainly)

    @on_any_device.def_vmap
    def _(size: int, batched: list[bool], *inputs: Array) -> tuple[Any, list[bool]]:
        axes = [0 if is_batched else None for is_batched in batched]
        return jax.vmap(plainly, axes, axis_size=size)(*inputs), [True] * len(results)

    return jax.tree.unflatten(structure, on_any_device(*traced.consts))
