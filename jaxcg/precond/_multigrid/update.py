"""Recomputes a level for new entries, on its old aggregates and patterns, by gathers alone.

The values of a split level have a first axis over the parts.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import precision
from jaxcg._core.kernels import take, unfused
from jaxcg._core.pytrees import pytree_dataclass, static
from jaxcg._sparse.places import Sums
from jaxcg._sparse.sharded import padding
from jaxcg._sparse.sharded.padding import on_each
from jaxcg._sparse.sharded.terms import SplitTerms
from jaxcg.precond._multigrid import smoother
from jaxcg.precond._multigrid.cycle import Level

Sources = tuple[Array, ...] | SplitTerms  # the place of the value for each slot of an operator


@pytree_dataclass
class Smoothing:
    """P = T − ω W A T, on the pattern of A T."""

    product: Sums
    nodes: Array  # the row of each entry
    tentative: Array  # the place of T's entry there
    transfers: tuple[Sources, Sources] | None  # None if the cycle smooths as it goes


@pytree_dataclass
class LevelPlan:
    """Values are numbers, or blocks with a row for each unknown of a node."""

    matrix: Sources
    diagonal: Array
    radius: Array | None
    blocks: Array | None  # makes blocks of the finest level's numbers
    tentative: Array  # T's values
    smoothing: Smoothing | None
    image: Sums  # A P
    galerkin: Sums  # Qᴴ A P, where Q is the prolongation for Aᴴ
    is_mirrored: bool = static(default=True)  # whether that is only the upper half
    adjoint: tuple[Sources, Smoothing | None] | None = None  # `matrix` and `smoothing` for Aᴴ


def taken(sharding: Any, values: Array, places: Array) -> Array:
    """The vector of the numbers at these places of each part."""
    if sharding is None:
        return take(values.ravel(), places)
    return padding.by_device(sharding, lambda v, own: take(v[0], own[0]), values, places)


def _refilled(operator: Any, sources: Sources, values: Array) -> Any:
    if isinstance(sources, SplitTerms):
        return operator.with_values(sources(precision.cast(values, operator.dtype)))
    values = precision.cast(values.ravel(), operator.contents[0].dtype)
    return operator.holding(tuple(take(values, each) for each in sources))


def _adjoint(values: Array) -> Array:
    return (values.mT if values.ndim == 3 else values).conj()


def _relaxation(level: Level, plan: LevelPlan, diagonal: Array) -> Array:
    """For a level that has its new matrix."""

    def magnitudes(level: Level, v: Array) -> Array:
        matrix = jax.tree.map(lambda v: v if v.dtype.kind in "iu" else abs(v), level.matrix)
        return dataclasses.replace(level, matrix=matrix).product(v)

    def times(v: Array) -> Array:
        return unfused(magnitudes, level, jnp.pad(v, level.margin) if level.margin else v)

    diagonal = precision.cast(
        diagonal if plan.radius is None else diagonal.real, level.relaxation.dtype
    )
    return smoother.relaxation(diagonal, times, plan.radius, level.degree)


def _smoothed(sharding: Any, plan: Smoothing, A: Array, T: Array, relaxation: Array) -> Array:
    weights = smoother.PROLONGATION_WEIGHT * precision.cast(relaxation, T.dtype)
    if sharding is not None:
        weights = padding.by_device(sharding, padding.stacked, weights)
    elif T.ndim == 3:
        weights = weights.reshape(-1, T.shape[1], 1)

    def combined(T: Array, own: Array, weights: Array, nodes: Array, image: Array) -> Array:
        return take(T, own) - take(weights, nodes) * image

    image = unfused(plan.product, A, T)
    return on_each(sharding, combined, T, plan.tentative, weights, plan.nodes, image)


def updated(level: Level, plan: LevelPlan, values: Array) -> tuple[Level, Array]:
    """The level for these values, and the values of the next."""
    sharding, sides = getattr(level.matrix, "sharding", None), level.sides()
    plans = [(plan.matrix, plan.smoothing), *([plan.adjoint] if plan.adjoint else [])]
    blocks = values if plan.blocks is None else take(values, plan.blocks)
    prolongations = []
    for k, (sources, smoothing) in enumerate(plans):
        matrix = _refilled(sides[k].matrix, sources, values.conj() if k else values)
        if k == 0:
            diagonal = taken(sharding, values, plan.diagonal)
            relaxation = _relaxation(dataclasses.replace(level, matrix=matrix), plan, diagonal)
        own, P = relaxation.conj() if k else relaxation, plan.tentative
        padded = jnp.pad(own, level.padding) if level.margin else own
        sides[k] = dataclasses.replace(sides[k], matrix=matrix, relaxation=padded)
        if smoothing is not None:
            P = _smoothed(sharding, smoothing, _adjoint(blocks) if k else blocks, P, own)
        prolongations.append(P)
    for k, (_, smoothing) in enumerate(plans):
        if smoothing is not None and smoothing.transfers is not None:
            (down, up), side = smoothing.transfers, sides[k]
            sides[k] = dataclasses.replace(
                side,
                prolongation=_refilled(side.prolongation, down, prolongations[k]),
                restriction=_refilled(side.restriction, up, prolongations[-1 - k].conj()),
            )
    image = unfused(plan.image, blocks, prolongations[0])
    coarse = unfused(plan.galerkin, _adjoint(prolongations[-1]), image)
    coarse = jnp.concatenate([coarse, _adjoint(coarse)]) if plan.is_mirrored else coarse
    return Level.of_sides(sides), coarse
