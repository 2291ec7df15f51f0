"""Which unknowns each entry of an array depends on, as a boolean matrix with a row for each entry.

An operation that moves entries selects rows, and one that adds entries unites rows. A matrix that
would be dense is never formed: it is replaced by the name of the operation that made it so.
"""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

_LONGEST_ROW = 1000  # each entry of a row needs a colour, and so a product, of its own
_NEVER_DENSE = 64  # so short a row costs little, even if it holds every unknown
_MOST_ENTRIES = 150_000_000  # of one matrix, at five bytes each
Shape = Sequence[int]
Places = np.ndarray  # entries of an array by their raveled index, counted from 1. Zero is none


class Dependence(NamedTuple):
    matrix: Any  # a SciPy CSR array, or `None` if it is dense
    longest_row: float
    cause: str  # the operation that last doubled that length


def places(shape: Shape) -> Places:
    return np.arange(1, math.prod(shape) + 1, dtype=np.int32).reshape(shape)


def dense(cause: str) -> Dependence:
    return Dependence(None, np.inf, cause)


def on_itself(size: int) -> Dependence:
    return Dependence(scipy.sparse.eye_array(size, dtype=bool, format="csr"), 1, "its argument")


def _of(matrix: Any, source: Dependence, operation: str) -> Dependence:
    longest = int(np.diff(matrix.indptr).max(initial=0))
    cause = operation if longest >= 2 * source.longest_row else source.cause
    if longest > min(_LONGEST_ROW, max(_NEVER_DENSE, matrix.shape[1] / 2)):
        return dense(cause)
    return Dependence(matrix, longest, cause)


def moved(given: Dependence, sources: Places) -> Dependence:
    """Return that of an array whose entries are copies of the given array's `sources`."""
    if (matrix := given.matrix) is None:
        return given
    starts, sources = np.r_[matrix.indptr[:1], matrix.indptr], np.ravel(sources)
    if np.diff(starts)[sources].sum(dtype=np.int64) > _MOST_ENTRIES:
        return dense(given.cause)
    shape = matrix.shape[0] + 1, matrix.shape[1]
    after_none = scipy.sparse.csr_array((matrix.data, matrix.indices, starts), shape)
    return given._replace(matrix=after_none[sources])


def summed(given: Dependence, targets: Places, size: int, operation: str) -> Dependence:
    """Return that of an array of `size` entries, to whose `targets` the given ones are added."""
    if given.matrix is None:
        return given
    targets = np.ravel(targets)
    (kept,) = np.nonzero(targets)
    coordinates = targets[kept] - 1, kept.astype(np.int32)
    adding = scipy.sparse.csr_array((np.ones(len(kept), bool), coordinates), (size, len(targets)))
    return _of(adding @ given.matrix, given, operation)


def united(terms: Iterable[Dependence | None], operation: str) -> Dependence | None:
    """Return that of the sum of arrays of one size. `None` depends on nothing."""

    def both(first: Dependence, second: Dependence) -> Dependence:
        wider = max(first, second, key=operator.attrgetter("longest_row"))
        if wider.matrix is None or first.matrix is second.matrix:
            return wider
        if first.matrix.nnz + second.matrix.nnz > 2 * _MOST_ENTRIES:
            return dense(wider.cause)
        return _of(first.matrix + second.matrix, wider, operation)

    present = (term for term in terms if term is not None)
    first = next(present, None)
    return first and functools.reduce(both, present, first)


def groups(shape: Shape, axes: Iterable[int]) -> tuple[Places, int]:
    """Return each entry's place in the sum over those axes, and the size of that sum."""
    axes = set(axes)
    kept = places([1 if axis in axes else length for axis, length in enumerate(shape)])
    return np.broadcast_to(kept, shape), kept.size


def summed_along(
    given: Dependence, shape: Shape, axes: Iterable[int], operation: str
) -> tuple[Dependence, Places]:
    """Return that of the sum over those axes, and each given entry's place in that sum."""
    targets, size = groups(shape, axes)
    return (given if size == targets.size else summed(given, targets, size, operation)), targets


def is_same(first: Dependence | None, second: Dependence | None) -> bool:
    if first is None or second is None:
        return first is second
    if first.matrix is None or second.matrix is None:
        return first.matrix is second.matrix
    return first.matrix.nnz == second.matrix.nnz and not (first.matrix != second.matrix).nnz


def stacked(rows: Sequence[Dependence | None]) -> Dependence | None:
    """Return that of arrays of one shape, stacked along a new first axis."""
    present = [row for row in rows if row is not None]
    widest = max(present, key=operator.attrgetter("longest_row"), default=None)
    if widest is None or widest.matrix is None:
        return widest
    if sum(row.matrix.nnz for row in present) > _MOST_ENTRIES:
        return dense(widest.cause)
    none = scipy.sparse.csr_array(widest.matrix.shape, dtype=bool)
    matrices = [none if row is None else row.matrix for row in rows]
    return widest._replace(matrix=scipy.sparse.vstack(matrices, format="csr"))
