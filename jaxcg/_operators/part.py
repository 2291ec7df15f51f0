"""One device's rows of a sharded sparse matrix.

Entries in the device's own columns get an ordinary layout. The others multiply ghosts, which are
fetched from their owners meanwhile. All devices run one program, so all parts get the same shapes.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding

from jaxcg._core import hosts, trees
from jaxcg._core.trees import pytree_dataclass, static
from jaxcg._operators import banded, grouped
from jaxcg._operators.pattern import Pattern
from jaxcg._operators.scattered import Scattered

Route = tuple[tuple[int, int], ...]  # (owner, reader) pairs


@pytree_dataclass
class Part:
    """`rows`, `columns` and `slots` have one entry for each stored one, and then padding.

    They serve set-up alone. A row out of range marks padding, and a column out of range a ghost.
    """

    interior: banded.Banded | grouped.Grouped
    boundary: Scattered | None
    sent: tuple[Array, ...]  # along each route
    rows: Array
    columns: Array
    slots: Array
    real_rows: Array  # the rest pad the matrix with the identity
    routes: tuple[Route, ...] = static()

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self.interior)[0].dtype

    def is_padding(self) -> Array:
        return jnp.arange(self.interior.rows, dtype=np.int32) >= self.real_rows

    def multiply(self, v: Array, axis: Any) -> Array:
        product = self.interior.multiply(v) + jnp.where(self.is_padding(), v, 0)
        if self.boundary is None:
            return product
        exchanges = zip(self.sent, self.routes, strict=True)
        ghosts = [lax.ppermute(grouped.take(v, sent), axis, route) for sent, route in exchanges]
        return self.boundary.add_product(product, jnp.concatenate(ghosts))

    def values(self) -> Array:
        layouts = [self.interior] + [self.boundary] * (self.boundary is not None)
        slots = jnp.concatenate([layout.slots() for layout in layouts])  # type: ignore[union-attr]
        return grouped.take(jnp.pad(slots, (0, 1)), self.slots)

    def holding(self, values: Any, numerics: Any = jnp) -> "Part":
        inner = self.interior.slot_count
        count = inner + (self.boundary.slot_count if self.boundary else 0)
        # One slot more takes the padding.
        slots = numerics.zeros(count + 1, values.dtype)
        if numerics is np:
            slots[self.slots] = values
        else:
            slots = slots.at[self.slots].set(values, mode="promise_in_bounds")
        interior = self.interior.holding(self.interior.split(slots[:inner]))
        boundary = self.boundary and self.boundary.holding((slots[inner:count],))
        return dataclasses.replace(self, interior=interior, boundary=boundary)

    def _coordinates(self) -> tuple[Array, Array, Array]:
        """The rows, columns and values of the diagonal block, with its padding."""
        size, values = self.interior.rows, self.values()
        diagonal, own = jnp.arange(size, dtype=np.int32), self.columns < size
        return (
            jnp.concatenate([self.rows, diagonal]),
            jnp.concatenate([jnp.where(own, self.columns, 0), diagonal]),
            jnp.concatenate(
                [jnp.where(own, values, 0), trees.cast(self.is_padding(), values.dtype)]
            ),
        )


class _Rows(NamedTuple):
    """A part's entries on the host."""

    real_rows: int
    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray  # in the whole matrix
    is_own: np.ndarray
    interior: Pattern


def _classified(csr: Any, part: int, size: int) -> _Rows:
    rows = Pattern(csr.shape, csr.indptr, csr.indices).rows()
    is_own = csr.indices // size == part
    indptr = np.concatenate([[0], np.bincount(rows[is_own], minlength=size).cumsum()])
    interior = Pattern((size, size), indptr, csr.indices[is_own] - np.int64(part * size))
    return _Rows(csr.shape[0], csr.data, rows, csr.indices, is_own, interior)


def _padded(array: np.ndarray, length: int, fill: Any) -> np.ndarray:
    array = array if array.dtype.kind != "i" else array.astype(np.int32)
    return np.pad(array, (0, length - len(array)), constant_values=fill)


def _interiors(own: dict[int, _Rows], sharding: NamedSharding, size: int) -> dict[int, Any]:
    """Each part's empty layout and slots: the diagonals of all, or rows as long as the longest."""

    def from_all(measure: Any) -> list[np.ndarray]:
        return hosts.from_all({k: measure(rows.interior) for k, rows in own.items()}, sharding)

    offsets = np.unique(
        np.concatenate(from_all(lambda p: banded.offsets_of(p)[: banded.MAX_DIAGONALS + 1]))
    )
    histograms = from_all(lambda pattern: np.bincount(pattern.row_lengths()))
    nnz = max(int(counts @ np.arange(len(counts))) for counts in histograms)
    if banded.suits(offsets, size, nnz):
        return {k: banded.plan_for(rows.interior, offsets) for k, rows in own.items()}
    envelope = np.zeros(size, np.int64)
    for counts in histograms:
        envelope = np.maximum(envelope, np.repeat(np.arange(len(counts)), counts))
    plans = {}
    for k, rows in own.items():
        room = np.empty(size, np.int64)
        room[np.argsort(rows.interior.row_lengths(), kind="stable")] = envelope
        plans[k] = grouped.plan(rows.interior, room)
    return plans


class _Exchange(NamedTuple):
    """What each device sends to the one a fixed distance after it, around the ring."""

    distance: int
    wanted: list[np.ndarray]  # by reader, as the owner numbers them

    @property
    def width(self) -> int:
        return max(map(len, self.wanted))

    def route(self) -> Route:
        count = len(self.wanted)
        return tuple(((k - self.distance) % count, k) for k in range(count) if len(self.wanted[k]))


def _exchanges(ghosts: list[np.ndarray], size: int) -> list[_Exchange]:
    distances = [(reader - columns // size) % len(ghosts) for reader, columns in enumerate(ghosts)]
    return [
        _Exchange(
            distance, [g[d == distance] % size for g, d in zip(ghosts, distances, strict=True)]
        )
        for distance in np.unique(np.concatenate(distances)).tolist()
    ]


def _ghost_places(columns: np.ndarray, part: int, size: int, exchanges: list[_Exchange]) -> Any:
    """Where each column's value lies among those that the part receives."""
    places, start = np.zeros(len(columns), np.int64), 0
    for exchange in exchanges:
        chosen = (part - columns // size) % len(exchange.wanted) == exchange.distance
        places[chosen] = start + np.searchsorted(exchange.wanted[part], columns[chosen] % size)
        start += exchange.width
    return places


def plan(
    blocks: dict[int, Any], sharding: NamedSharding, size: int
) -> tuple[dict[int, Part], tuple[int, ...]]:
    """This process's parts, from canonical CSR blocks of up to `size` rows; and each part's nnz."""
    own = {k: _classified(csr, k, size) for k, csr in blocks.items()}
    counts = {k: np.array([len(rows.values), (~rows.is_own).sum()]) for k, rows in own.items()}
    nnz, outside = np.array(hosts.from_all(counts, sharding)).T
    ghosts = {k: np.unique(rows.columns[~rows.is_own]) for k, rows in own.items()}
    exchanges, parts = _exchanges(hosts.from_all(ghosts, sharding), size), {}
    for k, (interior, interior_slots) in _interiors(own, sharding, size).items():
        entries, far, boundary = own[k], ~own[k].is_own, None
        if exchanges:
            places = _ghost_places(entries.columns[far], k, size, exchanges)
            indices: Any = (
                _padded(entries.rows[far], outside.max(), size),
                _padded(places, outside.max(), 0),
            )
            boundary = Scattered(indices[0], indices[0], indices[1], size)
        slots = np.empty(len(far), np.int64)
        slots[~far], slots[far] = interior_slots, interior.slot_count + np.arange(far.sum())
        sent: Any = tuple(
            _padded(e.wanted[(k + e.distance) % len(nnz)], e.width, 0) for e in exchanges
        )
        capacity = max(nnz.max(), 1)
        stored: Any = (
            _padded(entries.rows, capacity, size),
            _padded(np.where(far, size, entries.columns - np.int64(k * size)), capacity, size),
            _padded(slots, capacity, interior.slot_count + outside.max()),
            np.int32(entries.real_rows),
        )
        routes = tuple(exchange.route() for exchange in exchanges)
        part = Part(interior, boundary, sent, *stored, routes=routes)  # type: ignore[misc]
        parts[k] = part.holding(_padded(entries.values, capacity, 0), np)
    return parts, tuple(nnz.tolist())
