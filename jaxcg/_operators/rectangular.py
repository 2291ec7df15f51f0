"""Operators from one space to another, with their adjoints."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import checks, trees
from jaxcg._core.trees import PyTree, pytree_dataclass
from jaxcg._operators import convert
from jaxcg._operators.convert import Operator
from jaxcg._operators.function import trace
from jaxcg._operators.matrix import Matrix


@pytree_dataclass
class Rectangular:
    """`factor` times an operator. Each product takes a tree like the one it is to return."""

    operator: Operator
    transposed: Matrix | None = None
    factor: Array | None = None

    def _scaled(self, v: PyTree) -> PyTree:
        return v if self.factor is None else trees.scale(self.factor, v)

    def times(self, x: PyTree, like: PyTree) -> PyTree:
        return trees.cast_like(self.operator(self._scaled(x)), like)

    def adjoint_times(self, y: PyTree, like: PyTree) -> PyTree:
        y = trees.conj(self._scaled(y))
        if self.transposed is not None:
            return trees.conj(trees.cast_like(self.transposed(y), like))
        transpose = jax.linear_transpose(lambda x: trees.cast_like(self.operator(x), y), like)
        return trees.conj(transpose(y)[0])


def magnitude(product: convert.Product, like: PyTree) -> Array:
    """The largest entry of the product with an irregular vector whose entries are near 1."""

    def probe(leaf: Array) -> Array:
        phases = np.float32(2.4) * jnp.arange(1, leaf.size + 1, dtype=np.float32)
        return trees.cast(jnp.sin(phases).reshape(leaf.shape), leaf.dtype)

    return trees.max_abs(product(jax.tree.map(probe, like)))


def system(A: Any, b: PyTree, x0: PyTree) -> tuple[Rectangular, PyTree, PyTree]:
    """`A` as an operator, `b` in the dtypes of its results, and the unknown's shapes and dtypes."""
    given = convert.matrix_or_product("A", A)
    if isinstance(given, Matrix):
        b = convert.column_for("A", given, "b", b, given.shape[0])
        b = trees.cast(b, checks.floating(trees.promote(given.dtype, b)))
        unknown = jax.ShapeDtypeStruct((given.shape[1], *b.shape[1:]), b.dtype)
        return Rectangular(given, given._transposed()), b, unknown
    b = convert.as_floats(checks.vector("b", b))
    unknown = _declared_unknown(A, b, x0)
    try:
        function = trace("A", given, b if unknown is None else unknown)
        checks.same_shapes("`A(x)`", function.output, "`b`", b)
    except Exception as error:
        if unknown is not None:
            raise
        raise ValueError(
            f"Pass `x0`, such as zeros, to give the unknown's structure: `A` does not take and "
            f"return a tree like `b`, {checks.describe(b)}. Trying that gave: {error}"
        ) from error
    unknown = _abstract(b if unknown is None else unknown)
    b = jax.tree.map(lambda v, out: trees.cast(v, trees.promote(v, out.dtype)), b, function.output)
    dtypes = {leaf.dtype for leaf in jax.tree.leaves(unknown)}
    common = trees.promote(*dtypes, *(leaf.dtype for leaf in jax.tree.leaves(b)))
    if len(dtypes) == 1 and dtypes != {common}:
        unknown = _abstract(unknown, common)
        function = trace("A", given, unknown)
    try:
        jax.eval_shape(Rectangular(function).adjoint_times, b, unknown)
    except Exception as error:
        raise TypeError(f"`A` must be a linear function that JAX can transpose: {error}") from error
    return Rectangular(function), b, unknown


def _abstract(tree: PyTree, dtype: Any = None) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype or leaf.dtype), tree)


def _declared_unknown(A: Any, b: PyTree, x0: PyTree) -> PyTree:
    if x0 is not None:
        return convert.as_floats(checks.vector("x0", x0))
    if hasattr(A, "in_structure"):
        return A.in_structure()
    if len(getattr(A, "shape", ())) == 2 and isinstance(b, jax.Array):
        return jax.ShapeDtypeStruct((A.shape[1], *b.shape[1:]), b.dtype)
    return None
