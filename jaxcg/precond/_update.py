"""`M.update(A)`: the same preconditioner for new entries."""

import abc
import dataclasses
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import devices, reductions, trees
from jaxcg._core.matrix import Dense, Matrix
from jaxcg._core.trees import PyTree, pytree_dataclass
from jaxcg._sparse.operator import SparseOperator, rows_of
from jaxcg._sparse.sharded.operator import ShardedSparseOperator
from jaxcg.precond._base import square_matrix

_Self = TypeVar("_Self", bound="Updatable")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Updatable(Matrix):
    _refuses: str | None = dataclasses.field(
        default=None, kw_only=True, metadata={"static": True}
    )  # who built it without a plan

    def update(self: _Self, A: Any, b: PyTree = None, **options: Any) -> _Self:
        """This preconditioner for the entries of `A`, with the same tree structure.

        It works inside `jit`, `scan` and `vmap`, and passes no derivative. Entries that are not
        finite or not definite end the solve with a status.
        """
        if self._refuses is not None:
            raise ValueError(
                f"`update` needs `{self._refuses}(A, updatable=True)`, which plans it on the host; "
                "this preconditioner was built without."
            )
        matrix = square_matrix(A, self._example() if b is None else b)
        if matrix.shape != self.shape:
            raise ValueError(
                f"`A` must have the shape and pattern that `M` was built for, {self.shape}; got "
                f"{matrix.shape}."
            )
        with devices.on_mesh_of(matrix):
            new = self._updated(matrix, **options)
        if new.dtype.kind == "c" != self.dtype.kind:
            raise TypeError(f"`A` must be real, as when `M` was built; got {matrix.dtype}.")
        structure: Any = jax.tree.structure(new)
        if structure != jax.tree.structure(self):  # it holds another function
            return new
        return jax.tree.map(
            lambda v, old: v if v.dtype == old.dtype else v.astype(old.dtype), new, self
        )

    def _example(self) -> Any:
        """A vector that it acts on."""
        return np.zeros(self.shape[0], self.dtype)

    def _flipped(self) -> Matrix | None:
        """Most preconditioners are Hermitian."""
        return self

    @abc.abstractmethod
    def _updated(self, matrix: Matrix) -> Any: ...


def fixed(M: Any, builder: str) -> Any:
    """`M`, refusing updates."""
    for name in ("matrix", "_inner"):
        if hasattr(M, name):
            return dataclasses.replace(M, **{name: fixed(getattr(M, name), builder)})
    return dataclasses.replace(M, _refuses=builder)


@pytree_dataclass
class KnownPattern:
    """That for which an update was planned."""

    indptr: Array
    indices: Array

    def entries_of(self, matrix: Matrix) -> tuple[Array, Array]:
        """In canonical order; and whether a traced pattern is really this one."""
        if isinstance(matrix, Dense):
            entries = matrix.entries[rows_of(self.indptr, len(self.indices)), self.indices]
            return entries, jnp.array(True)
        if not isinstance(matrix, SparseOperator) or not matrix._canonical:
            raise TypeError(
                "`A` must be a sparse matrix whose pattern was known on the host, as from "
                "`jaxcg.assembler` or `with_values`; got a function or traced indices."
            )
        own, given = (self.indptr, self.indices), (matrix.indptr, matrix.indices)
        is_known = not trees.is_traced((own, given))
        if matrix.nnz != len(self.indices) or is_known and not all(map(_equal, own, given)):
            raise ValueError(
                f"`A` must have the pattern that `M` was built for, with {len(self.indices):,} "
                f"stored entries, zeros included; got another, with {matrix.nnz:,}. Build a new "
                "`M` with `updatable=True`."
            )
        same = jnp.array(True) if is_known else _same(own, given)
        return matrix.values, same


@pytree_dataclass
class SplitPattern:
    """`KnownPattern` for a matrix that is split by rows."""

    indices: tuple[Array, ...]

    @staticmethod
    def of(matrix: ShardedSparseOperator) -> "SplitPattern":
        part = matrix._parts
        ghosts = (part.boundary.column_indices,) if part.boundary else ()
        return SplitPattern((part.rows, part.columns, *part.sent, *ghosts))

    def entries_of(self, matrix: Any) -> tuple[Array, Array]:
        """Its `sharded_values`, and whether its pattern is this one."""
        given = SplitPattern.of(matrix).indices
        if [v.shape for v in given] != [v.shape for v in self.indices]:
            raise ValueError(_OTHER_PATTERN)
        same = _same(self.indices, given)
        if not trees.is_traced(same) and not same:
            raise ValueError(_OTHER_PATTERN)
        return matrix.sharded_values, same


_OTHER_PATTERN = (
    "`A` must have the pattern that `M` was built for, zeros included; got another. Build a new "
    "`M` with `updatable=True`."
)


def _equal(first: Array, second: Array) -> bool:
    return first is second or np.array_equal(first, second)


@jax.jit
def _same(own: tuple[Array, ...], given: tuple[Array, ...]) -> Array:
    differences = (reductions.any_of(a != b) for a, b in zip(own, given, strict=True))
    return ~functools.reduce(jnp.logical_or, differences)
