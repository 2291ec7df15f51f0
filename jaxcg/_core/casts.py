"""Brings numbers from the host into JAX's dtypes, without losing one in silence."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

USE_FLOAT64 = 'use float64, which needs `jax.config.update("jax_enable_x64", True)`'


def wraps_around(value: Any) -> bool:
    """Whether it holds integers that are too large for JAX's."""
    values = np.asarray(value)
    if values.dtype.kind not in "iu" or not values.size:
        return values.dtype == object
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(values.dtype))
    return bool(int(values.min()) < limits.min or int(values.max()) > limits.max)


def _peak(values: np.ndarray) -> float:
    parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
    return max(max(float(part.max(initial=0)), -float(part.min(initial=0))) for part in parts)


def _warn_of_losses(name: str, values: np.ndarray, dtype: np.dtype) -> None:
    """An entry that vanishes beside a far larger one is only rounding."""
    limits, peak = np.finfo(dtype), _peak(values)
    tiny, eps = float(limits.tiny), float(limits.eps)
    if float(limits.max) < peak < np.inf:
        fate = "infinite"
    elif 0 < peak < tiny / eps and ((abs(values) < tiny) & (abs(values) / peak > eps)).any():
        fate = "zero"
    else:
        return
    advice = f" or {USE_FLOAT64}" if limits.bits < 64 else ""
    cast = f"in {dtype}" if values.dtype == dtype else f"in the cast from {values.dtype} to {dtype}"
    warnings.warn(
        f"jaxcg: entries of `{name}`, whose largest is {peak:.3g}, become {fate} {cast}. Rescale "
        f"the problem{advice}.",
        RuntimeWarning,
        stacklevel=2,
    )


def narrowed(name: str, value: Any) -> Any:
    """A number or array of the host that JAX can take as it is. Huge integers become floats."""
    if wraps_around(value):
        value = float(value) if isinstance(value, int) else np.asarray(value, float)
    values = np.asarray(value)
    if values.dtype.kind not in "fc" or values.dtype.itemsize < 4:
        return value
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(values.dtype))
    _warn_of_losses(name, values, dtype)
    with np.errstate(over="ignore"):
        values = values.astype(dtype, copy=False)
    # A Python number keeps its weak type.
    return values.item() if type(value) in (float, complex) else values


def on_device(name: str, value: Any) -> jax.Array:
    if isinstance(value, jax.Array):
        return value
    return jnp.asarray(value if hasattr(value, "__jax_array__") else narrowed(name, value))
