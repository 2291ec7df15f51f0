"""The dtypes that a solve works in, their limits, and casts between them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices
from jaxcg._core.pytrees import PyTree


def is_complex(tree: PyTree) -> bool:
    return any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(tree))


def promote(*dtypes: Any) -> np.dtype:
    """The common dtype, also when the user has switched strict promotion on."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*dtypes)


def working_dtype(dtype: Any) -> np.dtype:
    """Half precision accumulates in float32."""
    return np.dtype(np.float32) if np.dtype(dtype).itemsize < 4 else np.dtype(dtype)


def scalar_dtype(tree: PyTree) -> np.dtype:
    """The real dtype of the tree's inner products."""
    dtypes = [jnp.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves(tree)]
    return promote(np.float32, *dtypes)


def field_dtype(tree: PyTree) -> np.dtype:
    """That of its coefficients. A tree with any real leaf is a real vector space."""
    is_complex = all(map(jnp.iscomplexobj, jax.tree.leaves(tree)))
    return promote(scalar_dtype(tree), np.complex64 if is_complex else np.float32)


def epsilon(tree: PyTree) -> float:
    """The rounding unit of the coarsest leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree))


def safe_range(tree: PyTree) -> float:
    """Vectors within this factor of 1 have inner products with room to spare."""
    return 2.0 ** (
        min(jnp.finfo(working_dtype(v.dtype)).maxexp for v in jax.tree.leaves(tree)) // 4
    )


def cast(array: Array, dtype: Any) -> Array:
    return lax.convert_element_type(array, dtype)


def cast_like(tree: PyTree, model: PyTree) -> PyTree:
    """In the dtypes of `model`, and on the devices as it is."""

    def of_leaf(leaf: Array, like: Any) -> Array:
        if np.dtype(like.dtype).itemsize < 4 and jnp.result_type(leaf).itemsize >= 4:
            leaf = _with_mantissa_of(leaf, like.dtype)
        return devices.place_like(cast(leaf, like.dtype), like)

    return jax.tree.map(of_leaf, tree, model)


def _with_mantissa_of(leaf: Array, dtype: Any) -> Array:
    """On a GPU, XLA deletes a cast down that is followed by one up. It keeps this rounding."""
    if not all(jnp.issubdtype(kind, jnp.floating) for kind in (leaf.dtype, dtype)):
        return leaf
    return lax.reduce_precision(leaf, jnp.finfo(leaf.dtype).nexp, jnp.finfo(dtype).nmant)


def stored_like(tree: PyTree, model: PyTree) -> PyTree:
    """`cast_like`, whose overflow and underflow outlast a cast up again too. It is not linear."""

    def within_range(leaf: Array, like: Any) -> Array:
        if like.dtype != np.float16:
            return leaf
        limits = np.finfo(np.float16)
        spacing = float(limits.smallest_subnormal)
        normal = lax.reduce_precision(leaf, limits.nexp, limits.nmant)
        return jnp.where(
            abs(leaf) < float(limits.tiny), jnp.round(leaf / spacing) * spacing, normal
        )

    return cast_like(jax.tree.map(within_range, tree, model), model)


def widen(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: cast(leaf, working_dtype(leaf.dtype)), tree)
