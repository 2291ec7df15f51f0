"""Plans the products of an update from patterns alone.

Each matrix here is a SciPy matrix that holds, in place of its entries, their places on the device.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxcg._sparse import terms
from jaxcg._sparse.pattern import entry_rows
from jaxcg.precond._multigrid.update import Smoothing


class Places(NamedTuple):
    nodes: Any  # CSR, with an entry for each block
    numbers: Any  # CSR, with an entry for each number, placed in the flattened blocks


def _holding(places: np.ndarray, like: Any, shape: tuple[int, int] | None = None) -> Any:
    return scipy.sparse.csr_array((places, like.indices, like.indptr), shape or like.shape)


def _counted(matrix: Any, shape: tuple[int, int]) -> Any:
    return _holding(np.arange(1, len(matrix.indices) + 1, dtype=np.int32), matrix, shape)


def _with_numbers(nodes: Any, block: tuple[int, int]) -> Places:
    if block == (1, 1):
        return Places(nodes, nodes)
    within = np.arange(block[0] * block[1], dtype=np.int32).reshape(block)
    arrays = nodes.data[:, None, None] * np.int32(within.size) + within, nodes.indices, nodes.indptr
    shape = nodes.shape[0] * block[0], nodes.shape[1] * block[1]
    return Places(nodes, scipy.sparse.bsr_array(arrays, shape).tocsr())


def finest(A: Any, size: int, in_blocks: bool) -> tuple[Places, np.ndarray | None]:
    """The places of a canonical matrix, and those of the numbers that make up each block."""
    numbers = _counted(A, A.shape)
    if not in_blocks:
        return Places(numbers, numbers), None
    blocks = numbers.tobsr((size, size))
    blocks.sort_indices()
    nodes = _counted(blocks, (A.shape[0] // size,) * 2)
    return Places(nodes, numbers), np.pad(blocks.data, [(1, 0), (0, 0), (0, 0)])


def on_pattern(matrix: Any, places: Places) -> Any:
    """With the zeros stored that SciPy's products drop."""
    like = places.numbers
    matrix.sort_indices()
    same = matrix.nnz == like.nnz
    return _holding(matrix.data if same else matrix[entry_rows(like), like.indices], like)


class Coarsening(NamedTuple):
    tentative: Any
    smoothing: Smoothing | None
    image: terms.Terms
    galerkin: terms.Terms
    prolongation: Places
    coarse: Places


def coarsening(A: Places, T: Any, smoothed: bool) -> Coarsening:
    """For a tentative prolongation in BSR form."""
    (size, modes), smoothing = T.blocksize, None
    P = first = _counted(T, (T.shape[0] // size, T.shape[1] // modes))
    values = np.pad(T.data, [(1, 0), (0, 0), (0, 0)])
    if smoothed:
        product, P = terms.product(A.nodes, first)
        nodes, own = np.zeros((2, P.nnz + 1), np.int32)
        nodes[P.data], own[P[entry_rows(first), first.indices]] = entry_rows(P), first.data
        smoothing = Smoothing(product, nodes, own, None)
    image, AP = terms.product(A.nodes, P)
    galerkin, upper = terms.product(P.T.tocsr(), AP, upper=True)
    lower = scipy.sparse.triu(upper, 1).T.tocsr()
    lower.data += upper.nnz + 1  # the adjoints follow the upper half
    coarse = _with_numbers((upper + lower).tocsr(), (modes, modes))
    values = values.ravel() if T.blocksize == (1, 1) else values
    return Coarsening(values, smoothing, image, galerkin, _with_numbers(P, T.blocksize), coarse)
