"""A sparse matrix whose rows are split over devices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxcg._core import casts, checks, hosts, trees
from jaxcg._core.trees import PyTree, pytree_dataclass, static
from jaxcg._sparse.layouts.scattered import diagonal_from
from jaxcg._sparse.pattern import canonical_csr
from jaxcg._sparse.sharded import planning
from jaxcg._sparse.sharded.device_rows import Part
from jaxcg._sparse.sharded.padding import RowSharded, by_device, padded, placed, trimmed


def _unstacked(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], tree)


def _stacked(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[None], tree)


@pytree_dataclass
class ShardedSparseOperator(RowSharded):
    """A square sparse matrix split by rows, as a pytree. Make one with `jaxcg.sparse`.

    Attributes:
        shape, dtype: As for an array.
        sharding: That of its rows, and of the vectors that it returns.
        padded_size: The length of a vector as the devices hold it.
    """

    _parts: Part  # with a first axis over the devices
    sharding: NamedSharding = static()
    _size: int = static()
    _counts: tuple[int, ...] = static()  # of each part's entries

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
            return function(_unstacked(part), *shares)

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
        """The main diagonal."""
        whole = self._each(lambda part: diagonal_from(self._rows_each, *part._coordinates()))
        return trimmed(whole, self._size, self.sharding)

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
        whole = placed(self.sharded_values, NamedSharding(self.sharding.mesh, PartitionSpec()))
        return jnp.concatenate([whole[k, :count] for k, count in enumerate(self._counts)])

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
        interior, boundary = self._fill(trees.cast(values, checks.floating(values.dtype)))
        filled = dataclasses.replace(self._parts, interior=interior, boundary=boundary)
        return dataclasses.replace(self, _parts=filled)

    def astype(self, dtype: Any) -> "ShardedSparseOperator":
        """A copy with entries of another dtype."""
        return self.with_values(self.sharded_values.astype(dtype))

    @jax.jit
    def _fill(self, values: Array) -> Any:
        if values.ndim == 1:
            capacity, starts = self._parts.slots.shape[1], np.cumsum((0, *self._counts[:-1]))
            values = placed(values, NamedSharding(self.sharding.mesh, PartitionSpec()))
            values = jnp.pad(values, (0, capacity))
            values = jnp.stack([values[start : start + capacity] for start in starts])

        def fill(part: Part, values: Array) -> Any:
            slots = jnp.zeros(part.slot_count, values.dtype)
            part = part.holding(slots.at[part.slots].set(values[0], mode="promise_in_bounds"))
            return _stacked((part.interior, part.boundary))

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


def _own_rows(size: int, sharding: NamedSharding) -> dict[int, slice]:
    length = -(-size // hosts.part_count(sharding))
    starts = {k: min(k * length, size) for k in hosts.own_parts(sharding)}
    return {k: slice(start, min(start + length, size)) for k, start in starts.items()}


def _from_blocks(
    blocks: dict[int, Any], size: int, sharding: NamedSharding
) -> ShardedSparseOperator:
    """From this process's blocks of rows, in canonical CSR form."""
    own, counts = planning.plan(blocks, sharding, -(-size // hosts.part_count(sharding)))
    with jax.ensure_compile_time_eval():
        return ShardedSparseOperator(
            hosts.assemble(_stacked(own), sharding), sharding, size, counts
        )


def block_diagonal(blocks: dict[int, Any], sharding: NamedSharding) -> ShardedSparseOperator:
    """From this process's square CSR blocks, which all have one size."""
    length = next(iter(blocks.values())).shape[0]
    size = length * hosts.part_count(sharding)
    shifted = {
        k: scipy.sparse.csr_array((B.data, B.indices + k * length, B.indptr), (length, size))
        for k, B in blocks.items()
    }
    return _from_blocks(shifted, size, sharding)


def _checked_sharding(sharding: Any) -> NamedSharding:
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
    sharding = _checked_sharding(sharding)
    if not (isinstance(shape, tuple) and len(shape) == 2 and 0 < shape[0] == shape[1] < 2**31):
        raise ValueError(
            f"A sharded matrix must be square, with a `shape` (n, n) for 0 < n < 2³¹; got {shape}."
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
    return _from_blocks(blocks, shape[0], sharding)
