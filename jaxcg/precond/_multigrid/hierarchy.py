"""Builds the levels on the host, and beside them the plans that recompute them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcg._sparse.places import Places
from jaxcg.precond._band.ordering import band
from jaxcg.precond._multigrid import aggregates, coarsest, layouts, plan
from jaxcg.precond._multigrid.coarsening import Coarsening, Rows, Setting, coarsened
from jaxcg.precond._multigrid.cycle import Level, margins_needed
from jaxcg.precond._multigrid.update import LevelPlan

ALWAYS_SOLVED = 600  # unknowns; a level this small is not coarsened
# Ordered to a band, a level of thousands of unknowns costs less than a dense one of hundreds would.
# Stopping there spares the levels on which aggregates span the gaps in a material.
_LARGEST_SOLVED, _MOST_BLOCKS = 30_000, 64
_SOLVE_SHARE = {False: 1.0, True: 4.0}  # of the finest level's entries, without and with blocks
_HELD_WHOLE = 1 / 8  # of the finest rows of one device
_MOST_LEVELS = 20
_SMALL_SHARE = 1 / 20  # of the finest level's entries


class Hierarchy(NamedTuple):
    levels: tuple[Level, ...]
    plans: tuple[Any, ...]
    coarsest: coarsest.Coarsest


def level_of(
    setting: Setting, A: Any, step: Coarsening, entries: plan.Entries | None
) -> tuple[Level, LevelPlan | None, plan.Entries | None]:
    """Return the level and, given the places of A's entries, its plan and those of the next."""
    team, places = setting.team, entries and entries.numbers
    planned = entries and plan.products(setting, entries, step)
    matrix, margin = layouts.with_margins(
        setting, layouts.laid_out(setting, A, places), step.degree
    )
    matrices, padding = [matrix], margin * margins_needed(step.degree)
    if not setting.hermitian:
        matrices.append(layouts.laid_out(setting, team.transposed(A).conj(), places and places.T))
    is_stored = bool(step.smoothed) and not margin
    P = step.smoothed if is_stored else [aggregates.without_zeros(step.tentative)] * len(matrices)
    P_places = planned.prolongations if planned and is_stored else [None] * len(matrices)
    sides, side_plans = [], []
    for k, matrix in enumerate(matrices):
        Q, Q_places = P[-1 - k], P_places[-1 - k]
        is_padded = not is_stored and team.sharding is None
        own = layouts.with_padding(P[k], padding) if is_padded else P[k]
        down = layouts.laid_out(setting, own, P_places[k])
        up = layouts.laid_out(setting, team.transposed(Q).conj(), Q_places and Q_places.T)
        relaxation = team.vector(np.pad(step.relaxation.conj() if k else step.relaxation, padding))
        operators = matrix.operator, relaxation, down.operator, up.operator
        sides.append(Level(*operators, step.degree, margin, bool(step.smoothed) and margin > 0))
        smoothing = planned.smoothings[k] if planned and step.smoothed else None
        if smoothing and is_stored:
            smoothing = dataclasses.replace(smoothing, transfers=(down.sources, up.sources))
        side_plans.append((matrix.sources, smoothing))
    if not planned or not places:
        return Level.of_sides(sides), None, None
    (sources, smoothing), *adjoint = side_plans
    level_plan = LevelPlan(
        sources,
        places.diagonal(),
        step.radius,
        planned.blocks,
        planned.tentative,
        smoothing,
        planned.image,
        planned.galerkin,
        planned.is_mirrored,
        *adjoint,
    )
    return Level.of_sides(sides), level_plan, planned.coarse


def _coarse_degree(degree: int, finest: Level, share: float) -> int:
    """Steps are nearly free on a small level, and dear on one that gathers below a banded one."""
    if share < _SMALL_SHARE:
        return 2 * degree
    return max(degree - bool(finest.margin), 1)


def build(setting: Setting, finest: Rows, finish: Callable[[Rows], Any], above: int) -> Hierarchy:
    """Coarsen until a level is cheap to solve or, if it is split, to hold on every device.

    Args:
        finish: Makes the preconditioner for such a whole copy.
        above: The entries of a split matrix that this one came from, which pay for a larger solve.
    """
    team, now, degree = setting.team, finest, setting.degree
    entries = plan.Entries(Places.in_order(team, finest.A)) if setting.updatable else None
    in_blocks = finest.size > 1 or finest.modes.shape[1] > 1
    affordable = _SOLVE_SHARE[in_blocks] * max(setting.finest, above)
    held_whole = max(_HELD_WHOLE * team.each(finest.A), ALWAYS_SOLVED)
    levels: list[Level] = []
    plans = []
    while True:
        n, places = now.A.shape[1], entries and entries.numbers
        ordering = None if team.sharding or n > _LARGEST_SOLVED else band(now.A, _MOST_BLOCKS)
        if team.sharding and n <= held_whole:
            last = coarsest.gathered(setting, now, places, finish)
            break
        is_cheap = ordering and (n <= ALWAYS_SOLVED or ordering.cost <= affordable)
        found = None if is_cheap or len(levels) == _MOST_LEVELS else coarsened(setting, now, degree)
        if found is None:
            if ordering and (is_cheap or n <= 4 * ALWAYS_SOLVED):
                last = coarsest.factor(setting, now.A, places, ordering)
            else:
                last = coarsest.diagonal(setting, now.A, places)
            break
        level, level_plan, entries = level_of(setting, now.A, found[0], entries)
        levels.append(level)
        plans.append(level_plan)
        now = found[1]._replace(A=entries.numbers.filled(found[1].A)) if entries else found[1]
        degree = _coarse_degree(setting.degree, levels[0], team.total(now.A.nnz) / setting.finest)
        # Elasticity gains so much from an exact solve on a large level that every device makes it.
        held_whole = max(held_whole, _LARGEST_SOLVED * (setting.hermitian and now.size > 1))
    return Hierarchy(tuple(levels), tuple(plans), last)
