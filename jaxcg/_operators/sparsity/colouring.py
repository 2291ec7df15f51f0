"""Colours the columns of a pattern so that no row holds two of one colour.

Then one product with the sum of a colour's unit vectors gives all the entries of its columns
(Curtis, Powell and Reid, 1974). The longest row bounds the number of colours from below.
"""

import numpy as np
import scipy.sparse

from jaxcg._sparse.layouts.banded import offsets_of
from jaxcg._sparse.pattern import Pattern

_MOST_DIAGONALS = 1000  # beyond these no short period will fit
_NEAR_ENOUGH = 1.5  # times the bound: a greedy colouring would do no better
_CLASHES = 0.3  # the share of a batch of columns that may meet another of it in some row
_BITS = 64


def colours_of(pattern: Pattern) -> np.ndarray:
    least = int(pattern.row_lengths().max(initial=0))
    if least <= 1:
        return np.zeros(pattern.shape[1], np.int32)
    period = _period(pattern, least)
    periodic = np.arange(pattern.shape[1], dtype=np.int32) % period
    if period <= _NEAR_ENOUGH * least:
        return periodic
    return min(periodic, _greedy(pattern), key=np.max)


def _period(pattern: Pattern, least: int) -> int:
    """Return the least p for which the diagonals' offsets differ modulo p, as a stencil's do."""
    offsets, width = offsets_of(pattern), pattern.shape[1]
    periods = range(len(offsets), 3 * least) if len(offsets) <= _MOST_DIAGONALS else ()
    return min(next((p for p in periods if len(set(offsets % p)) == len(offsets)), width), width)


def _greedy(pattern: Pattern) -> np.ndarray:
    """Give each column the first colour that its rows lack, the longest columns first.

    A batch of scattered columns is coloured at once. Of those that share a row, all but one wait.
    """
    arrays = np.ones(pattern.nnz, bool), pattern.indices, pattern.indptr
    by_column = scipy.sparse.csr_array(arrays, pattern.shape).T.tocsr()
    (height, width), lengths = pattern.shape, np.diff(by_column.indptr)
    order = np.random.default_rng(0).permutation(np.flatnonzero(lengths))
    order = order[np.argsort(-lengths[order], kind="stable")]
    colours, owners = np.zeros(width, np.int32), np.zeros(height, np.int32)
    used = np.zeros((height, 1), np.uint64)  # a bit for each colour in each row
    waiting, start = order[:0], 0
    while start < len(order) or len(waiting):
        first = waiting[0] if len(waiting) else order[start]
        size = max(int(_CLASHES * height / float(lengths[first]) ** 2), 1)
        fresh = order[start : start + max(size - len(waiting), 0)]
        batch, start = np.r_[waiting, fresh], start + len(fresh)
        counts = lengths[batch]
        firsts, members = np.cumsum(counts) - counts, np.repeat(np.arange(len(batch)), counts)
        rows = by_column.indices[
            (by_column.indptr[batch] - firsts)[members] + np.arange(len(members))
        ]
        owners[rows[::-1]] = members[::-1]
        is_alone = np.logical_and.reduceat(owners[rows] == members, firsts)
        is_alone[0] = True  # so that each batch makes progress
        free = ~np.bitwise_or.reduceat(used[rows], firsts)
        if not free.any(axis=1).all():
            used = np.pad(used, [(0, 0), (0, 1)])
            free = np.c_[free, np.full(len(free), ~np.uint64(0))]
        words = (free != 0).argmax(axis=1)
        free = free[np.arange(len(batch)), words]
        bits = free & (~free + np.uint64(1))
        colours[batch] = _BITS * words + np.bitwise_count(bits - np.uint64(1))
        chosen = members[is_alone[members]]
        used[rows[is_alone[members]], words[chosen]] |= bits[chosen]
        waiting = batch[~is_alone]
    return colours
