"""A function of a pytree, seen as a square matrix on flat vectors."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import checks, devices, flat, precision
from jaxcg._core.matrix import Dense, Matrix, Square
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._operators import convert
from jaxcg._operators.function import Function
from jaxcg._sparse.sharded.operator import ShardedSparseOperator
from jaxcg._sparse.sharded.padding import RowSharded, placed


@pytree_dataclass
class Flattened(Square):
    """A function of a pytree as a matrix."""

    function: Function

    def _model(self) -> Any:
        return jax.eval_shape(
            lambda tree: flat.flatten(precision.widen(tree)), self.function.output
        )

    def _apply(self, v: Array) -> Array:
        like = jax.eval_shape(precision.widen, self.function.output)
        return precision.cast(
            flat.flatten(convert.apply(self.function, flat.unflatten(v, like))), v.dtype
        )


@pytree_dataclass
class OnTrees:
    """A preconditioner for a flattened function, applied to that function's trees."""

    matrix: Matrix
    structure: Any = static()
    leaves: tuple[Any, ...] | None = static(default=None)  # the shape and dtype of each

    def __call__(self, tree: PyTree) -> PyTree:
        if jax.tree.structure(tree) != self.structure:
            raise ValueError(f"`M` was built for {self.structure}; got {jax.tree.structure(tree)}.")
        return flat.unflatten(self.matrix @ flat.flatten(tree), tree)

    __matmul__ = __call__

    def update(self, A: Any, b: PyTree = None, **options: Any) -> "OnTrees":
        """This preconditioner for another function of the same trees."""
        if b is None and self.leaves is not None:
            b = jax.tree.unflatten(self.structure, [np.zeros(*leaf) for leaf in self.leaves])
        matrix = self.matrix.update(A, convert.example_vector(A, b), **options)  # type: ignore[attr-defined]
        return dataclasses.replace(self, matrix=matrix)

    def __repr__(self) -> str:
        return repr(self.matrix)


def as_matrix(A: Any, b: PyTree) -> Matrix:
    """`A` as a square matrix of floats. A function acts on flattened trees like `b`."""
    given = convert.matrix_or_product("A", A)
    if isinstance(given, Matrix) and isinstance(b, numbers.Number):
        raise TypeError(
            f"`b`, the second argument, is a vector that `A` acts on; got {b!r}. Pass options by "
            "name, as in `rank=20`."
        )
    if not isinstance(given, Matrix):
        function, b = convert.square_system(given, convert.example_vector(A, b))
        assert isinstance(function, Function)
        given = Flattened(function)
    convert.square_shape("A", given)
    if isinstance(given, Dense):
        return Dense(precision.cast(given.entries, checks.floating(given.dtype)))
    return given


def split_like_rows(matrix: Matrix, v: Array, axis: int = 0) -> Array:
    """With that axis split as the matrix's rows are. On automatic axes XLA may have to find out."""
    if isinstance(matrix, RowSharded):
        spec = jax.P(*[None] * axis, *matrix.sharding.spec)
        return placed(v, jax.NamedSharding(matrix.sharding.mesh, spec))
    model = matrix._model() if isinstance(matrix, Flattened) else getattr(matrix, "entries", v)
    return (
        devices.with_spec(v, *[None] * axis, devices.spec(model)[0], mesh_from=(model,))
        if model is not v
        else v
    )


def without_padding(matrix: Matrix, v: Array) -> Array:
    """A vector or columns, split like the rows, and zero where the matrix is only padded."""
    v = split_like_rows(matrix, v)
    return matrix._without_padding(v) if isinstance(matrix, ShardedSparseOperator) else v


def as_rows(matrix: Matrix, vectors: Array) -> Array:
    """Rows of the caller's length, padded and split as the matrix takes its vectors."""
    padded = jnp.pad(vectors, [(0, 0), (0, matrix.shape[0] - vectors.shape[1])])
    image = matrix.function.output if isinstance(matrix, Flattened) else None
    return devices.vary(split_like_rows(matrix, padded, axis=1), devices.varying((matrix, image)))
