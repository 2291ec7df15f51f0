"""Pytrees as the plain values that strict JSON can hold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def one_level(node: Any) -> tuple[dict[str, Any] | None, Any]:
    """A node's children by name, or `None` for a leaf; and the structure that joins them."""
    pairs, structure = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    if pairs and not pairs[0][0]:
        return None, structure
    return {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}, structure


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def require_concrete(tree: Any, name: str) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        raise TypeError(
            f"`to_dict` needs concrete values; got traced ones. Return {name} from the transformed "
            "function, or pass it to `jax.debug.callback`."
        )


def plain(tree: Any) -> Any:
    if tree is None or isinstance(tree, str | int):
        return tree
    if isinstance(tree, jax.Array | np.ndarray | np.generic | float | complex):
        return _numbers(np.asarray(jax.random.key_data(tree) if is_key(tree) else tree))  # type: ignore[arg-type]
    children, _ = one_level(tree)
    if children is None:
        return repr(tree)
    if type(tree) in (tuple, list):
        return [plain(child) for child in tree]
    is_ours = hasattr(tree, "_kind")
    return {k: plain(v) for k, v in children.items() if not (is_ours and k.startswith("_"))}


def _numbers(array: np.ndarray) -> Any:
    if jnp.issubdtype(array.dtype, np.complexfloating):
        return {"real": _numbers(array.real), "imag": _numbers(array.imag)}
    if not jnp.issubdtype(array.dtype, np.floating):
        return array.tolist()
    array = array.astype(np.float64)
    entries = array.astype(object)
    entries[np.isnan(array)] = "NaN"
    entries[array == np.inf] = "Infinity"
    entries[array == -np.inf] = "-Infinity"
    return entries.tolist()
