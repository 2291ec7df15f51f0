"""Lays a level's matrix and transfers out for the cycle, on the host."""

from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.sparse

from jaxcg._sparse.layouts import choice
from jaxcg._sparse.layouts.banded import Banded
from jaxcg._sparse.pattern import Pattern
from jaxcg.precond._multigrid.cycle import margins_needed
from jaxcg.precond._multigrid.update import Sources


def _laid_out(matrix: Any, dtype: np.dtype, places: Any) -> tuple[Any, Any]:
    """The layout, and the place of each slot's value if there are places."""
    empty, slots = choice.planned(Pattern(matrix.shape, matrix.indptr, matrix.indices))
    sources = None if places is None else choice.filled(empty, slots, places.data).contents
    return choice.filled(empty, slots, matrix.data.astype(dtype)), sources


def _margin(matrix: Any, degree: int) -> int:
    """The half width of a band that is narrow enough to pad."""
    width = max(map(abs, matrix.offsets)) if isinstance(matrix, Banded) else 0
    return width if 4 * width * margins_needed(degree) <= matrix.rows else 0


def _with_margins(T: Any, padding: int) -> Any:
    """With a stored zero in every empty row, so that all rows fall into one group."""
    lengths = np.pad(np.diff(T.indptr), padding)
    empty = (np.cumsum(lengths) - lengths)[lengths == 0]
    indptr = np.concatenate([[0], np.maximum(lengths, 1).cumsum()]).astype(np.int32)
    arrays = np.insert(T.data, empty, 0), np.insert(T.indices, empty, 0), indptr
    return scipy.sparse.csr_array(arrays, (len(lengths), T.shape[1]))


def of_matrix(A: Any, dtype: np.dtype, places: Any, degree: int) -> tuple[Any, Sources | None, int]:
    """The layout, its sources, and its margin."""
    matrix, sources = _laid_out(A, dtype, places)
    if not (margin := _margin(matrix, degree)):
        return matrix, sources, 0
    upper, padding = slice(matrix.offsets.index(0), None), margin * margins_needed(degree)
    diagonals, sources = jax.tree.map(
        lambda v: np.pad(v, padding), (matrix.diagonals[upper], sources and sources[upper])
    )
    return Banded(diagonals, matrix.offsets[upper], matrix.rows + 2 * padding), sources, margin


def of_transfers(P: Any, dtype: np.dtype, places: Any, padding: int | None) -> tuple[Any, Any, Any]:
    """The prolongation, the restriction and the sources of both. A tentative P has a `padding`."""
    P.sort_indices()
    prolongation, down = _laid_out(
        P if padding is None else _with_margins(P, padding), dtype, places
    )
    restriction, up = _laid_out(
        P.T.conj().tocsr(), dtype, None if places is None else places.T.tocsr()
    )
    return prolongation, restriction, None if places is None else (down, up)
