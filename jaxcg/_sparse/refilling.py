"""From entries in canonical order into a layout, and their slopes back out of a product."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import devices, precision
from jaxcg._core.kernels import put, take
from jaxcg._core.tangents import has_tangent
from jaxcg._sparse.layouts.banded import Banded
from jaxcg._sparse.layouts.scattered import Scattered

_LARGE = 50_000  # entries; fewer sit in the cache, where the plain forms are as quick


def _is_large(A: Any) -> bool:
    is_whole = not devices.in_shard_map() and not devices.is_spread(A)
    return is_whole and A.nnz >= _LARGE and not isinstance(A._layout, Scattered)


def _scattered(A: Any, values: Array) -> Any:
    return A._layout.split(put(values, A._slots, A._layout.slot_count))


@jax.custom_jvp
def contents(A: Any, values: Array) -> Any:
    """The arrays of A's layout. Gathers need no copy, but would transpose into scatters."""
    return _is_large(A) and A._layout.gathered(values, A.indptr, A._slots) or _scattered(A, values)


@contents.defjvp
def _(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Any, Any]:
    return contents(*primals), _scattered(primals[0], tangents[1])


def known_values(A: Any) -> Array | None:
    """Those that a large banded operator was given within this trace."""
    values = getattr(A, "__dict__", {}).get("_given")
    is_banded = values is not None and isinstance(A._layout, Banded)
    return values if is_banded and _is_large(A) and not devices.is_spread(values) else None


@jax.custom_jvp
def product(A: Any, values: Array, v: Array) -> Array:
    """A v, for the banded A that holds these values. Their slope is two gathers, where gathering it
    from the diagonals would branch at every entry."""
    return A._multiply(v)


@functools.partial(product.defjvp, symbolic_zeros=True)
def _(primals: tuple[Any, Array, Array], tangents: tuple[Any, Any, Any]) -> tuple[Array, Array]:
    (A, _, v), (_, of_values, of_v) = primals, tangents

    @functools.partial(jax.checkpoint, prevent_cse=False)  # a `scan` then keeps only v
    def times(A: Any, values: Array, v: Array) -> Array:
        terms = precision.cast(values, v.dtype) * take(v, A.indices)
        rows = A._slots.astype(np.uint32) % len(v)
        return jnp.zeros_like(v).at[rows].add(terms, mode="promise_in_bounds")

    image = product(*primals)
    slope = times(A, of_values, v) if has_tangent(of_values) else jnp.zeros_like(image)
    return image, slope + A._multiply(of_v) if has_tangent(of_v) else slope
