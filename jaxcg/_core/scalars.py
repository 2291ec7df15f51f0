"""Compiles a stretch of scalar arithmetic as one kernel.

XLA's CPU backend makes a kernel of nearly every scalar that is used twice or carried by a loop, and
each takes about as long to compile as one on vectors. Only a reduction can have several results.
"""

import functools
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
    results = _program(traced.jaxpr)(*traced.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _program(jaxpr: Any) -> Callable[..., list[Array]]:
    """A function of the jaxpr's constants. It is plain on other devices, and under `vmap`."""
    dtypes = [result.aval.dtype for result in jaxpr.outvars]

    def plainly(*inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, inputs)

    @jax.custom_batching.custom_vmap
    def program(*inputs: Array) -> list[Array]:
        on_cpu = functools.partial(_as_reduction, plainly, dtypes)
        return lax.platform_dependent(*inputs, cpu=on_cpu, default=plainly)

    @program.def_vmap
    def _(size: int, batched: list[bool], *inputs: Array) -> tuple[Any, list[bool]]:
        axes = [0 if is_batched else None for is_batched in batched]
        return jax.vmap(plainly, axes, axis_size=size)(*inputs), [True] * len(dtypes)

    return program


def _as_reduction(function: Callable[..., Any], dtypes: list[Any], *inputs: Array) -> list[Array]:
    """All elements are the same, and the inputs pass through, so the order of the steps is free."""
    count = len(inputs)

    def combine(first: list[Array], _: list[Array]) -> list[Array]:
        return [*first[:count], *function(*first[:count])]

    doubled = [(value, lax.broadcast(value, (2,))) for value in inputs]
    # A result needs a place among the operands, whose value is never read.
    places = {value.dtype: (value, pair) for value, pair in doubled}
    for dtype in dtypes:
        if dtype not in places:
            places[dtype] = lax.full((), 0, dtype), lax.full((2,), 0, dtype)
    starts, operands = zip(*doubled, *(places[dtype] for dtype in dtypes), strict=True)
    found = lax.reduce(list(operands), list(starts), combine, (0,))
    # StableHLO can prune the wrong results of a reduction unless all of them are used.
    return list(lax.optimization_barrier(found)[count:])
