"""Recomputes a hierarchy for new entries, on its old aggregates and patterns, by gathers alone."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import trees
from jaxcg._core.kernels import take, unfused
from jaxcg._core.trees import pytree_dataclass
from jaxcg._sparse.layouts.choice import Layout
from jaxcg._sparse.terms import Terms
from jaxcg.precond._band.cholesky import BandFactor, refactorised
from jaxcg.precond._jacobi import Jacobi
from jaxcg.precond._multigrid import smoother
from jaxcg.precond._multigrid.cycle import Level
from jaxcg.precond._update import KnownPattern

Sources = tuple[Array, ...]  # for each slot of a layout, the place of its value


@pytree_dataclass
class Smoothing:
    """P = T − ω D⁻¹A T, on the pattern of A T."""

    product: Terms
    nodes: Array  # the row of each entry
    tentative: Array  # the place of T's entry there
    transfers: tuple[Sources, Sources] | None  # None if the cycle smooths as it goes


@pytree_dataclass
class LevelPlan:
    """Values are numbers, or blocks with a row for each unknown of a node."""

    matrix: Sources
    diagonal: Array
    radius: Array
    blocks: Array | None  # makes blocks of the finest level's numbers
    tentative: Array  # T's values
    smoothing: Smoothing | None
    image: Terms  # A P
    galerkin: Terms  # the upper half of Pᴴ A P


@pytree_dataclass
class Plan:
    pattern: KnownPattern
    diagonal: Array
    levels: tuple[LevelPlan, ...]
    coarsest: Array  # its blocks, or only its diagonal


def _refilled(layout: Layout, sources: Sources, values: Array) -> Layout:
    dtype = layout.contents[0].dtype
    return layout.holding(tuple(trees.cast(take(values.ravel(), each), dtype) for each in sources))


def _adjoint(values: Array) -> Array:
    return (values.mT if values.ndim > 1 else values).conj()


def _level(level: Level, plan: LevelPlan, values: Array) -> tuple[Level, Array]:
    """The level for these values, and the values of the next."""
    matrix = _refilled(level.matrix, plan.matrix, values)
    scales = trees.inverse_root(take(values.ravel(), plan.diagonal).real)
    scales = trees.cast(scales, level.relaxation.dtype)
    magnitudes = dataclasses.replace(
        level, matrix=matrix.holding(jax.tree.map(jnp.abs, matrix.contents))
    )
    row_sums = scales * unfused(magnitudes.product, jnp.pad(scales, level.margin))
    relaxation = smoother.relaxation(scales**2, row_sums, plan.radius, level.degree)
    level = dataclasses.replace(level, matrix=matrix, relaxation=jnp.pad(relaxation, level.padding))
    values = values if plan.blocks is None else take(values, plan.blocks)
    P, smoothing = plan.tentative, plan.smoothing
    if smoothing is not None:
        weights = smoother.PROLONGATION_WEIGHT * trees.cast(relaxation, P.dtype)
        weights = weights.reshape(-1, P.shape[1], 1) if P.ndim > 1 else weights
        image = unfused(smoothing.product, values, P)
        P = take(P, smoothing.tentative) - take(weights, smoothing.nodes) * image
    if smoothing is not None and smoothing.transfers is not None:
        prolongation = _refilled(level.prolongation, smoothing.transfers[0], P)
        restriction = _refilled(level.restriction, smoothing.transfers[1], P.conj())
        level = dataclasses.replace(level, prolongation=prolongation, restriction=restriction)
    upper = unfused(plan.galerkin, _adjoint(P), unfused(plan.image, values, P))
    return level, jnp.concatenate([upper, _adjoint(upper)])


def gain_for(diagonal: Any, xp: Any) -> Any:
    """The power of two that centres the diagonal on 1, so that the cycle can use float32."""
    middle = xp.sqrt(abs(diagonal.min())) * xp.sqrt(abs(diagonal.max()))
    middle = xp.where(xp.isfinite(middle) & (middle > 0), middle, 1).astype(diagonal.dtype)
    if xp is np:
        return np.ldexp(np.ones((), diagonal.dtype), 1 - np.frexp(middle)[1])
    return trees.reciprocal(trees.unit_near(middle, middle))


@jax.jit
def updated(
    plan: Plan, levels: tuple[Level, ...], coarsest: Any, values: Array, sound: Array
) -> Any:
    """The levels, the coarsest solve and the gain. That is zero, which the solve reports as a bad
    preconditioner, unless the matrix is positive definite."""
    diagonal, new = take(values, plan.diagonal).real, []
    gain = gain_for(diagonal, jnp)
    values, sound = trees.scale(gain, values), sound & (diagonal.min() > 0)
    for level, level_plan in zip(levels, plan.levels, strict=True):
        level, values = _level(level, level_plan, values)
        new.append(level)
    last = take(values.ravel(), plan.coarsest)
    if isinstance(coarsest, BandFactor):
        coarsest, definite = refactorised(coarsest, last)
        sound &= definite
    else:
        coarsest = Jacobi(trees.cast(trees.inverse_root(last.real) ** 2, coarsest.dtype))
    return tuple(new), coarsest, jnp.where(sound, gain, 0)
