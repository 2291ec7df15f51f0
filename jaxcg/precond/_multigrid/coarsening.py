"""One step of smoothed aggregation, in SciPy's matrices on the host."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jaxcg._sparse.sharded.team import Team, holding
from jaxcg.precond._multigrid import aggregates, smoother

_LANCZOS_STEPS = 10
# Beyond these a prolongation is left unsmoothed, as on a graph, where smoothing fills in.
_MOST_TERMS, _MOST_NEIGHBOURS = 24, 80  # for each entry of the finest level; of a coarse node


class Setting(NamedTuple):
    """What all levels share."""

    team: Team
    pyamg: Any
    degree: int
    hermitian: bool
    updatable: bool
    working: np.dtype  # of an update
    stored: np.dtype  # of the cycle
    finest: int  # the entries of the finest level


class Rows(NamedTuple):
    """A level's own rows, and what its coarsening starts from."""

    A: Any
    modes: np.ndarray
    size: int  # of a node


class Coarsening(NamedTuple):
    tentative: Any  # T: in BSR form with a block for each node if it is whole, and else CSR
    smoothed: tuple[Any, ...]  # (I − ω W A) T and, unless Hermitian, that for Aᴴ; none if T serves
    relaxation: np.ndarray  # W
    radius: Any  # None unless A is Hermitian
    degree: int


def coarsened(setting: Setting, fine: Rows, degree: int) -> tuple[Coarsening, Rows] | None:
    """`None` if no unknowns are coupled strongly enough to be joined."""
    team, A = setting.team, fine.A
    diagonal, (block, places) = team.diagonal(A), aggregates.own_block(team, A, fine.size)
    scales = np.zeros(block.shape[0])
    scales[places] = smoother.inverse_roots(diagonal.real if setting.hermitian else abs(diagonal))
    entries = block.data * np.repeat(scales, np.diff(block.indptr)) * scales.take(block.indices)
    scaled = holding(entries.astype(np.complex64 if A.dtype.kind == "c" else np.float32), block)
    couplings = scaled if setting.hermitian else -abs(scaled).maximum(abs(scaled).T)
    tentative, modes = aggregates.tentative(setting.pyamg, team, couplings, places, *fine[1:])
    T, radius = aggregates.without_zeros(tentative), None
    if not team.total(T.nnz) or T.shape[1] >= A.shape[1]:
        return None
    if setting.hermitian:
        radii = team.joined(np.array([_spectral_radius(scaled)]))
        radius = np.finfo(setting.stored).dtype.type(radii.max())

    def relaxation(degree: int) -> np.ndarray:
        found = smoother.relaxation(
            diagonal, lambda v: team.times_vector(holding(abs(A.data), A), v), radius, degree
        )
        return found.astype(setting.stored if radius is None else radius.dtype)

    weights = relaxation(degree)
    smoothed, coarse = _smoothed(setting, A, T, weights, modes.shape[1])
    if not smoothed:  # the smoother must then do more
        coarse, degree = galerkin(team, A, T, T), max(degree, 2 * setting.degree)
        weights = relaxation(degree)
    step = Coarsening(tentative, smoothed, weights, radius, degree)
    return step, Rows(coarse, modes, modes.shape[1])


def _spectral_radius(scaled: Any) -> float:
    """By Lanczos steps from a fixed start, and the residual that they leave."""
    v = np.random.default_rng(0).random(scaled.shape[0], np.float32) - np.float32(0.5)
    v, previous, couplings = v / np.sqrt((v * v).sum()), 0 * v, [0.0]
    diagonal: list[float] = []
    while len(diagonal) < _LANCZOS_STEPS and (not diagonal or couplings[-1] > 1e-4):
        image = scaled @ v - couplings[-1] * previous
        diagonal.append(float((v.conj() * image).sum().real))
        image -= diagonal[-1] * v
        couplings.append(float(np.sqrt((abs(image) ** 2).sum())))
        v, previous = image / max(couplings[-1], 1e-4), v
    values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, couplings[1:-1])
    bound = (holding(abs(scaled.data), scaled) @ np.ones(len(v), np.float32)).max()
    return float(min(values[-1] + abs(couplings[-1] * vectors[-1, -1]) / 4, bound))


def galerkin(team: Team, A: Any, P: Any, Q: Any) -> Any:
    coarse = team.times(team.transposed(Q).conj(), team.times(A, P))
    coarse.sort_indices()
    return coarse


def _smoothed(setting: Setting, A: Any, T: Any, weights: np.ndarray, modes: int) -> tuple[Any, Any]:
    """The smoothed prolongations and the coarse matrix; none of them if they would be too full."""
    team, finest = setting.team, setting.finest

    def smooth(A: Any, weights: np.ndarray) -> Any:
        change = team.times(A, T)
        weights = smoother.PROLONGATION_WEIGHT * weights.astype(np.result_type(weights, float))
        change.data *= np.repeat(weights, np.diff(change.indptr))
        return T - change

    P = smooth(A, weights)
    if team.total(np.diff(P.indptr) @ np.diff(A.indptr).astype(np.int64)) > _MOST_TERMS * finest:
        return (), None
    both = (P,) if setting.hermitian else (P, smooth(team.transposed(A).conj(), weights.conj()))
    coarse = galerkin(team, A, P, both[-1])
    most = min(max(finest / 8, _MOST_NEIGHBOURS * modes * T.shape[1]), 2 * finest)
    return (both, coarse) if team.total(coarse.nnz) <= most else ((), None)
