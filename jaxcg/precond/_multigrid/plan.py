"""Plans the products of a level's update, from patterns alone."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxcg._sparse.pattern import entry_rows
from jaxcg._sparse.places import Places, Sums
from jaxcg._sparse.sharded.team import holding
from jaxcg.precond._multigrid.coarsening import Coarsening, Setting
from jaxcg.precond._multigrid.update import Smoothing


class Entries(NamedTuple):
    """Where a level's values lie. Below a prolongation with blocks, they are blocks too."""

    numbers: Places
    blocks: Places | None = None


class Products(NamedTuple):
    blocks: Any  # makes blocks of the finest level's numbers
    tentative: Any
    smoothings: list[Smoothing]
    prolongations: list[Places]  # of the numbers of each that is smoothed
    image: Sums
    galerkin: Sums
    is_mirrored: bool
    coarse: Entries


def _of_blocks(matrix: Any) -> Any:
    """The pattern of a BSR matrix's blocks."""
    shape = np.array(matrix.shape) // getattr(matrix, "blocksize", 1)
    return scipy.sparse.csr_array((matrix.indices, matrix.indices, matrix.indptr), tuple(shape))


def _smoothing(A: Places, T: Places, beside: int) -> tuple[Smoothing, Places]:
    product, P = A.times(T, beside)
    nodes = (entry_rows(P.numbers) % A.team.each(P.numbers)).astype(np.int32)
    own = P.filled(holding((T.numbers.data % T.room).astype(np.int32), T.numbers)).data
    return Smoothing(product, P.table(nodes), P.table(own), None), P


def products(setting: Setting, fine: Entries, step: Coarsening) -> Products:
    team, beside = setting.team, setting.finest // 4  # more would pad the terms too much
    size, modes = block = getattr(step.tentative, "blocksize", (1, 1))
    A, blocks = fine.blocks or fine.numbers, None
    if block != (1, 1) and fine.blocks is None:
        numbers = fine.numbers.numbers.tobsr((size, size))
        numbers.sort_indices()
        A = Places.in_order(team, _of_blocks(numbers))
        blocks = A.table(numbers.data)
    T, values = Places.in_order(team, _of_blocks(step.tentative)), step.tentative.data
    values = (values.ravel() if block == (1, 1) else values).astype(setting.working)
    smoothed = [_smoothing(A.T if k else A, T, beside) for k in range(len(step.smoothed))]
    prolongations = [places for _, places in smoothed] or [T]
    image, AP = A.times(prolongations[0], beside)
    is_mirrored = setting.hermitian and team.sharding is None
    galerkin, coarse = prolongations[-1].T.times(AP, beside, upper=is_mirrored)
    coarse = coarse.mirrored() if is_mirrored else coarse
    return Products(
        blocks,
        T.table(values),
        [smoothing for smoothing, _ in smoothed],
        [places.within_blocks(block) for _, places in smoothed],
        image,
        galerkin,
        is_mirrored,
        Entries(coarse.within_blocks((modes, modes)), coarse),
    )
