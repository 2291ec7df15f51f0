"""Which unknowns form a node, and which nodes an aggregate."""

from typing import Any

import numpy as np
import scipy.sparse

_NODE_SIZES = (6, 5, 4, 3, 2)
_FILLED = 0.7  # the share of a node pattern's blocks that must be stored; a scalar grid has half
_SAMPLED_ROWS = 60 * 50  # a multiple of every node size
_STRONG, _WEAKEST = 0.25, 0.005  # of a row's largest coupling, and of its diagonal
_STRONG_IF_STRETCHED = 0.5
_FEW_POSITIVE = 0.03  # of all couplings, by size


def node_size(A: Any, most: int) -> int:
    """The largest number of consecutive unknowns that have nearly the same neighbours."""
    start = A.shape[0] // 2 // _SAMPLED_ROWS * _SAMPLED_ROWS
    sample = A[start : start + _SAMPLED_ROWS].tocoo()
    for size in (size for size in _NODE_SIZES if size <= most and A.shape[0] % size == 0):
        blocks = np.unique(sample.row.astype(np.int64) // size * A.shape[0] + sample.col // size)
        if sample.nnz > _FILLED * len(blocks) * size**2:
            return size
    return 1


def _strong_couplings(scaled: Any, mode: np.ndarray) -> Any:
    """Of a matrix with a unit diagonal.

    Stretched elements have positive couplings, and large negative ones that only cancel those.
    Smooth errors do not follow either, so there only the most negative couplings count.
    """
    lengths = np.diff(scaled.indptr)
    rows = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    entries, phases = scaled.data * (rows != scaled.indices), np.sign(mode)
    sizes, share = abs(entries).astype(np.float32), _STRONG
    if (phases != phases[0]).any():
        entries = entries * phases.conj()[rows] * phases[scaled.indices]
    pulls = np.maximum(-entries.real, 0).astype(np.float32)
    if (
        _FEW_POSITIVE < 1 - pulls.sum() / max(sizes.sum(), 1e-30) < 1 / 2
        and entries.dtype.kind != "c"
    ):
        sizes, share = pulls, _STRONG_IF_STRETCHED
    roots = np.sqrt(share * np.maximum.reduceat(np.append(sizes, 0), scaled.indptr[:-1]))
    sizes *= sizes >= np.maximum(np.repeat(roots, lengths) * roots.take(scaled.indices), _WEAKEST)
    strong = scipy.sparse.csr_array(
        (sizes, scaled.indices.copy(), scaled.indptr.copy()), scaled.shape
    )
    strong.eliminate_zeros()
    return strong


def tentative(pyamg: Any, scaled: Any, modes: np.ndarray, size: int) -> tuple[Any, np.ndarray]:
    """The prolongation that reproduces the modes on each aggregate, and the coarse modes.

    It is a BSR matrix with a block for each node. Several modes are joined by the pattern alone.
    """
    if size > 1:
        nodes = scaled.tobsr((size, size))
        couplings = scipy.sparse.csr_array(
            (np.ones(len(nodes.indices)), nodes.indices, nodes.indptr), (len(nodes.indptr) - 1,) * 2
        )
    else:
        couplings = _strong_couplings(scaled, modes[:, 0]) if modes.shape[1] == 1 else abs(scaled)
    aggregates, _ = pyamg.aggregation.standard_aggregation(couplings)
    return pyamg.aggregation.fit_candidates(aggregates, modes)
