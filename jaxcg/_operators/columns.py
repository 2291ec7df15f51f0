"""Arguments that hold several vectors, along a last axis."""

from typing import Any

import jax
from jax import lax

from jaxcg._core import checks, devices, precision
from jaxcg._core.matrix import Matrix
from jaxcg._core.pytrees import PyTree
from jaxcg._operators.convert import (
    Operator,
    column_for,
    matrix_or_product,
    square_shape,
    square_system,
)


def _columns(name: str, given: PyTree) -> tuple[PyTree, PyTree]:
    """A tree whose leaves share a last axis, and its first column."""
    columns = checks.vector(name, given)
    widths = {leaf.shape[-1:] for leaf in jax.tree.leaves(columns)}
    if len(widths) > 1 or widths & {(), (0,)}:
        raise ValueError(
            f"`{name}` must hold k ≥ 1 columns: shape (n, k), or a tree whose leaves all have a "
            f"last axis of length k; got {checks.describe(columns)}."
        )
    columns = jax.tree.map(lambda v: devices.with_spec(v, *devices.spec(v)[:-1]), columns)
    return columns, jax.tree.map(lambda v: lax.index_in_dim(v, 0, -1, keepdims=False), columns)


def _each_like(columns: PyTree, vector: PyTree) -> PyTree:
    def place(leaf: jax.Array, like: jax.Array) -> jax.Array:
        return devices.with_spec(leaf, *devices.spec(like), mesh_from=(like,))

    return jax.tree.map(place, precision.cast_like(columns, vector), vector)


def split_as(given: PyTree, result: PyTree) -> PyTree:
    """A block iteration holds the columns together. This parts them again if the caller's were."""
    arrays = (leaf for leaf in jax.tree.leaves(given) if isinstance(leaf, jax.Array))
    were_split = any(devices.spec(array)[-1] for array in arrays)
    return jax.tree.map(devices.place_like, result, given) if were_split else result


def block_system(A: Any, B: PyTree) -> tuple[Operator, PyTree, PyTree]:
    """`A` as an operator on a column, `B` in the solution's dtypes, and one column like its own."""
    given, B = matrix_or_product("A", A), checks.listed_numbers_as_array(B)
    if checks.is_array(B) and (B.ndim < 2 or isinstance(given, Matrix) and B.ndim > 2):
        raise ValueError(
            f"`B` must have shape (n, k); got {B.shape}. `jaxcg.cg` solves for one vector."
        )
    if isinstance(given, Matrix):
        n = square_shape("A", given)
        if checks.is_array(B) and len(B) != n:
            raise ValueError(
                f"`B` must have shape ({n}, k), a system in each column; got {B.shape}."
            )
        B = column_for("A", given, "B", B, n)
    B, column = _columns("B", B)
    try:
        operator, column = square_system(given, column)
    except (TypeError, ValueError) as error:
        error.add_note("`block_cg` calls `A` on one column of `B` at a time, under `jax.vmap`.")
        raise
    return operator, _each_like(B, column), column


def columns_like(name: str, given: PyTree, b: PyTree, may_be_one: bool = False) -> PyTree:
    """`given` as columns that each have the structure and dtypes of `b`."""
    if given is None:
        return None
    if isinstance(b, jax.Array):
        given = checks.listed_numbers_as_array(given)
    given = checks.vector(name, given)
    if may_be_one and checks.shapes(given) == checks.shapes(b):
        given = jax.tree.map(lambda leaf: leaf[..., None], given)
    columns, first = _columns(name, given)
    checks.fits_in(f"Each column of `{name}`", first, "`b`", b)
    return _each_like(columns, b)
