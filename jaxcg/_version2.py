"""Format version 2 had a second multigrid, for split or unsymmetric matrices. This converts it."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxcg._core import hosts, programs
from jaxcg._core.kernels import after_zero
from jaxcg._core.pytrees import pytree_dataclass, static
from jaxcg._sparse.convert import to_scipy
from jaxcg._sparse.places import Places
from jaxcg._sparse.sharded.padding import on_each
from jaxcg._sparse.sharded.team import Team, with_rows
from jaxcg.precond._band.ordering import whole
from jaxcg.precond._jacobi import Jacobi
from jaxcg.precond._multigrid import aggregates, coarsest, hierarchy
from jaxcg.precond._multigrid.coarsening import Coarsening, Rows, Setting, galerkin
from jaxcg.precond._multigrid.cycle import Level
from jaxcg.precond._multigrid.plan import Entries
from jaxcg.precond._multigrid.preconditioner import Amg, assembled


@pytree_dataclass
class Transfers:
    tentative: Any  # T's entries
    smoothings: Any  # the sums of A T and of Aᴴ T; none if T serves as it is
    turns: Any
    image: Any
    galerkin: Any


@pytree_dataclass
class StagePlan:
    diagonal: Any
    rows: Any  # of the entries of A and Aᴴ; negative on the diagonal
    radius: Any
    turn: Any
    transfers: Any


@pytree_dataclass
class Stage:
    """Each tuple holds what is for A and, unless that is Hermitian, what is for Aᴴ."""

    matrices: Any
    relaxation: Any
    prolongations: Any  # none on a last level that was only smoothed
    adjoints: Any  # of the prolongations
    plan: Any
    degree: int = static()


@pytree_dataclass
class GeneralAmg:
    @staticmethod
    def _upgrade(fields: dict[str, Any], version: int) -> Any:
        with programs.outside_traces():
            return _converted(**{name.lstrip("_"): value for name, value in fields.items()})


def _converted(
    stages: tuple[Stage, ...],
    bottom: Any,
    gain: Any,
    pattern: Any,
    size: int,
    real_size: int,
    dtype: np.dtype,
    refuses: str | None,
) -> Any:
    team = Team(getattr(stages[0].matrices[0] if stages else bottom, "sharding", None))
    if team.sharding is None and not stages:
        return dataclasses.replace(bottom.inner, _refuses=refuses)
    if team.sharding is not None:
        stages, pattern = jax.tree.map(
            lambda v: jax.device_put(v, team.sharding) if v.ndim else v, (stages, pattern)
        )
    hermitian = (
        len(stages[0].matrices) == 1 if stages else getattr(bottom.inner, "_hermitian", False)
    )
    if pattern is None:
        levels = tuple(_level(stage) for stage in stages if stage.prolongations)
        last = bottom if team.sharding or not bottom else bottom.inner
        last = last or Jacobi(stages[-1].relaxation)
        padded = real_size if real_size < size else None
        M = Amg(levels, last, gain, None, dtype, False, None, hermitian, padded, _refuses=refuses)
        return team.everywhere(M)
    setting = Setting(team, None, 0, hermitian, True, dtype, dtype, 0)
    if stages:
        A = _rows(stages[0].matrices[0])
    else:  # it was too small to coarsen, and its whole copy has entries in the rows that pad it
        A = with_rows(_rows(bottom.matrix)[:real_size], size)[team.numbers(size // team.count)]
    found = _replanned(setting._replace(finest=team.total(A.nnz)), A, stages, bottom)
    M = assembled(setting, A, found, pattern, real_size, gain)
    return dataclasses.replace(M, _refuses=refuses)


def _level(stage: Stage) -> Level:
    sides = []
    for k, matrix in enumerate(stage.matrices):
        P, R = stage.prolongations[-k], stage.adjoints[k - 1]
        A, P, R = (getattr(v, "_layout", v) for v in (matrix, P, R))
        sides.append(
            Level(A, stage.relaxation.conj() if k else stage.relaxation, P, R, stage.degree)
        )
    return Level.of_sides(sides)


def _rows(operator: Any) -> Any:
    rows = operator._own_rows() if hasattr(operator, "sharding") else to_scipy(operator)
    return rows.astype(np.result_type(rows.dtype, np.float64))


def _tentative(stage: Stage, sharding: Any) -> Any:
    """T's pattern was not stored, but the sums that smooth T give it back from the identity."""
    P, transfers = stage.prolongations[0], stage.plan.transfers
    if transfers.smoothings:
        identity = (stage.plan.rows[0] < 0).astype(P.dtype)
        factors = (on_each(sharding, after_zero, v) for v in (identity, transfers.tentative))
        P = P.with_values(jax.jit(lambda sums, *v: sums(*v))(transfers.smoothings[0], *factors))
    return aggregates.without_zeros(_rows(P))


def _replanned(setting: Setting, A: Any, stages: Any, bottom: Any) -> hierarchy.Hierarchy:
    """The same levels, with today's plans."""
    team, levels, plans = setting.team, [], []
    entries: Any = Entries(Places.in_order(team, A))
    for stage in (stage for stage in stages if stage.prolongations):
        P = tuple(map(_rows, stage.prolongations))
        pieces = {0: stage.relaxation} if team.sharding is None else None
        pieces = pieces or hosts.own_pieces(stage.relaxation, team.sharding)
        step = Coarsening(
            _tentative(stage, team.sharding),
            P if stage.plan.transfers.smoothings else (),
            np.concatenate([pieces[k] for k in team.parts]),
            stage.plan.radius if setting.hermitian else None,
            stage.degree,
        )
        level, plan, entries = hierarchy.level_of(setting, A, step, entries)
        levels.append(level)
        plans.append(plan)
        A = entries.numbers.filled(galerkin(team, A, P[0], P[-1]))
    if bottom is None:
        last = coarsest.diagonal(setting, A, entries.numbers)
    elif team.sharding is None:
        last = coarsest.factor(setting, A, entries.numbers, whole(A.shape[0]))
    else:
        rows = Rows(A, np.ones((A.shape[0], 1)), 1)
        last = coarsest.gathered(setting, rows, entries.numbers, lambda _: bottom.inner)
    return hierarchy.Hierarchy(tuple(levels), tuple(plans), last)
