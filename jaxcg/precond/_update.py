"""`M.update(A)`: the same preconditioner for new entries."""

import abc
import dataclasses
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxcg._core import checks, devices, flat, loops, precision, programs, reductions
from jaxcg._core.kernels import take, unfused
from jaxcg._core.matrix import Dense, Matrix
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass
from jaxcg._sparse.operator import SparseOperator, rows_of
from jaxcg._sparse.sharded.operator import ShardedSparseOperator
from jaxcg._sparse.sharded.padding import on_each
from jaxcg.precond._base import square_matrix
from jaxcg.precond._drift import entries_moved, recorded
from jaxcg.precond._functions import Linearisation, is_function, linearised, with_plan

_Self = TypeVar("_Self", bound="Updatable")
_OnPattern = TypeVar("_OnPattern", bound="OnPattern")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Updatable(Matrix):
    _refuses: str | None = dataclasses.field(
        default=None, kw_only=True, metadata={"static": True}
    )  # who built it without a plan
    _linearisation: Linearisation | None = dataclasses.field(default=None, kw_only=True)

    def update(
        self: _Self, A: Any, b: PyTree = None, *, drift: Any = None, **options: Any
    ) -> _Self:
        """This preconditioner for the entries of `A`, with the same tree structure.

        It works inside `jit`, `scan` and `vmap`, and passes no derivative. Entries that are not
        finite or not definite end the solve with a status. If it was built from a function's
        Jacobian, `A` may be a function on the same pattern. That is linearised at `b`, or else
        where the first one was.

        With a `drift`, such as 0.25, it stays as it is while no entry has moved by more than about
        that share since it was last computed. Carry the result on to the next step.
        """
        if self._refuses is not None:
            raise ValueError(
                f"`update` needs `{self._refuses}(A, updatable=True)`, which plans it on the host; "
                "this preconditioner was built without."
            )
        matrix = self._matrix_of(A, b)
        if matrix.shape != self.shape:
            raise ValueError(
                f"`A` must have the shape and pattern that `M` was built for, {self.shape}; got "
                f"{matrix.shape}."
            )
        with devices.on_mesh_of(matrix):
            is_due: Any = True
            if drift is not None:
                drift = checks.tolerance("drift", drift, np.float32)
                is_due = self._has_drifted(matrix, lax.stop_gradient(drift), **options)
                is_due = is_due is True or is_due | self._has_failed()
            if is_traced(is_due):
                is_due = devices.vary(is_due, devices.own_axes(matrix))
                return loops.cond(is_due, lambda: self._renewed(matrix, **options), lambda: self)
            return self._renewed(matrix, **options) if is_due else self

    def _matrix_of(self, A: Any, b: PyTree) -> Matrix:
        if self._linearisation is not None and is_function(A):
            return self._linearisation.matrix_of(A, b)
        return self._without_plan(A, self._example() if b is None else b)

    def _without_plan(self, A: Any, b: PyTree) -> Matrix:
        return square_matrix(A, b)

    def _takes_raveled(self, tree: Any) -> bool:
        leaves, n = jax.tree.leaves(tree), self.shape[0]
        if not all(hasattr(leaf, "dtype") for leaf in leaves):
            return False
        is_columns = hasattr(tree, "shape") and tree.ndim in (1, 2) and tree.shape[0] == n
        return not is_columns and flat.length(tree) == n

    def _renewed(self: _Self, matrix: Matrix, **options: Any) -> _Self:
        new = with_plan(self._updated(matrix, **options), self._linearisation)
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

    def _has_failed(self) -> Any:
        """Whether its last update met bad entries. Good ones may lie within `drift` of those."""
        return False

    @abc.abstractmethod
    def _updated(self, matrix: Matrix) -> Any: ...

    @abc.abstractmethod
    def _has_drifted(self, matrix: Matrix, drift: Any) -> Any:
        """A flag, which is traced only if an update would keep the tree structure."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OnPattern(Updatable):
    """It is planned for a pattern, and records the entries that it was last computed from."""

    _record: tuple[Array, ...] | None = dataclasses.field(default=None, kw_only=True)

    @abc.abstractmethod
    def _pattern(self) -> "KnownPattern | SplitPattern | NoPattern": ...

    def _without_plan(self, A: Any, b: PyTree) -> Matrix:
        """A function is coloured on the matrix's own pattern, if that can be read."""
        pattern = self._pattern()
        if not is_function(A) or not isinstance(pattern, KnownPattern):
            return square_matrix(A, b)
        return linearised(A, b, pattern.on_host())[0]

    def _renewed(self: _OnPattern, matrix: Matrix, **options: Any) -> _OnPattern:
        new = super()._renewed(matrix, **options)
        if self._record is None:  # an earlier release stored it
            return new
        entries = self._pattern().entries_of(matrix)[0]
        record = recorded(precision.cast(entries, self.dtype))
        return dataclasses.replace(new, _record=record)

    def _has_drifted(self, matrix: Matrix, drift: Any) -> Any:
        if self._record is None:
            return True
        entries, is_same = self._pattern().entries_of(matrix)
        return ~is_same | _entries_moved(self._record, self._pattern(), matrix, entries, drift)


@jax.jit
def _entries_moved(record: Any, pattern: Any, matrix: Matrix, entries: Array, drift: Any) -> Array:
    def flags(record: Any, pattern: Any, entries: Array, diagonal: Any, drift: Any) -> Array:
        return entries_moved(record, entries, pattern.spread(diagonal), drift)

    # Fused with the reduction, the gather would first be stored whole.
    diagonal = pattern.diagonal_of(matrix)
    return reductions.any_of(unfused(flags, record, pattern, entries, diagonal, drift))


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
                "`jaxcg.assembler` or `with_values`; got traced indices or another operator."
            )
        own, given = (self.indptr, self.indices), (matrix.indptr, matrix.indices)
        is_known = not is_traced((own, given))
        if matrix.nnz != len(self.indices) or is_known and not all(map(_equal, own, given)):
            raise ValueError(
                f"`A` must have the pattern that `M` was built for, with {len(self.indices):,} "
                f"stored entries, zeros included; got another, with {matrix.nnz:,}. Build a new "
                "`M` with `updatable=True`."
            )
        same = jnp.array(True) if is_known else _same(own, given)
        return matrix.values, same

    def on_host(self) -> Any:
        indices, indptr = map(programs.known_value, (self.indices, self.indptr))
        if is_traced((indices, indptr)):
            raise TypeError(
                "`A` must be a matrix, as `M` was built from one and has been passed into `jit`; "
                "got a function. Build `M` from the function, as in `auto(f, b, updatable=True)`."
            )
        arrays = np.ones(len(indices), bool), np.asarray(indices), np.asarray(indptr)
        return scipy.sparse.csr_array(arrays, (len(indptr) - 1,) * 2)

    def diagonal_of(self, matrix: Any) -> Array:
        return matrix.diagonal()

    def spread(self, diagonal: Array) -> Array:
        """For each entry, the diagonal one in its column."""
        return take(diagonal, self.indices)


@pytree_dataclass
class NoPattern:
    """`KnownPattern` for a dense matrix."""

    def entries_of(self, matrix: Matrix) -> tuple[Array, Array]:
        if isinstance(matrix, Dense):
            return devices.with_spec(matrix.entries), jnp.array(True)
        identity = jnp.eye(matrix.shape[0], dtype=precision.working_dtype(matrix.dtype))
        return matrix @ identity, jnp.array(True)

    def diagonal_of(self, matrix: Matrix) -> Array:
        return jnp.diagonal(self.entries_of(matrix)[0])

    def spread(self, diagonal: Array) -> Array:
        return diagonal[None]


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
        if not is_traced(same) and not same:
            raise ValueError(_OTHER_PATTERN)
        return matrix.sharded_values, same

    def diagonal_of(self, matrix: Any) -> Array:
        """For each entry, the diagonal one in its row."""

        def of_part(part: Any) -> Array:
            return take(part.diagonal(), jnp.minimum(part.rows, part.interior.rows - 1))

        return on_each(matrix.sharding, of_part, matrix._parts)

    def spread(self, diagonal: Array) -> Array:
        return diagonal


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
