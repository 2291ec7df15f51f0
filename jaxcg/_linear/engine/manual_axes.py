"""`lax.custom_linear_solve` inside `shard_map`.

It needs all of its arrays to vary over the same axes, even those that its functions close over. So
a value that all devices share is lodged on the first of them, and fetched back by a sum. Each of
those two maps is the transpose of the other, so a symmetric product stays symmetric.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, precision, programs
from jaxcg._core.devices import Axes
from jaxcg._core.pytrees import PyTree


def _lodged(tree: PyTree, axes: Axes) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """The tree, varying over all of `axes`, and the way back."""
    leaves, structure = jax.tree.flatten(tree)
    shared = [tuple(sorted(axes - devices.varying(leaf), key=str)) for leaf in leaves]

    def lodge(leaf: Array, over: tuple[Any, ...]) -> Array:
        return jnp.where(lax.axis_index(over) == 0, leaf, jnp.zeros_like(leaf)) if over else leaf

    def fetch(leaf: Array, over: tuple[Any, ...]) -> Array:
        summable = precision.cast(leaf, np.int32) if leaf.dtype == bool else leaf
        # Without `lodge`, the transpose would hand a cotangent to every device.
        total = devices.summed_over(lodge(summable, over), over) if over else leaf
        return precision.cast(total, leaf.dtype)

    def fetched(tree: PyTree) -> PyTree:
        return jax.tree.unflatten(structure, map(fetch, jax.tree.leaves(tree), shared))

    return jax.tree.unflatten(structure, map(lodge, leaves, shared)), fetched


def linear_solve(
    product: Callable[[PyTree], PyTree],
    b: PyTree,
    solve: Callable[[PyTree], tuple[PyTree, Any]],
    transposed_solve: Callable[[PyTree], tuple[PyTree, Any]] | None,
    symmetric: bool = True,
) -> tuple[PyTree, Any]:
    """Each solve returns the solution and a report."""

    def plain(product: Any, b: PyTree, *solves: Any) -> tuple[PyTree, Any]:
        first, second = (solve and (lambda _, rhs, solve=solve: solve(rhs)) for solve in solves)
        return lax.custom_linear_solve(product, b, first, second, symmetric, has_aux=True)

    if not devices.in_shard_map():
        return plain(product, b, solve, transposed_solve)
    own, traced = devices.own_axes(b), jax.make_jaxpr(product)(b)
    axes = devices.varying((b, list(traced.consts)))
    closure, fetch_closure = _lodged(list(traced.consts), axes)
    b, fetch = _lodged(b, axes)
    fetch_results = []

    def lodged_product(x: PyTree) -> PyTree:
        image = programs.evaluated(traced.jaxpr, fetch_closure(closure), *jax.tree.leaves(fetch(x)))
        return _lodged(jax.tree.unflatten(jax.tree.structure(x), image), axes)[0]

    def lodging(solve: Callable[[PyTree], Any]) -> Callable[[PyTree], Any]:
        @jax.jit  # keeps the types that its closure was traced with
        def lodged_solve(rhs: PyTree) -> Any:
            results, way_back = _lodged(devices.vary(solve(fetch(rhs)), own), axes)
            fetch_results.append(way_back)
            return results

        return lodged_solve

    results = plain(
        lodged_product, b, lodging(solve), transposed_solve and lodging(transposed_solve)
    )
    return fetch_results[0](results)
