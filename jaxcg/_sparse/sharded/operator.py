"""A sparse matrix whose rows are split over devices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxcg._core import casts, checks, hosts, precision, programs
from jaxcg._core.matrix import Matrix
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass, static
from jaxcg._sparse.layouts.grouped import Grouped
from jaxcg._sparse.pattern import canonical_csr
from jaxcg._sparse.sharded import planning
from jaxcg._sparse.sharded.device_rows import Part
from jaxcg._sparse.sharded.padding import (
    RowSharded,
    by_device,
    padded,
    rounded_up,
    stacked,
    trimmed,
    unstacked,
    whole,
)
from jaxcg._sparse.sharded.team import Team, with_rows


@pytree_dataclass
class ShardedSparseOperator(RowSharded):
    """A sparse matrix split by rows, as a pytree. Make one with `jaxcg.sparse`.

    Attributes:
        shape, dtype: As for an array.
        sharding: That of its rows, and of the vectors that it returns.
        padded_size: The length of a vector as the devices hold it.
    """

    _parts: Part  # with a first axis over the devices
    sharding: NamedSharding = static()
    _size: int = static()
    _counts: tuple[int, ...] = static()  # of each part's entries
    _width: int | None = static(default=None)  # None if it is square

    @property
    def shape(self) -> tuple[int, int]:
        return self._size, self._size if self._width is None else self._width

    def _padded(self) -> "ShardedSparseOperator":
        width = self._width and rounded_up(self._width, self.sharding)
        return dataclasses.replace(self, _size=self.padded_size, _width=width)

    def padded(self) -> "ShardedSparseOperator":
        """The matrix as the devices hold it, whose products are padded and stay split."""
        return self._padded()

    @property
    def dtype(self) -> np.dtype:
        return self._parts.dtype

    @property
    def nnz(self) -> int:
        """The number of stored entries."""
        return sum(self._counts)

    @property
    def _rows_each(self) -> int:
        return self._parts.interior.rows

    def _each(self, function: Callable[..., PyTree], *split: Array) -> PyTree:
        def local(part: Part, *shares: Array) -> PyTree:
            return function(unstacked(part), *shares)

        return by_device(self.sharding, local, self._parts, *split)

    @jax.jit
    def _multiply_padded(self, v: Array) -> Array:
        def multiply(part: Part, v: Array) -> Array:
            product = functools.partial(part.multiply, axis=hosts.axes_in_mesh_order(self.sharding))
            return product(v) if v.ndim == 1 else jax.vmap(product, 1, 1)(v)

        return self._each(multiply, v)

    def _without_padding(self, v: Array) -> Array:
        return self._each(
            lambda part, v: jax.vmap(jnp.where, (0, None, 0))(part.is_padding(), 0, v), v
        )

    @jax.jit
    def diagonal(self) -> Array:
        """The main diagonal of a square matrix."""
        if self._width is not None:
            raise ValueError(f"`diagonal` needs a split matrix to be square; got {self.shape}.")
        return trimmed(self._each(Part.diagonal), self._size, self.sharding)

    @property
    def T(self) -> RowSharded:
        """The transpose, not conjugated, and split by its own rows.

        If anything is traced it is a view, which has only `@`, `shape` and `T`.
        """
        if is_traced(self):
            return TransposedView(self, self.sharding)
        if "_transpose" not in vars(self):
            team, shape = Team(self.sharding), self.shape[::-1]
            blocks = team.blocks(team.transposed(self._own_rows()))
            vars(self)["_transpose"] = from_blocks(blocks, shape, self.sharding)
        return vars(self)["_transpose"]

    def _transposed(self) -> Matrix | None:
        gathers = isinstance(self._parts.interior, Grouped) and not is_traced(self)
        return self.T if gathers and self._width is not None else None

    @property
    def sharded_values(self) -> Array:
        """Row d holds device d's entries in canonical CSR order, and then zeros."""
        return self._sharded_values()

    @jax.jit
    def _sharded_values(self) -> Array:
        return self._each(lambda part: part.values()[None])

    @property
    def values(self) -> Array:
        """The stored entries in canonical CSR order, whole on every device."""
        return self._values()

    @jax.jit
    def _values(self) -> Array:
        gathered = whole(self.sharded_values, self.sharding)
        return jnp.concatenate([gathered[k, :count] for k, count in enumerate(self._counts)])

    def with_values(self, values: Any) -> "ShardedSparseOperator":
        """The matrix with this pattern and other entries, which may be traced and differentiated.

        Args:
            values: Shaped like `values` or, so that no device holds all, like `sharded_values`.
        """
        values = checks.array("values", checks.listed_numbers_as_array(values))
        if values.shape not in ((self.nnz,), self._parts.slots.shape):
            raise ValueError(
                f"`values` must have shape ({self.nnz},) or, like `sharded_values`, "
                f"{self._parts.slots.shape}; got {values.shape}."
            )
        interior, boundary = self._fill(precision.cast(values, checks.floating(values.dtype)))
        filled = dataclasses.replace(self._parts, interior=interior, boundary=boundary)
        return dataclasses.replace(self, _parts=filled)

    def astype(self, dtype: Any) -> "ShardedSparseOperator":
        """A copy with entries of another dtype."""
        return self.with_values(self.sharded_values.astype(dtype))

    @jax.jit
    def _fill(self, values: Array) -> Any:
        if values.ndim == 1:
            capacity, starts = self._parts.slots.shape[1], np.cumsum((0, *self._counts[:-1]))
            values = jnp.pad(whole(values, self.sharding), (0, capacity))
            values = jnp.stack([values[start : start + capacity] for start in starts])

        def fill(part: Part, values: Array) -> Any:
            slots = jnp.zeros(part.slot_count, values.dtype)
            part = part.holding(slots.at[part.slots].set(values[0], mode="promise_in_bounds"))
            return stacked((part.interior, part.boundary))

        return self._each(fill, values)

    def pad(self, v: Any) -> Array:
        """A vector, or columns, split like the rows and filled up with zeros to `padded_size`.

        Args:
            v: An array, or a function from a slice of rows to their entries. The function is
                called only for the rows of this process.
        """
        if not callable(v):
            v = checks.array("v", checks.listed_numbers_as_array(v))
            if v.shape[:1] != (self._size,):
                raise ValueError(f"`v` must have {self._size} rows; got shape {v.shape}.")
            return padded(v, self.padded_size, self.sharding)
        length, pieces = self._rows_each, {}
        for k, rows in _own_rows(self._size, self.sharding).items():
            piece = casts.narrowed("v", np.asarray(v(rows)))
            if piece.shape[:1] != (rows.stop - rows.start,):
                raise ValueError(f"`v` must return a row for each of {rows}; got {piece.shape}.")
            pieces[k] = np.pad(piece, [(0, length - len(piece))] + [(0, 0)] * (piece.ndim - 1))
        return hosts.assemble(pieces, self.sharding)

    @jax.jit
    def _coordinates(self) -> tuple[Array, Array, Array]:
        return self._each(Part._coordinates)

    @jax.jit
    def _column_owners(self) -> Array:
        count, axis = hosts.part_count(self.sharding), hosts.axes_in_mesh_order(self.sharding)
        width = -(-self.shape[1] // count)
        return self._each(
            lambda part, k: part.column_owners(width, k[0], axis)[None], lax.iota(np.int32, count)
        )

    def _own_rows(self) -> Any:
        """This process's rows as `Team` holds them, with zeros for their padding."""
        width = rounded_up(self.shape[1], self.sharding)
        with programs.outside_traces():
            arrays = self.sharded_values, self._parts.rows, self._column_owners()
            values, rows, owners = (hosts.own_pieces(v, self.sharding) for v in arrays)
        blocks = []
        for k in sorted(rows):
            data, row, owner = (v[k][0, : self._counts[k]] for v in (values, rows, owners))
            columns = owner[:, 0] * (width // len(self._counts)) + owner[:, 1]
            indptr = np.searchsorted(row, np.arange(self._rows_each + 1))
            data = data.astype(precision.working_dtype(data.dtype))
            blocks.append(scipy.sparse.csr_array((data, columns, indptr), (self._rows_each, width)))
        return scipy.sparse.vstack(blocks, format="csr")

    def _diagonal_blocks(self) -> dict[int, Any]:
        """This process's square blocks, with their padding, as SciPy arrays."""
        size = self._rows_each
        rows, columns, values = (hosts.own_pieces(a, self.sharding) for a in self._coordinates())
        blocks = {}
        for k in rows:
            kept = (rows[k] < size) & (values[k] != 0)
            entries = values[k][kept], (rows[k][kept], columns[k][kept])
            blocks[k] = scipy.sparse.csr_array(entries, (size, size))
        return blocks

    def __repr__(self) -> str:
        received = sum(getattr(sent, "shape", (0,))[-1] for sent in self._parts.sent)
        return (
            f"ShardedSparseOperator(shape={self.shape}, nnz={self.nnz}, parts={len(self._counts)}, "
            f"layout={self._parts.interior.name!r}, exchanged={received})"
        )


@pytree_dataclass
class TransposedView(RowSharded):
    """JAX derives its product, whose exchanges run backwards."""

    T: ShardedSparseOperator
    sharding: NamedSharding = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.T.shape[::-1]

    @property
    def dtype(self) -> np.dtype:
        return self.T.dtype

    def _padded(self) -> "TransposedView":
        return TransposedView(self.T._padded(), self.sharding)

    def _multiply_padded(self, v: Array) -> Array:
        like = padded(
            jnp.zeros((self.padded_size, *v.shape[1:]), v.dtype), self.padded_size, self.sharding
        )
        return jax.linear_transpose(self.T._multiply_padded, like)(v)[0]


def _own_rows(size: int, sharding: NamedSharding) -> dict[int, slice]:
    length = -(-size // hosts.part_count(sharding))
    starts = {k: min(k * length, size) for k in hosts.own_parts(sharding)}
    return {k: slice(start, min(start + length, size)) for k, start in starts.items()}


def from_blocks(
    blocks: dict[int, Any], shape: tuple[int, int], sharding: NamedSharding
) -> ShardedSparseOperator:
    """From this process's blocks of rows, in canonical CSR form, with or without their padding."""
    count, width = hosts.part_count(sharding), None if shape[0] == shape[1] else shape[1]
    each, blocks = -(-shape[0] // count), dict(blocks)
    for k, rows in _own_rows(shape[0], sharding).items():
        # The rows that a block lacks become the identity's.
        blocks[k] = with_rows(blocks[k], each if width else rows.stop - rows.start)
    own, counts = planning.plan(blocks, sharding, each, -(-shape[1] // count))
    with jax.ensure_compile_time_eval():
        parts = hosts.assemble(stacked(own), sharding)
    return ShardedSparseOperator(parts, sharding, shape[0], counts, width)


def block_diagonal(blocks: dict[int, Any], sharding: NamedSharding) -> ShardedSparseOperator:
    """From this process's square CSR blocks, which all have one size."""
    length = next(iter(blocks.values())).shape[0]
    size = length * hosts.part_count(sharding)
    shifted = {
        k: scipy.sparse.csr_array((B.data, B.indices + k * length, B.indptr), (length, size))
        for k, B in blocks.items()
    }
    return from_blocks(shifted, (size, size), sharding)


def checked_sharding(sharding: Any) -> NamedSharding:
    spec = tuple(sharding.spec) if isinstance(sharding, NamedSharding) else ()
    if not spec or not spec[0] or any(spec[1:]) or not isinstance(sharding.mesh, jax.sharding.Mesh):
        raise TypeError(
            "`sharding` must split the rows alone, as `jax.NamedSharding(mesh, jax.P('x'))` does; "
            f"got {sharding!r}."
        )
    if len({axis in sharding.mesh.explicit_axes for axis in jax.tree.leaves(spec)}) > 1:
        raise TypeError(f"`sharding` must not mix explicit and automatic axes; got {sharding!r}.")
    return NamedSharding(sharding.mesh, PartitionSpec(spec[0]))


def from_rows(A: Callable[[slice], Any], shape: Any, sharding: Any) -> ShardedSparseOperator:
    sharding = checked_sharding(sharding)
    if not (isinstance(shape, tuple) and len(shape) == 2 and all(0 < n < 2**31 for n in shape)):
        raise ValueError(
            f"A sharded matrix needs a `shape` of two integers between 1 and 2³¹; got {shape}."
        )
    blocks = {}
    for k, rows in _own_rows(shape[0], sharding).items():
        block, expected = A(rows), (rows.stop - rows.start, shape[1])
        if not scipy.sparse.issparse(block) or block.shape != expected:
            raise ValueError(
                f"`A` must return a SciPy sparse matrix of shape {expected} for {rows}; got "
                f"{type(block).__name__} of shape {np.shape(block)}."
            )
        blocks[k] = canonical_csr(block)
    return from_blocks(blocks, shape, sharding)
