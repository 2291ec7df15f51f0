"""Sums of gathered terms, planned on the host: assembly, and products of sparse matrices.

Values on the device lie in a plan's own order, after a zero, so that the index 0 pads.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from numpy.lib.stride_tricks import sliding_window_view

from jaxcg._core import devices, trees
from jaxcg._core.kernels import row_sums, take, take_counted
from jaxcg._core.pytrees import pytree_dataclass
from jaxcg._sparse.layouts.grouping import group_widths

_LONGEST_RUN = 256  # terms; a longer sum is stored and added pairwise, to limit rounding
_MANY_BLOCKS, _SMALL_BLOCK = 100_000, 27  # products of blocks, and of numbers in each


@pytree_dataclass
class Terms:
    """Sums, grouped by their number of terms. A group has (sums, terms) indices for each factor."""

    groups: tuple[tuple[Array, ...], ...]

    def __call__(self, *factors: Array) -> Array:
        """One factor, without the leading zero; or two, of numbers or of small blocks."""
        sums = [_sums(factors, group) for group in self.groups]
        shape = (1, *factors[0].shape[1:2], *factors[-1].shape[2:])
        sums.insert(0, jnp.zeros(shape, factors[0].dtype))
        return lax.concatenate(sums, 0)


def _sums(factors: tuple[Array, ...], group: tuple[Array, ...]) -> Array:
    if factors[0].ndim > 1:
        return _block_sums(*map(take, factors, group))

    def term(*indices: Array) -> Array:
        if len(factors) == 1:
            return take_counted(factors[0], indices[0])
        return take(factors[0], indices[0]) * take(factors[1], indices[1])

    if group[0].shape[1] > _LONGEST_RUN:
        return term(*group).sum(axis=1)
    return row_sums(term, *group, transposable=False)


def _block_sums(left: Array, right: Array) -> Array:
    """A product of arrays would store all that is gathered. Many small blocks are worth a kernel
    that does not, although it is slower to compile."""
    (count, terms, height, inner), width = left.shape, right.shape[3]
    is_worth_it = count * terms >= _MANY_BLOCKS and height * inner * width <= _SMALL_BLOCK
    if not is_worth_it or devices.in_shard_map():
        return lax.dot_general(left, right, (((1, 3), (1, 2)), ((0,), (0,))), lax.Precision.HIGHEST)
    products = [
        trees.total(left[:, :, i, k] * right[:, :, k, j] for k in range(inner))
        for i, j in np.ndindex(height, width)
    ]
    zeros = [np.zeros((), left.dtype)] * len(products)
    sums = lax.reduce(products, zeros, lambda a, b: list(map(lax.add, a, b)), (1,))
    return jnp.stack(sums, axis=1).reshape(count, height, width)


def planned(
    starts: np.ndarray,
    *factors: np.ndarray,
    shapes: list[tuple[int, int]] | None = None,
    beside: int = 0,
) -> tuple[Terms, np.ndarray]:
    """Sum i runs over `starts[i] : starts[i + 1]` of each factor's indices. Also returns the place
    of each sum in the result. `shapes` are the groups', where devices must agree on them."""
    lengths, groups, placed, below = np.diff(starts), list[Any](), 1, 0
    if shapes is None:
        shapes = [(0, width) for width in group_widths(lengths, beside).tolist() if len(lengths)]
    places = np.zeros(len(lengths), np.int32)
    padded = [np.pad(v, (0, shapes[-1][1] if shapes else 0)) for v in factors]
    for count, width in shapes:
        members = np.flatnonzero((lengths > below) & (lengths <= width))
        # Rows of a sliding window are copied whole, which is quicker than an index for each term.
        first, *others = (sliding_window_view(v, width)[starts[members]] for v in padded)
        # A zero in the first factor is enough to void a term.
        first[:, below + 1 :] *= np.arange(below + 1, width) < lengths[members, None]
        spare = (0, count - len(members)), (0, 0)
        groups.append(tuple(np.pad(v, spare) if count else v for v in (first, *others)))
        places[members] = np.arange(placed, placed + len(members))
        placed, below = placed + max(count, len(members)), width
    return Terms(tuple(groups)), places


class Listing(NamedTuple):
    """The terms of each entry of a product, column by column."""

    starts: np.ndarray
    factors: tuple[np.ndarray, ...]
    rows: np.ndarray
    indptr: np.ndarray
    shape: tuple[int, int]

    def holding(self, places: np.ndarray) -> Any:
        return scipy.sparse.csc_array((places, self.rows, self.indptr), self.shape).tocsr()


def listed(left: Any, right: Any, upper: bool = False) -> Listing:
    """For two CSR matrices that hold their entries' places. `upper` leaves out the lower half."""
    firsts = right.indptr[left.indices]
    counts = right.indptr[left.indices + 1] - firsts
    if upper:  # the entries of each row of `right` that lie before the diagonal are skipped
        rows = np.repeat(np.arange(left.shape[0], dtype=np.int64), np.diff(left.indptr))
        keys = np.repeat(np.arange(right.shape[0], dtype=np.int64), np.diff(right.indptr))
        wanted = left.indices.astype(np.int64) * right.shape[1] + rows
        skipped = np.searchsorted(keys * right.shape[1] + right.indices, wanted) - firsts
        firsts, counts = firsts + skipped, counts - skipped
    ends = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
    if ends[-1] >= 2**31:
        raise ValueError(f"`A` is too large to be updatable: a product has {ends[-1]:,} terms.")
    entries = np.repeat((firsts - ends[:-1]).astype(np.int32), counts)
    entries += np.arange(len(entries), dtype=np.int32)
    pairs = np.empty((len(entries), 2), np.int32)
    pairs[:, 0], pairs[:, 1] = np.repeat(left.data, counts), right.data.take(entries)
    # Changing the format is a counting sort, which brings the terms of each entry together.
    arrays = (
        pairs.view(np.int64).ravel(),
        right.indices.take(entries),
        ends[left.indptr].astype(np.int32),
    )
    by_column = scipy.sparse.csr_array(arrays, (left.shape[0], right.shape[1])).tocsc()
    is_first = np.ones(len(entries) + 1, bool)
    np.not_equal(by_column.indices[1:], by_column.indices[:-1], out=is_first[1:-1])
    is_first[by_column.indptr] = True
    starts = np.flatnonzero(is_first).astype(np.int32)
    factors = tuple(by_column.data.view(np.int32).reshape(-1, 2).T)
    indptr = np.searchsorted(starts, by_column.indptr).astype(np.int32)
    return Listing(starts, factors, by_column.indices[starts[:-1]], indptr, by_column.shape)
