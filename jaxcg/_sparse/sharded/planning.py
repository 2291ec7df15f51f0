"""Cuts a matrix into parts on the host. All devices run one program, so the parts share shapes."""

from typing import Any, NamedTuple

import numpy as np
from jax.sharding import NamedSharding

from jaxcg._core import hosts
from jaxcg._sparse.layouts import banded, grouping
from jaxcg._sparse.layouts.scattered import Scattered
from jaxcg._sparse.pattern import Pattern
from jaxcg._sparse.sharded.device_rows import Part, Route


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


def _padded(indices: np.ndarray, length: int, fill: int) -> Any:
    return np.pad(indices.astype(np.int32), (0, length - len(indices)), constant_values=fill)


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
        plans[k] = grouping.plan(rows.interior, room)
    return plans


class _Exchange(NamedTuple):
    """What each device sends to the one a fixed distance after it, around the ring."""

    distance: int
    wanted: list[np.ndarray]  # by reader, as the owner numbers them
    places: list[int]  # of the parts on the mesh

    @property
    def width(self) -> int:
        return max(map(len, self.wanted))

    def sent_by(self, owner: int) -> np.ndarray:
        return self.wanted[(owner + self.distance) % len(self.wanted)]

    def route(self) -> Route:
        readers = (k for k, wanted in enumerate(self.wanted) if len(wanted))
        return tuple((self.places[k - self.distance], self.places[k]) for k in readers)


def _exchanges(ghosts: list[np.ndarray], size: int, places: list[int]) -> list[_Exchange]:
    distances = [(reader - columns // size) % len(ghosts) for reader, columns in enumerate(ghosts)]

    def exchange(distance: int) -> _Exchange:
        wanted = [g[d == distance] % size for g, d in zip(ghosts, distances, strict=True)]
        return _Exchange(distance, wanted, places)

    return [exchange(distance) for distance in np.unique(np.concatenate(distances)).tolist()]


def _ghost_places(columns: np.ndarray, part: int, size: int, exchanges: list[_Exchange]) -> Any:
    """Where each column's value lies among those that the part receives."""
    places, start = np.zeros(len(columns), np.int64), 0
    for exchange in exchanges:
        chosen = (part - columns // size) % len(exchange.wanted) == exchange.distance
        places[chosen] = start + np.searchsorted(exchange.wanted[part], columns[chosen] % size)
        start += exchange.width
    return places


def _part(
    k: int, entries: _Rows, layout: Any, exchanges: list[_Exchange], capacity: int, outside: int
) -> Part:
    """Part k, with room for `capacity` entries, of which `outside` may multiply ghosts."""
    (interior, interior_slots), far, boundary = layout, ~entries.is_own, None
    size = interior.rows
    if exchanges:
        places = _ghost_places(entries.columns[far], k, size, exchanges)
        rows = _padded(entries.rows[far], outside, size)
        boundary = Scattered(rows, rows, _padded(places, outside, 0), size)
    slots = np.empty(len(far), np.int64)
    slots[~far], slots[far] = interior_slots, interior.slot_count + np.arange(far.sum())
    real_rows: Any = np.int32(entries.real_rows)
    part = Part(
        interior,
        boundary,
        sent=tuple(_padded(each.sent_by(k), each.width, 0) for each in exchanges),
        rows=_padded(entries.rows, capacity, size),
        columns=_padded(np.where(far, size, entries.columns - np.int64(k * size)), capacity, size),
        slots=_padded(slots, capacity, interior.slot_count + outside),
        real_rows=real_rows,
        routes=tuple(exchange.route() for exchange in exchanges),
    )
    stored = np.zeros(part.slot_count, entries.values.dtype)
    stored[slots] = entries.values
    return part.holding(stored)


def plan(
    blocks: dict[int, Any], sharding: NamedSharding, size: int
) -> tuple[dict[int, Part], tuple[int, ...]]:
    """This process's parts, from canonical CSR blocks of up to `size` rows; and each part's nnz."""
    own = {k: _classified(csr, k, size) for k, csr in blocks.items()}
    counts = {k: np.array([len(rows.values), (~rows.is_own).sum()]) for k, rows in own.items()}
    nnz, outside = np.array(hosts.from_all(counts, sharding)).T.tolist()
    ghosts = {k: np.unique(rows.columns[~rows.is_own]) for k, rows in own.items()}
    exchanges = _exchanges(hosts.from_all(ghosts, sharding), size, hosts.places(sharding))
    parts = {
        k: _part(k, own[k], layout, exchanges, max(*nnz, 1), max(outside))
        for k, layout in _interiors(own, sharding, size).items()
    }
    return parts, tuple(nnz)
