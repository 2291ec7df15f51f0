"""Whether a matrix has moved so far from an earlier one that its preconditioner is due again."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import devices, precision, reductions, trees
from jaxcg._core.matrix import Matrix
from jaxcg._operators.adjoint import irregular

# Of the diagonal. A smaller entry is often a difference of large terms, so it counts as this.
LEAST_ENTRY = 1 / 20


def recorded(entries: Any) -> Any:
    """In NumPy or JAX, as the bits of bfloat16, which every way of storing takes."""
    parts = (entries.real, entries.imag) if entries.dtype.kind == "c" else (entries,)
    with np.errstate(over="ignore"):  # by way of float32 it is thrice as quick
        return tuple(part.astype(np.float32).astype(jnp.bfloat16).view(np.uint16) for part in parts)


def entries_moved(record: tuple[Array, ...], entries: Array, diagonal: Array, drift: Any) -> Array:
    """A flag for each entry. `diagonal` has the diagonal one in its row or column."""
    entries = precision.widen(entries)
    real, *imaginary = (
        precision.cast(part.view(jnp.bfloat16), entries.real.dtype) for part in record
    )
    old = jax.lax.complex(real, *imaginary) if imaginary else real
    return _is_far(precision.cast(old, entries.dtype), entries, drift, LEAST_ENTRY * abs(diagonal))


def moved(old: Array, new: Array, drift: Any, least: Any = 0) -> Array:
    """Whether any entry has changed by more than that share, or is not finite."""
    return reductions.any_of(_is_far(old, new, drift, least))


def _is_far(old: Array, new: Array, drift: Any, least: Any) -> Array:
    change = abs(new - old)
    size = jnp.maximum(abs(old), precision.cast(least, change.dtype))
    return ~((change <= precision.cast(drift, change.dtype) * size) & (change < np.inf))


def probe(matrix: Matrix) -> Array:
    """A product that stands for all entries, where they are too many or cannot be read."""
    like = jnp.zeros(matrix.shape[0], precision.working_dtype(matrix.dtype))
    return devices.with_spec(matrix @ irregular(like, matrix))


def probe_moved(old: Array, new: Array, drift: Any) -> Array:
    old = precision.cast(old, new.dtype)
    return ~(
        trees.safe_norm(new - old) <= precision.cast(drift, new.real.dtype) * trees.safe_norm(old)
    )
