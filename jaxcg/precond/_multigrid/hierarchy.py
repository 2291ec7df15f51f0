"""Builds the levels on the host, and beside them the plan that recomputes them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.sparse

from jaxcg._sparse.layouts import choice
from jaxcg._sparse.layouts.banded import Banded
from jaxcg._sparse.pattern import Pattern
from jaxcg.precond._jacobi import Jacobi
from jaxcg.precond._multigrid import aggregates, coarsest, plan, smoother
from jaxcg.precond._multigrid.cycle import Level, margins_needed
from jaxcg.precond._multigrid.update import LevelPlan

_ALWAYS_SOLVED = 600  # unknowns; a level this small is not coarsened
_LARGEST_SOLVED = 30_000
_SOLVE_SHARE = {
    False: 1.0,
    True: 4.0,
}  # of the finest level's entries, without and with blocks
_MOST_LEVELS = 20
_SMALL_SHARE = 1 / 20  # of the finest level's entries
_LANCZOS_STEPS = 10
# Beyond these a prolongation is left unsmoothed, as on a graph, where smoothing fills in.
_MOST_TERMS, _MOST_NEIGHBOURS = 24, 80  # for each entry of the finest level; of a coarse node


class Recipe(NamedTuple):
    pyamg: Any
    degree: int
    working: np.dtype  # of an update
    stored: np.dtype  # of the cycle


class _Coarse(NamedTuple):
    """A level's matrix and what its coarsening starts from."""

    A: Any
    modes: np.ndarray
    size: int  # of a node
    places: plan.Places | None
    blocks: np.ndarray | None = None


def _inverse_roots(A: Any) -> np.ndarray:
    """Zero for the empty rows that a coarse level has where an aggregate was too small."""
    diagonal = A.diagonal().real
    return (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1))


def _radius(scaled: Any, row_sums: np.ndarray) -> float:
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


def _galerkin(A: Any, P: Any) -> Any:
    coarse = P.T.conj().tocsr() @ (A @ P)
    coarse.sort_indices()
    return coarse


def _prolongation(
    A: Any, T: Any, relaxation: np.ndarray, finest: int, modes: int
) -> tuple[Any, Any, bool]:
    """P, the coarse matrix, and whether P is smoothed."""
    change = A @ T
    change.data *= np.repeat(smoother.PROLONGATION_WEIGHT * relaxation, np.diff(change.indptr))
    if np.diff(change.indptr) @ np.diff(A.indptr).astype(np.int64) <= _MOST_TERMS * finest:
        coarse = _galerkin(A, P := T - change)
        is_crowded = coarse.nnz > max(finest / 8, _MOST_NEIGHBOURS * modes * coarse.shape[0])
        if not is_crowded and coarse.nnz <= 2 * finest:
            return P, coarse, True
    return T, _galerkin(A, T), False


def _coarsened(
    recipe: Recipe, fine: _Coarse, degree: int, finest: int
) -> tuple[Level, LevelPlan | None, _Coarse] | None:
    """`None` if no unknowns are coupled strongly enough to be joined."""
    A, places, scales = fine.A, fine.places, _inverse_roots(fine.A)
    entries = A.data * np.repeat(scales, np.diff(A.indptr)) * scales.take(A.indices)
    entries = entries.astype(np.complex64 if entries.dtype.kind == "c" else np.float32)
    scaled, sizes = (
        scipy.sparse.csr_array((v, A.indices, A.indptr), A.shape) for v in (entries, abs(entries))
    )
    in_blocks, modes = aggregates.tentative(recipe.pyamg, sizes, fine.modes, fine.size)
    if not in_blocks.data.any() or in_blocks.shape[1] >= A.shape[0]:
        return None
    row_sums, real = sizes @ np.ones(A.shape[0], np.float32), np.finfo(recipe.stored).dtype
    radius, T = _radius(scaled, row_sums), in_blocks.tocsr()
    relaxation = smoother.relaxation(scales**2, row_sums, radius, degree).astype(real)
    T = scipy.sparse.csr_array(T, copy=True)
    T.eliminate_zeros()
    P, coarse, smoothed = _prolongation(A, T, relaxation.astype(float), finest, modes.shape[1])
    matrix, sources = _laid_out(A, recipe.stored, places and places.numbers)
    margin = _margin(matrix, degree)
    tentative, padding, of_P = smoothed and margin > 0, margin * margins_needed(degree), None
    if margin:
        upper = slice(matrix.offsets.index(0), None)
        sources, offsets = sources and sources[upper], matrix.offsets[upper]
        matrix = Banded(matrix.diagonals[upper], offsets, matrix.rows + 2 * padding)
        matrix, sources, relaxation = jax.tree.map(
            lambda v: np.pad(v, padding), (matrix, sources, relaxation)
        )
    if places is not None:
        step = plan.coarsening(places, in_blocks, smoothed)
        coarse = plan.on_pattern(coarse, step.coarse)
        if smoothed and not tentative:
            P, of_P = plan.on_pattern(P, step.prolongation), step.prolongation.numbers
    P = T if tentative else P
    P.sort_indices()
    prolongation, down = _laid_out(
        P if P is not T else _with_margins(T, padding), recipe.stored, of_P
    )
    of_R = None if of_P is None else of_P.T.tocsr()
    restriction, up = _laid_out(P.T.conj().tocsr(), recipe.stored, of_R)
    level = Level(matrix, relaxation, prolongation, restriction, degree, margin, tentative)
    if places is None:
        return level, None, _Coarse(coarse, modes, modes.shape[1], None)
    smoothing = step.smoothing
    if smoothing is not None and of_P is not None:
        smoothing = dataclasses.replace(smoothing, transfers=(down, up))
    host: Any = real.type(radius), fine.blocks, step.tentative.astype(recipe.working)
    level_plan = LevelPlan(
        sources,
        places.numbers.diagonal(),
        host[0],
        host[1],
        host[2],
        smoothing,
        step.image,
        step.galerkin,
    )
    return level, level_plan, _Coarse(coarse, modes, modes.shape[1], step.coarse)


def _coarse_degree(degree: int, finest: Level, share: float) -> int:
    """Steps are nearly free on a small level, and dear on one that gathers below a banded one."""
    if share < _SMALL_SHARE:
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
        ordering = coarsest.band(now.A) if n <= _LARGEST_SOLVED else None
        if n <= _ALWAYS_SOLVED or ordering and ordering.cost <= _SOLVE_SHARE[in_blocks] * A.nnz:
            break
        found = _coarsened(recipe, now, degree, A.nnz) if len(levels) < _MOST_LEVELS else None
        if found is None:
            ordering = ordering if n <= 4 * _ALWAYS_SOLVED else None
            break
        levels.append(found[0])
        plans.append(found[1])
        now, degree = found[2], _coarse_degree(recipe.degree, levels[0], found[2].A.nnz / A.nnz)
    if ordering is None:
        inverse: Any = (_inverse_roots(now.A) ** 2).astype(np.finfo(recipe.stored).dtype)
        return levels, Jacobi(inverse), plans, now.places and now.places.numbers.diagonal()
    solve = coarsest.factorised(now.A, ordering, float(np.finfo(recipe.working).eps), recipe.stored)
    return levels, solve, plans, now.places and ordering.blocks(now.places.numbers)
