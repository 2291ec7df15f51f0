"""Chooses the groups of the `grouped` layout for a pattern, on the host."""

import math
from typing import Any

import numpy as np

from jaxcg._sparse.layouts.grouped import FUSED_UP_TO, MOST_UNROLLED, Grouped
from jaxcg._sparse.pattern import Pattern, merge

_MAX_UNROLLED_IN_ALL = 200
_STRIP_HEIGHTS = (2, 3, 4, 5, 6, 8)
_MIN_STRIP_WIDTH = 20  # shorter strips spend their time on loop overhead
_SAMPLED_ROWS = 120 * 32  # a multiple of every strip height
# Costs, in units of one gathered product.
_STRIP_GATHER_COST, _STRIP_PRODUCT_COST = 0.9, 0.3
_REST_COST, _HEAD_WORTH = 2, 1.3  # of an entry beyond the head; of an entry put in order instead
_GROUP_COST = 1500
_GROUP_COST_SHARE = 0.04  # of the whole product; it bounds the groups, and so the compile time
# XLA runs each group of strips on one core, so large groups are cut into about this many parts.
_STRIP_PARTS, _MIN_SLOTS_PER_PART = 6, 50_000


def _strips(pattern: Pattern, height: int) -> tuple[Pattern, np.ndarray]:
    """The union of the columns in each strip, and each entry's place in that pattern."""
    if height == 1:
        return pattern, np.arange(pattern.nnz)
    shape = (-(-pattern.shape[0] // height), pattern.shape[1])
    return merge(shape, pattern.rows() // height, pattern.indices)


def _best_height(pattern: Pattern) -> int:
    """The cheapest strip height, judged on rows from the middle of the matrix."""
    rows = pattern.shape[0]
    if pattern.nnz == 0 or np.median(pattern.row_lengths()) < _MIN_STRIP_WIDTH:
        return 1
    start = max(rows // 2 // _SAMPLED_ROWS - 1, 0) * _SAMPLED_ROWS
    indptr = pattern.indptr[start : start + 2 * _SAMPLED_ROWS + 1]
    indices = pattern.indices[indptr[0] : indptr[-1]]
    sample = Pattern((len(indptr) - 1, pattern.shape[1]), indptr - indptr[0], indices)
    costs = {1: float(sample.nnz)}
    for height in _STRIP_HEIGHTS:
        per_column = _STRIP_GATHER_COST + _STRIP_PRODUCT_COST * height
        costs[height] = _strips(sample, height)[0].nnz * per_column
    return min(costs, key=costs.__getitem__)


def group_widths(lengths: np.ndarray, beside: int = 0) -> np.ndarray:
    """The widths that minimise padding plus a cost for each group, by dynamic programming.

    A group takes as long to compile whatever its size, so its cost grows with the work `beside` it.
    """
    counts = np.bincount(lengths)
    widths, counts = np.flatnonzero(counts), counts[counts > 0]
    before = np.concatenate([[0], np.cumsum(counts)])
    group_cost = max(_GROUP_COST, _GROUP_COST_SHARE * (lengths.sum() + beside))
    cost, first_of_group = np.zeros(len(widths) + 1), np.zeros(len(widths), int)
    for last, width in enumerate(widths):
        options = cost[: last + 1] + (before[last + 1] - before[: last + 1]) * width + group_cost
        first_of_group[last], cost[last + 1] = options.argmin(), options.min()
    chosen, last = [], len(widths) - 1
    while last >= 0:
        chosen.append(widths[last])
        last = first_of_group[last] - 1
    return np.array(chosen[::-1] or [0])


def _groups(lengths: np.ndarray, height: int, beside: int = 0) -> list[np.ndarray]:
    """The strips of each group."""
    widths = group_widths(lengths, beside)
    group_of_strip = np.searchsorted(widths, lengths)
    part_size = max(lengths.sum() / _STRIP_PARTS, _MIN_SLOTS_PER_PART / height)
    groups = []
    for group in range(len(widths)):
        members = np.flatnonzero(group_of_strip == group)
        parts = 1 if height == 1 else min(round(lengths[members].sum() / part_size), len(members))
        groups += np.array_split(members, max(parts, 1))
    return groups


def _head(lengths: np.ndarray) -> int:
    """The entries of each row to keep in the rows' own order, or 0 if that pads too much."""
    longer = len(lengths) - np.bincount(lengths).cumsum()
    costs = len(lengths) * np.arange(len(longer)) + _REST_COST * longer[::-1].cumsum()[::-1]
    head = int(costs.argmin())
    is_worth = lengths.sum() >= FUSED_UP_TO and costs[head] < _HEAD_WORTH * lengths.sum()
    return head if is_worth and longer[head] else 0


def plan(
    pattern: Pattern, room: np.ndarray | None = None, beside: int = 0
) -> tuple[Grouped, np.ndarray]:
    """An empty layout and each entry's slot in it.

    Given the `room` to leave for each row, the shapes depend only on which lengths occur in it.
    """
    height = _best_height(pattern) if room is None else 1
    strips, place = _strips(pattern, height)
    lengths = strips.row_lengths()
    widths = lengths if room is None else room
    groups = _groups(widths, height, beside // height)
    head = _head(lengths) if height == 1 and room is None and len(groups) > 1 else 0
    if head:
        longer = np.flatnonzero(lengths > head)
        rests = _groups(lengths[longer] - head, 1, pattern.nnz + beside)
        groups = [np.arange(len(lengths)), *(longer[members] for members in rests)]
    # For each column of each strip: the slot of its top row, and the distance to the next row's.
    top_slots, strides = np.empty(strips.nnz, np.int64), np.empty(strips.nnz, np.int64)
    max_unrolled = min(MOST_UNROLLED, max(_MAX_UNROLLED_IN_ALL // len(groups), 4))
    all_columns: list[Any] = []
    first_slot = 0
    for members in groups:
        skipped, most = (head, np.inf) if all_columns or not head else (0, head)
        sizes = np.minimum(lengths[members] - skipped, most).astype(lengths.dtype)
        width = int(min(widths[members].max(initial=0) - skipped, most))
        rank = np.repeat(np.arange(len(members)), sizes)
        k = np.arange(len(rank)) - (np.cumsum(sizes) - sizes)[rank]
        entries = strips.indptr[members][rank] + skipped + k
        if height > 1 or width == 0:
            shape, index = (len(members), width), rank * width + k
            top_slots[entries] = first_slot + rank * width * height + k
        else:
            folds = -(-width // max_unrolled)
            unrolled = -(-width // folds)
            shape, index = (len(members) * folds, unrolled), rank * (folds * unrolled) + k
            top_slots[entries] = first_slot + index
        strides[entries] = width
        columns = np.zeros(math.prod(shape), np.int32)
        columns[index] = strips.indices[entries]
        all_columns.append(columns.reshape(shape))
        first_slot += columns.size * height

    rows, counts = np.arange(pattern.shape[0]), tuple(map(len, groups))
    if head:
        places: Any = np.zeros(len(rows), np.int32)
        places[np.concatenate(groups[1:])] = np.arange(1, sum(counts[1:]) + 1)
        return Grouped((), tuple(all_columns), places, counts, 1, len(rows), True), top_slots
    result_of_strip = np.empty(len(lengths), np.int64)
    result_of_strip[np.concatenate(groups)] = np.arange(len(lengths))
    order = (result_of_strip[rows // height] * height + rows % height).astype(np.int32)
    slots = (
        top_slots if height == 1 else top_slots[place] + pattern.rows() % height * strides[place]
    )
    is_sorted = np.array_equal(order, rows) if room is None else len(groups) == 1
    indices: tuple[Any, Any] = tuple(all_columns), None if is_sorted else order
    return Grouped((), *indices, counts, height, len(rows)), slots
