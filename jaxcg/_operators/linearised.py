"""Products with the Jacobian of a function that may have a derivative in one mode only."""

from collections.abc import Callable

import jax

from jaxcg._core.pytrees import PyTree

Linear = Callable[[PyTree], PyTree]


def linearised(function: Linear, x: PyTree, is_reverse_only: bool) -> tuple[PyTree, Linear, Linear]:
    """Return the value, and the products with the Jacobian and with its transpose."""
    if is_reverse_only:
        value, pull = jax.vjp(function, x)
        return value, lambda v: jax.linear_transpose(pull, value)((v,))[0], lambda u: pull(u)[0]
    value, push = jax.linearize(function, x)
    return value, push, lambda u: jax.linear_transpose(push, x)(u)[0]
