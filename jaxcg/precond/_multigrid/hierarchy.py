"""Builds the levels on the host, and beside them the plan that recomputes them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxcg.precond._band import cholesky
from jaxcg.precond._band.ordering import band
from jaxcg.precond._jacobi import Jacobi
from jaxcg.precond._multigrid import aggregates, layouts, plan, smoother
from jaxcg.precond._multigrid.cycle import Level, margins_needed
from jaxcg.precond._multigrid.update import LevelPlan

ALWAYS_SOLVED = 600  # unknowns; a level this small is not coarsened
# Ordered to a band, a level of thousands of unknowns costs less than a dense one of hundreds would.
# Stopping there spares the levels on which aggregates span the gaps in a material.
LARGEST_SOLVED, _MOST_BLOCKS = 30_000, 64
_SOLVE_SHARE = {False: 1.0, True: 4.0}  # of the finest level's entries, without and with blocks
MOST_LEVELS = 20
SMALL_SHARE = 1 / 20  # of the finest level's entries
_LANCZOS_STEPS = 10
# Beyond these a prolongation is left unsmoothed, as on a graph, where smoothing fills in.
_MOST_TERMS, _MOST_NEIGHBOURS = 24, 80  # for each entry of the finest level; of a coarse node


class Recipe(NamedTuple):
    pyamg: Any
    degree: int
    working: np.dtype  # of an update
    stored: np.dtype  # of the cycle
    finest: int  # the entries of the finest level, which may be a split one above these


class _Coarse(NamedTuple):
    """A level's matrix and what its coarsening starts from."""

    A: Any
    modes: np.ndarray
    size: int  # of a node
    places: plan.Places | None
    blocks: Any = None


def _inverse_roots(A: Any) -> np.ndarray:
    """Zero for the empty rows that a coarse level has where an aggregate was too small."""
    diagonal = A.diagonal().real
    return (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1))


def spectral_radius(scaled: Any, row_sums: np.ndarray) -> float:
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
    return min(values[-1] + abs(couplings[-1] * vectors[-1, -1]) / 4, float(row_sums.max()))


def _galerkin(A: Any, P: Any) -> Any:
    coarse = P.T.conj().tocsr() @ (A @ P)
    coarse.sort_indices()
    return coarse


def is_affordable(terms: int, finest: int) -> bool:
    return terms <= _MOST_TERMS * finest


def is_sparse_enough(nnz: int, rows: int, finest: int, modes: int) -> bool:
    return nnz <= min(max(finest / 8, _MOST_NEIGHBOURS * modes * rows), 2 * finest)


def _smoothed(A: Any, T: Any, relaxation: np.ndarray, finest: int, modes: int) -> tuple[Any, Any]:
    """P and the coarse matrix, or `None` for both if they would be too full."""
    change = A @ T
    change.data *= np.repeat(
        smoother.PROLONGATION_WEIGHT * relaxation.astype(float), np.diff(change.indptr)
    )
    if is_affordable(np.diff(change.indptr) @ np.diff(A.indptr).astype(np.int64), finest):
        coarse = _galerkin(A, P := T - change)
        if is_sparse_enough(coarse.nnz, coarse.shape[0], finest, modes):
            return P, coarse
    return None, None


class _Numbers(NamedTuple):
    """One coarsening, in SciPy's matrices."""

    in_blocks: Any  # the tentative prolongation, as BSR
    T: Any  # the same as CSR, without zeros
    P: Any  # `None` if it is not smoothed
    coarse: Any
    modes: np.ndarray
    relaxation: np.ndarray
    radius: Any
    degree: int


def _coarsened(recipe: Recipe, fine: _Coarse, degree: int, finest: int) -> _Numbers | None:
    """`None` if no unknowns are coupled strongly enough to be joined."""
    A, scales, real = fine.A, _inverse_roots(fine.A), np.finfo(recipe.stored).dtype
    entries = A.data * np.repeat(scales, np.diff(A.indptr)) * scales.take(A.indices)
    entries = entries.astype(np.complex64 if entries.dtype.kind == "c" else np.float32)
    scaled, sizes = (
        scipy.sparse.csr_array((v, A.indices, A.indptr), A.shape) for v in (entries, abs(entries))
    )
    in_blocks, modes = aggregates.tentative(recipe.pyamg, scaled, fine.modes, fine.size)
    if not in_blocks.data.any() or in_blocks.shape[1] >= A.shape[0]:
        return None
    T, row_sums = in_blocks.tocsr(copy=True), sizes @ np.ones(A.shape[0], np.float32)
    T.eliminate_zeros()
    radius = real.type(spectral_radius(scaled, row_sums))

    def relaxation(degree: int) -> np.ndarray:
        return smoother.relaxation(scales**2, row_sums, radius, degree).astype(real)

    weights = relaxation(degree)
    P, coarse = _smoothed(A, T, weights, finest, modes.shape[1])
    if P is None:  # the smoother must then do more
        coarse, degree = _galerkin(A, T), max(degree, 2 * recipe.degree)
        weights = relaxation(degree)
    return _Numbers(in_blocks, T, P, coarse, modes, weights, radius, degree)


def _level(recipe: Recipe, fine: _Coarse, found: _Numbers) -> tuple[Level, Any, _Coarse]:
    """The level, its plan if there are places, and the next level's start."""
    places, degree, width = fine.places, found.degree, found.modes.shape[1]
    matrix, sources, margin = layouts.of_matrix(
        fine.A, recipe.stored, places and places.numbers, degree
    )
    padding, is_smoothed = margin * margins_needed(degree), found.P is not None
    step = places and plan.coarsening(places, found.in_blocks, is_smoothed)
    if margin or not is_smoothed:
        down, up, transfers = layouts.of_transfers(found.T, recipe.stored, None, padding)
    else:
        P = plan.on_pattern(found.P, step.prolongation) if step else found.P
        down, up, transfers = layouts.of_transfers(
            P, recipe.stored, step and step.prolongation.numbers, None
        )
    relaxation: Any = np.pad(found.relaxation, padding)
    level = Level(matrix, relaxation, down, up, degree, margin, is_smoothed and margin > 0)
    if not places or not step:
        return level, None, _Coarse(found.coarse, found.modes, width, None)
    smoothing = step.smoothing and dataclasses.replace(step.smoothing, transfers=transfers)
    level_plan = LevelPlan(
        sources or (),
        places.numbers.diagonal(),
        found.radius,
        fine.blocks,
        step.tentative.astype(recipe.working),
        smoothing,
        step.image,
        step.galerkin,
    )
    coarse = plan.on_pattern(found.coarse, step.coarse)
    return level, level_plan, _Coarse(coarse, found.modes, width, step.coarse)


def _coarse_degree(degree: int, finest: Level, share: float) -> int:
    """Steps are nearly free on a small level, and dear on one that gathers below a banded one."""
    if share < SMALL_SHARE:
        return 2 * degree
    return max(degree - bool(finest.margin), 1)


def build(recipe: Recipe, A: Any, modes: np.ndarray, size: int, updatable: bool) -> tuple[Any, ...]:
    """The levels and the coarsest solve, and the plans of both."""
    in_blocks = size > 1 or modes.shape[1] > 1
    now = _Coarse(A, modes, size, *(plan.finest(A, size, in_blocks) if updatable else (None,)))
    levels: list[Level] = []
    plans, degree = [], recipe.degree
    while True:
        n = now.A.shape[0]
        ordering = band(now.A, _MOST_BLOCKS) if n <= LARGEST_SOLVED else None
        if (
            n <= ALWAYS_SOLVED
            or ordering
            and ordering.cost <= _SOLVE_SHARE[in_blocks] * recipe.finest
        ):
            break
        found = _coarsened(recipe, now, degree, A.nnz) if len(levels) < MOST_LEVELS else None
        if found is None:
            ordering = ordering if n <= 4 * ALWAYS_SOLVED else None
            break
        level, level_plan, now = _level(recipe, now, found)
        levels.append(level)
        plans.append(level_plan)
        degree = _coarse_degree(recipe.degree, levels[0], now.A.nnz / A.nnz)
    if ordering is None:
        inverse: Any = (_inverse_roots(now.A) ** 2).astype(np.finfo(recipe.stored).dtype)
        return levels, Jacobi(inverse), plans, now.places and now.places.numbers.diagonal()
    solve = cholesky.factorised(now.A, ordering, float(np.finfo(recipe.working).eps), recipe.stored)
    return levels, solve, plans, now.places and ordering.blocks(now.places.numbers)
