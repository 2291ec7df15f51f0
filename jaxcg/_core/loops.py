"""Loops and branches that work on one device or many, and under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxcg._core import devices


def while_loop(unfinished: Callable[[Any], Any], step: Callable[[Any], Any], first: Any) -> Any:
    """`lax.while_loop`, whose carry may start from constants where devices go their own ways."""
    axes = devices.own_axes(first)
    return lax.while_loop(
        unfinished, lambda carry: devices.vary(step(carry), axes), devices.vary(first, axes)
    )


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
