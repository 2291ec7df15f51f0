"""Argument checks. Each error names the argument, what came and what was expected."""

import importlib
import numbers
import os
from collections.abc import Collection
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._core import casts, precision
from jaxcg._core.pytrees import PyTree, is_traced
from jaxcg._core.report import Report

_MAX_COUNT = np.iinfo(np.int32).max


def describe(tree: PyTree) -> str:
    """A tree's structure with each leaf's dtype and shape."""
    leaves, structure = jax.tree.flatten(tree)
    outline = str(structure).removeprefix("PyTreeDef(").removesuffix(")").replace("'", "")
    for leaf in leaves:
        outline = outline.replace("*", f"{leaf.dtype}{list(leaf.shape)}", 1)
    return outline


def choice(name: str, value: Any, options: Collection[Any]) -> None:
    if not (isinstance(value, str | bool) and value in options):
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, options))}; got {value!r}.")


def is_array(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic) or (
        hasattr(value, "__array__") and hasattr(value, "dtype")
    )


def is_numeric(value: Any) -> bool:
    return isinstance(value, numbers.Number) or (
        is_array(value) and (jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool)
    )


def array(name: str, value: Any) -> jax.Array:
    if not is_numeric(value):
        kind = f"dtype {value.dtype}" if is_array(value) else type(value).__name__
        raise TypeError(f"`{name}` must hold dense real or complex numbers; got {kind}.")
    return casts.on_device(name, value)


def holds_info(tree: PyTree) -> bool:
    parts = jax.tree.leaves(tree, lambda node: isinstance(node, Report))
    return any(isinstance(part, Report) for part in parts)


def vector(name: str, tree: PyTree) -> PyTree:
    """`tree` with JAX arrays for leaves."""
    if not jax.tree.leaves(tree):
        raise ValueError(f"`{name}` must be an array or a pytree of arrays; got {tree!r}.")
    if holds_info(tree) and not name.endswith("(x)"):
        raise TypeError(
            f"`{name}` must be an array or a pytree of arrays; got a solver's `info` in it. Unpack "
            "the result, as in `x, info = ...`; a recycled basis is `info.basis`."
        )
    return jax.tree.map(lambda leaf: array(name, leaf), tree)


def listed_numbers_as_array(value: Any) -> Any:
    """Read a list of plain numbers as one array, where a pytree of scalars makes no sense."""
    leaves = jax.tree.leaves(value)
    if isinstance(value, list | tuple) and all(isinstance(v, numbers.Number) for v in leaves):
        listed: Any = np.asarray(value) if leaves else value
        # NumPy keeps integers beyond 64 bits as objects.
        return listed.astype(float) if leaves and listed.dtype == object else listed
    return value


def floating(dtype: Any) -> np.dtype:
    """Integers become JAX's default float."""
    return np.dtype(dtype) if jnp.issubdtype(dtype, jnp.inexact) else jnp.result_type(float)


def shapes(tree: PyTree) -> tuple[Any, ...]:
    """What to compare, as the user's own classes may have no `==`, or one that compares arrays."""
    return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]


def same_shapes(name: str, tree: PyTree, model_name: str, model: PyTree) -> None:
    if shapes(tree) != shapes(model):
        raise ValueError(
            f"{name} must have the structure and shapes of {model_name}, {describe(model)}; "
            f"got {describe(tree)}."
        )


def fits_in(name: str, tree: PyTree, model_name: str, model: PyTree) -> None:
    """Check that `tree` can be cast to `model` without losing an imaginary part."""
    same_shapes(name, tree, model_name, model)
    for leaf, like in zip(jax.tree.leaves(tree), jax.tree.leaves(model), strict=True):
        if jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(like):
            raise TypeError(
                f"{name} must be real where {model_name} is, {describe(model)}; "
                f"got {describe(tree)}. Make {model_name} complex to solve a complex system."
            )


def _real_scalar(name: str, value: Any) -> None:
    numeric = isinstance(value, numbers.Real) or (is_array(value) and not jnp.iscomplexobj(value))
    if not numeric or isinstance(value, bool):
        raise TypeError(f"`{name}` must be a real number; got {value!r}.")
    if np.ndim(value) != 0:
        raise ValueError(f"`{name}` must be a scalar; got shape {np.shape(value)}.")
    if not is_traced(value) and not float(value) >= 0:
        raise ValueError(f"`{name}` must be zero or positive; got {value}.")


def tolerance(name: str, value: Any, dtype: Any) -> Any:
    """A scalar that is not negative, in `dtype`. It may be traced."""
    _real_scalar(name, value)
    if is_traced(value):
        return precision.cast(value, dtype)
    return np.asarray(min(float(value), float(jnp.finfo(dtype).max)), dtype)


def count(name: str, value: Any) -> Any:
    """A whole number that is not negative, as int32. It may be traced or symbolic."""
    if jax.export.is_symbolic_dim(value):
        value = jnp.asarray(value)
    _real_scalar(name, value)
    if is_traced(value):
        if jnp.issubdtype(value.dtype, jnp.floating):  # as `jit` makes of 1e3
            steps = jnp.ceil(precision.widen(jax.lax.stop_gradient(value)))
            fits = steps < float(_MAX_COUNT)
            return jnp.where(fits, precision.cast(steps, np.int32), np.int32(_MAX_COUNT))
        if not jnp.issubdtype(value.dtype, jnp.integer):
            raise TypeError(f"`{name}` must be an integer; got dtype {value.dtype}.")
        return precision.cast(
            jnp.minimum(value, min(_MAX_COUNT, jnp.iinfo(value.dtype).max)), np.int32
        )
    bounded = min(float(value), _MAX_COUNT)
    if bounded != int(bounded):
        raise TypeError(f"`{name}` must be an integer; got {value}.")
    return np.asarray(bounded, np.int32)


def static_count(name: str, value: Any, purpose: str) -> int:
    if is_traced(value) or jax.export.is_symbolic_dim(value):
        raise TypeError(f"`{name}` must be a Python integer {purpose}; got a traced value.")
    return int(count(name, value))


def positive_count(name: str, value: Any) -> int:
    number = static_count(name, value, "that fixes a shape")
    if number < 1:
        raise ValueError(f"`{name}` must be at least 1; got {value}.")
    return number


def key(value: Any) -> jax.Array:
    dtype = getattr(value, "dtype", None)
    is_typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (
        is_typed and value.ndim == 0 or not is_typed and dtype == np.uint32 and value.ndim == 1
    ):
        raise TypeError(f"`key` must be one key, such as `jax.random.key(0)`; got {value!r}.")
    return value


def extra(module: str, name: str, user: str) -> ModuleType:
    """Import a module that the optional extra `name` installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{user} needs {package}: run `pip install {package}`, or install jaxcg with the "
            f"extra [{name}]."
        ) from error


def room_for(what: str, needed_bytes: int, advice: str) -> None:
    """Refuse an allocation that would take more than half of the device's memory."""
    available = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if available is None and hasattr(os, "sysconf"):
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if available is not None and needed_bytes > available / 2:
        raise ValueError(
            f"{what} would take {needed_bytes / 2**30:,.1f} GiB, and the device has "
            f"{available / 2**30:,.1f} GiB. {advice}"
        )
