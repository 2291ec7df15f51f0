"""Lays a level's matrix and transfers out for the cycle, on the host."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from jaxcg._sparse.layouts import choice
from jaxcg._sparse.layouts.banded import Banded
from jaxcg._sparse.pattern import Pattern
from jaxcg._sparse.places import Places
from jaxcg._sparse.sharded.operator import from_blocks
from jaxcg._sparse.sharded.team import holding
from jaxcg._sparse.sharded.terms import gathering
from jaxcg.precond._multigrid.coarsening import Setting
from jaxcg.precond._multigrid.cycle import margins_needed


class LaidOut(NamedTuple):
    operator: Any
    sources: Any  # of its values, if they are to be updated


def laid_out(setting: Setting, matrix: Any, places: Places | None = None) -> LaidOut:
    team = setting.team
    matrix.sort_indices()
    matrix = matrix if places is None else places.filled(matrix)
    values = matrix.data.astype(setting.stored)
    if team.sharding is not None:
        shape = team.count * team.each(matrix), matrix.shape[1]
        operator = from_blocks(team.blocks(holding(values, matrix)), shape, team.sharding)
        return LaidOut(operator, places and gathering(team, places.numbers, places.room))
    pattern = Pattern(matrix.shape, matrix.indptr, matrix.indices)
    empty, slots = choice.planned(pattern, setting.finest)
    sources = places and choice.filled(empty, slots, places.numbers.data).contents
    return LaidOut(choice.filled(empty, slots, values), sources)


def with_margins(setting: Setting, found: LaidOut, degree: int) -> tuple[LaidOut, int]:
    """A Hermitian matrix in a band that is narrow enough to pad, and its margin; or as it is."""
    matrix, sources = found
    margin = max(map(abs, matrix.offsets)) if isinstance(matrix, Banded) else 0
    padding = margin * margins_needed(degree)
    if not setting.hermitian or not margin or 4 * padding > matrix.rows:
        return found, 0
    upper = slice(matrix.offsets.index(0), None)
    diagonals, sources = jax.tree.map(
        lambda v: np.pad(v, padding), (matrix.diagonals[upper], sources and sources[upper])
    )
    half = Banded(diagonals, matrix.offsets[upper], matrix.rows + 2 * padding)
    return LaidOut(half, sources), margin


def with_padding(T: Any, padding: int) -> Any:
    """With a stored zero in every empty row, so that all rows fall into one group."""
    lengths = np.pad(np.diff(T.indptr), padding)
    empty = (np.cumsum(lengths) - lengths)[lengths == 0]
    indptr = np.concatenate([[0], np.maximum(lengths, 1).cumsum()]).astype(np.int32)
    arrays = np.insert(T.data, empty, 0), np.insert(T.indices, empty, 0), indptr
    return scipy.sparse.csr_array(arrays, (len(lengths), T.shape[1]))
