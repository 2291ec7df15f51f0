"""Compiles a stretch of scalar arithmetic as one kernel.

XLA's CPU backend makes a kernel of nearly every scalar that is used twice or carried by a loop, and
each takes about as long to compile and to schedule as one on vectors.
"""

import functools
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib
from jax import Array, lax

from jaxcg._core import devices, programs

_Result = TypeVar("_Result")
# The attribute is no public promise, and XLA aborts the process where it dislikes its use.
_TESTED_VERSIONS = re.compile(r"0\.10\.2|0\.12\.\d+")


def in_one_kernel(compute: Callable[[], _Result]) -> _Result:
    """Return `compute()`, which may close over scalars only, and has no derivative.

    Such a kernel cannot hold a library call or an exchange between devices, which a vector might
    need. So the code stays plain under `vmap`, on other backends, and on versions of JAX that
    `.ci/run` does not test.
    """
    if devices.in_shard_map() or not _TESTED_VERSIONS.fullmatch(jaxlib.__version__):
        return compute()
    traced, shapes = jax.make_jaxpr(jax.jit(compute), return_shape=True)()
    jaxpr = traced.jaxpr  # the rules outlive this trace, and must not hold its constants

    def plainly(*inputs: Array) -> list[Array]:
        return programs.evaluated(jaxpr, inputs)

    @jax.custom_batching.custom_vmap
    def program(*inputs: Array) -> list[Array]:
        on_cpu = functools.partial(_as_one_call, plainly)
        return lax.platform_dependent(*inputs, cpu=on_cpu, default=plainly)

    @program.def_vmap
    def _(size: int, batched: list[bool], *inputs: Array) -> tuple[Any, list[bool]]:
        axes = [0 if is_batched else None for is_batched in batched]
        return jax.vmap(plainly, axes, axis_size=size)(*inputs), [True] * len(jaxpr.outvars)

    return jax.tree.unflatten(jax.tree.structure(shapes), program(*traced.consts))


def _as_one_call(function: Callable[..., list[Array]], *inputs: Array) -> list[Array]:
    """Before JAX 0.12, XLA aborts if such a call leaves an argument unused. So the call returns its
    arguments too, and barriers keep them from being folded in or pruned."""
    call = programs.with_attributes(
        lambda *inputs: (function(*inputs), inputs), xla_cpu_small_call="true", inlineable="false"
    )
    return lax.optimization_barrier(call(*lax.optimization_barrier(inputs)))[0]
