"""Quotients that are defined where the denominator is zero, with finite derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.custom_jvp
def divide(numerator: Array, denominator: Array) -> Array:
    """JAX's own derivative squares the denominator, which can leave the dtype's range."""
    return lax.div(numerator, denominator)


@divide.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    result = divide(*primals)
    return result, (tangents[0] - result * tangents[1]) / primals[1]


def quotient_where(wanted: Array, numerator: Array, denominator: Array) -> Array:
    """Zero elsewhere, where nothing is divided: not in the derivative, nor under `checkify`."""
    zero, one = lax.full_like(numerator, 0), lax.full_like(denominator, 1)
    return divide(lax.select(wanted, numerator, zero), lax.select(wanted, denominator, one))


def ratio(over: Array, under: Array) -> Array:
    """`quotient_where` the denominator is not zero."""
    return quotient_where(under != 0, over, under)


@jax.jit
def fraction(over: Array, under: Array) -> Array:
    """The quotient of two magnitudes, where zero over zero is zero."""
    # XLA turns a / b / c into a / (b c), so a floor on the divisor alone would not do.
    return lax.select(over == 0, over, lax.div(over, lax.max(under, jnp.finfo(under.dtype).tiny)))


def inverse(value: Array) -> Array:
    """Zero for zero."""
    return ratio(lax.full_like(value, 1), value)


def quotient(numerator: Any, denominator: Any) -> Array:
    """Zero where the denominator is."""
    return jnp.where(denominator == 0, 0, numerator) / jnp.where(denominator == 0, 1, denominator)


def inverse_root(value: Array) -> Array:
    """1 / √value, or zero where the value is not positive."""
    return jnp.where(value > 0, lax.rsqrt(jnp.where(value > 0, value, 1)), 0)
