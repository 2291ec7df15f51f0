"""Cuts a matrix into parts on the host. All devices run one program, so the parts share shapes."""

from typing import Any, NamedTuple

import numpy as np
from jax.sharding import NamedSharding

from jaxcg._core import hosts
from jaxcg._sparse.layouts import banded, grouping
from jaxcg._sparse.layouts.scattered import Scattered
from jaxcg._sparse.pattern import Pattern
from jaxcg._sparse.sharded.device_rows import Part
from jaxcg._sparse.sharded.halo import Halos, filled_up


class _Rows(NamedTuple):
    """A part's entries on the host."""

    real_rows: int
    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray  # in the whole matrix
    is_own: np.ndarray
    interior: Pattern


def _classified(csr: Any, part: int, size: int, width: int) -> _Rows:
    rows = Pattern(csr.shape, csr.indptr, csr.indices).rows()
    is_own = csr.indices // width == part
    indptr = np.concatenate([[0], np.bincount(rows[is_own], minlength=size).cumsum()])
    interior = Pattern((size, width), indptr, csr.indices[is_own] - np.int64(part * width))
    return _Rows(csr.shape[0], csr.data, rows, csr.indices, is_own, interior)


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


def _part(k: int, entries: _Rows, layout: Any, halos: Halos, capacity: int, outside: int) -> Part:
    """Part k, with room for `capacity` entries, of which `outside` may multiply ghosts."""
    (interior, interior_slots), far, boundary = layout, ~entries.is_own, None
    size, width = entries.interior.shape
    if outside:
        places = halos.places(k, entries.columns[far])
        rows = filled_up(entries.rows[far], outside, size)
        boundary = Scattered(rows, rows, filled_up(places, outside, 0), size)
    slots = np.empty(len(far), np.int64)
    slots[~far], slots[far] = interior_slots, interior.slot_count + np.arange(far.sum())
    real_rows: Any = np.int32(entries.real_rows)
    part = Part(
        interior,
        boundary,
        sent=halos.sent(k),
        rows=filled_up(entries.rows, capacity, size),
        columns=filled_up(
            np.where(far, width, entries.columns - np.int64(k * width)), capacity, width
        ),
        slots=filled_up(slots, capacity, interior.slot_count + outside),
        real_rows=real_rows,
        routes=halos.routes,
    )
    stored = np.zeros(part.slot_count, entries.values.dtype)
    stored[slots] = entries.values
    return part.holding(stored)


def plan(
    blocks: dict[int, Any], sharding: NamedSharding, size: int, width: int
) -> tuple[dict[int, Part], tuple[int, ...]]:
    """This process's parts, from canonical CSR blocks of up to `size` rows; and each part's nnz.

    Each part owns `width` columns. Rows that a block lacks are filled up with the identity.
    """
    own = {k: _classified(csr, k, size, width) for k, csr in blocks.items()}
    counts = {k: np.array([len(rows.values), (~rows.is_own).sum()]) for k, rows in own.items()}
    nnz, outside = np.array(hosts.from_all(counts, sharding)).T.tolist()
    halos = Halos({k: rows.columns[~rows.is_own] for k, rows in own.items()}, width, sharding)
    parts = {
        k: _part(k, own[k], layout, halos, max(*nnz, 1), max(outside))
        for k, layout in _interiors(own, sharding, size).items()
    }
    return parts, tuple(nnz)
