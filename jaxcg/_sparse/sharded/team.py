"""Sparse algebra on the host, on matrices whose rows are split over processes.

A process holds one CSR matrix: the padded rows of its own parts, with the columns of the whole.
Only rows and entries at the borders travel, but every process receives them all. Without a
sharding there is one part, which is the whole.
"""

import functools
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.sharding import NamedSharding

from jaxcg._core import hosts
from jaxcg._core.pytrees import PyTree
from jaxcg._sparse.pattern import entry_rows
from jaxcg._sparse.sharded import padding


def holding(values: np.ndarray, like: Any) -> Any:
    return scipy.sparse.csr_array((values, like.indices, like.indptr), like.shape)


def with_rows(csr: Any, count: int) -> Any:
    """Cut short, or filled up with empty rows."""
    indptr = np.pad(csr.indptr[: count + 1], (0, max(count - csr.shape[0], 0)), "edge")
    arrays = csr.data[: indptr[-1]], csr.indices[: indptr[-1]], indptr
    return scipy.sparse.csr_array(arrays, (count, csr.shape[1]))


def compressed(csr: Any) -> tuple[Any, np.ndarray]:
    """Without its empty columns, since SciPy's work grows with their number; and the others."""
    if csr.shape[1] <= 4 * csr.nnz:
        used = np.zeros(csr.shape[1], bool)
        used[csr.indices] = True
        columns, indices = np.flatnonzero(used), (np.cumsum(used) - 1)[csr.indices]
    else:
        columns, indices = np.unique(csr.indices, return_inverse=True)
    arrays = csr.data, indices.astype(np.int32), csr.indptr.astype(np.int32)
    return scipy.sparse.csr_array(arrays, (csr.shape[0], len(columns))), columns


def expanded(csr: Any, columns: np.ndarray, width: int) -> Any:
    return scipy.sparse.csr_array(
        (csr.data, columns[csr.indices], csr.indptr), (csr.shape[0], width)
    )


class Team:
    """All processes must make the same calls."""

    def __init__(self, sharding: NamedSharding | None) -> None:
        self.sharding: Any = sharding
        self.count = 1 if sharding is None else hosts.part_count(sharding)
        self.parts = [0] if sharding is None else hosts.own_parts(sharding)
        self.joined = functools.partial(hosts.joined, sharding=sharding)

    def total(self, count: Any) -> int:
        return int(self.joined(np.array([count], np.int64)).sum())

    def largest(self, count: Any) -> int:
        return int(self.joined(np.array([count], np.int64)).max())

    def each(self, own: Any) -> int:
        """The rows of one part."""
        return own.shape[0] // len(self.parts)

    def numbers(self, each: int) -> np.ndarray:
        """Those that its own rows have in the whole."""
        return (np.array(self.parts)[:, None] * each + np.arange(each)).ravel()

    def local(self, numbers: np.ndarray, each: int) -> np.ndarray:
        """Their places among its own rows, or −1."""
        if len(self.parts) == self.count:
            return numbers
        places = np.full(self.count, -1)
        places[self.parts] = np.arange(len(self.parts))
        place = places[numbers // each]
        return np.where(place < 0, -1, place * each + numbers % each)

    def blocks(self, own: Any) -> dict[int, Any]:
        each = self.each(own)
        if len(self.parts) == 1:
            return {self.parts[0]: own}
        return {k: own[i * each : (i + 1) * each] for i, k in enumerate(self.parts)}

    def capacity(self, own: Any) -> int:
        """The entries that each part has room for."""
        most = np.diff(own.indptr[:: self.each(own)]).max()
        return int(most if self.sharding is None else max(self.largest(most), 1))

    def diagonal(self, own: Any) -> np.ndarray:
        if len(self.parts) == self.count:
            return own.diagonal()
        diagonal, rows = np.zeros(own.shape[0], own.dtype), entry_rows(own)
        is_own = self.numbers(self.each(own))[rows] == own.indices
        diagonal[rows[is_own]] = own.data[is_own]
        return diagonal

    def on_devices(self, own: dict[int, PyTree]) -> PyTree:
        """With a first axis over the parts. Without a sharding the one part stays on the host."""
        if self.sharding is None:
            return own[0]
        with jax.ensure_compile_time_eval():
            return hosts.assemble(padding.stacked(own), self.sharding)

    def vector(self, own: np.ndarray) -> Any:
        """Split by rows, or left on the host likewise."""
        if self.sharding is None:
            return own
        with jax.ensure_compile_time_eval():
            return hosts.assemble(self.blocks(own), self.sharding)

    def everywhere(self, tree: PyTree) -> PyTree:
        """With what is not yet split whole on every device."""

        def place(leaf: Any) -> Any:
            if isinstance(getattr(leaf, "sharding", None), NamedSharding):
                return leaf
            leaf, sharding = np.asarray(leaf), NamedSharding(self.sharding.mesh, jax.P())
            return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

        with jax.ensure_compile_time_eval():
            return jax.device_put(tree) if self.sharding is None else jax.tree.map(place, tree)

    def delivered(self, each: int, rows: np.ndarray, *data: np.ndarray) -> list[np.ndarray]:
        """Entries brought to the owners of their rows: the local rows, and their data."""
        if len(self.parts) == self.count:
            return [rows, *data]
        stays = self.local(rows, each) >= 0
        rows, *rest = (np.concatenate([v[stays], self.joined(v[~stays])]) for v in (rows, *data))
        rows = self.local(rows, each)
        return [v[rows >= 0] for v in (rows, *rest)]

    def rows(self, own: Any, wanted: np.ndarray) -> Any:
        """The rows with these sorted numbers, whoever holds them."""
        each = self.each(own)
        places = self.local(wanted, each)
        if len(self.parts) == self.count:
            return own[places]
        asked = np.unique(self.joined(wanted[places < 0].astype(np.int64)))
        asked = asked[self.local(asked, each) >= 0]
        given = own[self.local(asked, each)]
        arrays = (
            asked,
            np.diff(given.indptr).astype(np.int64),
            given.indices.astype(np.int64),
            given.data,
        )
        numbers, lengths, columns, values = map(self.joined, arrays)
        indptr = np.concatenate([[0], lengths.cumsum()])
        others = scipy.sparse.csr_array((values, columns, indptr), (len(numbers), own.shape[1]))
        order = np.argsort(numbers)
        places[places < 0] = (
            own.shape[0] + order[np.searchsorted(numbers[order], wanted[places < 0])]
        )
        return scipy.sparse.vstack([own, others], format="csr")[places]

    def times(self, left: Any, right: Any) -> Any:
        if self.sharding is None:
            return left @ right
        left, wanted = compressed(left)
        fetched, columns = compressed(self.rows(right, wanted))
        product = left @ fetched
        product.sort_indices()
        return expanded(product, columns, right.shape[1])

    def times_vector(self, own: Any, v: np.ndarray) -> np.ndarray:
        if len(self.parts) == self.count:
            return own @ v
        return self.times(own, scipy.sparse.csr_array(v[:, None])).sum(axis=1)

    def transposed(self, own: Any) -> Any:
        """Stored zeros stay."""
        if len(self.parts) == self.count:
            return own.T.tocsr()
        each, entries = self.each(own), own.tocoo()
        width = own.shape[1] // self.count
        rows, columns, values = self.delivered(
            width, entries.col.astype(np.int64), self.numbers(each)[entries.row], entries.data
        )
        shape = len(self.parts) * width, self.count * each
        return scipy.sparse.coo_array((values, (rows, columns)), shape).tocsr()
