"""Which unknowns form a node, and which nodes an aggregate. Each process joins its own."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxcg._sparse.pattern import entry_rows
from jaxcg._sparse.sharded.team import Team

_NODE_SIZES = (6, 5, 4, 3, 2)
_FILLED = 0.7  # the share of a node pattern's blocks that must be stored; a scalar grid has half
_SAMPLED_ROWS = 60 * 50  # a multiple of every node size
_STRONG, _WEAKEST = 0.25, 0.005  # of a row's largest coupling, and of its diagonal
_STRONG_IF_STRETCHED, _STRONG_IN_STENCIL = 0.5, 0.8
_ALIKE = 2 / 3  # of the longest row: the usual length in a stencil and on its coarse levels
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
    Smooth errors do not follow either, so there only the most negative couplings count. Fewer
    count in a stencil, whose rows all agree on the direction; on a mesh that would cut the lines.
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
        is_stencil = np.median(lengths) >= _ALIKE * lengths.max()
        sizes, share = pulls, _STRONG_IN_STENCIL if is_stencil else _STRONG_IF_STRETCHED
    roots = np.sqrt(share * np.maximum.reduceat(np.append(sizes, [0.0]), scaled.indptr[:-1]))
    sizes *= sizes >= np.maximum(np.repeat(roots, lengths) * roots.take(scaled.indices), _WEAKEST)
    strong = scipy.sparse.csr_array(
        (sizes, scaled.indices.copy(), scaled.indptr.copy()), scaled.shape
    )
    strong.eliminate_zeros()
    return strong


def own_block(team: Team, A: Any, size: int) -> tuple[Any, Any]:
    """The couplings within this process, filled up to whole nodes; and each row's place there."""
    if team.sharding is None:
        return A, slice(None)
    nodes, within = np.divmod(team.numbers(team.each(A)), size)
    places = (np.cumsum(np.diff(nodes, prepend=-1) != 0) - 1) * size + within
    columns = team.local(A.indices, team.each(A))
    kept, length = columns >= 0, (places[-1] // size + 1) * size
    indptr = np.pad(np.bincount(places[entry_rows(A)[kept]], minlength=length).cumsum(), (1, 0))
    arrays = A.data[kept], places[columns[kept]].astype(np.int32), indptr.astype(np.int32)
    return scipy.sparse.csr_array(arrays, (length, length)), places


def without_zeros(tentative: Any) -> Any:
    T = scipy.sparse.csr_array(tentative.tocsr(copy=True))
    T.eliminate_zeros()
    return T


def tentative(
    pyamg: Any, team: Team, scaled: Any, places: Any, modes: np.ndarray, size: int
) -> tuple[Any, np.ndarray]:
    """The prolongation that reproduces the modes on each aggregate, and the coarse modes.

    `scaled` and `places` are of the `own_block`. Several modes are joined by the pattern alone.
    """
    own = np.zeros((scaled.shape[0], modes.shape[1]), modes.dtype)
    own[places] = modes
    if size > 1:
        nodes = scaled.tobsr((size, size))
        couplings = scipy.sparse.csr_array(
            (np.ones(len(nodes.indices)), nodes.indices, nodes.indptr), (len(nodes.indptr) - 1,) * 2
        )
    else:
        couplings = _strong_couplings(scaled, own[:, 0]) if own.shape[1] == 1 else abs(scaled)
    aggregates, _ = pyamg.aggregation.standard_aggregation(couplings)
    T, modes = pyamg.aggregation.fit_candidates(aggregates, own)
    return (T, modes) if team.sharding is None else _dealt(team, without_zeros(T)[places], modes)


def _dealt(team: Team, T: Any, modes: np.ndarray) -> tuple[Any, np.ndarray]:
    """Renumbered so that an aggregate goes to the part of a random one of its members."""
    width, shuffled = modes.shape[1], np.random.default_rng(0).permutation(T.nnz)
    owners = np.zeros(T.shape[1] // width, int)
    owners[T.indices[shuffled] // width] = entry_rows(T)[shuffled] // team.each(T)
    counts = np.bincount(owners, minlength=len(team.parts))
    each, ranks = team.largest(counts.max()), np.empty(len(owners), int)
    firsts = np.repeat(counts.cumsum() - counts, counts)
    ranks[np.argsort(owners, kind="stable")] = np.arange(len(owners)) - firsts
    local = ((owners * each + ranks)[:, None] * width + np.arange(width)).ravel()
    coarse_modes = np.zeros((len(team.parts) * each * width, width), modes.dtype)
    coarse_modes[local] = modes
    arrays = T.data, team.numbers(each * width)[local[T.indices]], T.indptr
    return scipy.sparse.csr_array(arrays, (T.shape[0], team.count * each * width)), coarse_modes
