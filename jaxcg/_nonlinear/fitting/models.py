"""The Gauss–Newton model at a point, and its minimum within a trust region.

Gradients are Jᵀr over the residual's unit. Steps and radii are in the caller's units.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, division, flat, loops, powers, precision, rows, trees
from jaxcg._core.division import quotient
from jaxcg._core.flat import matmul
from jaxcg._core.kernels import unfused
from jaxcg._core.primitives import by_spread
from jaxcg._core.pytrees import PyTree
from jaxcg._core.status import Status
from jaxcg._linear.methods.steihaug import within_radius
from jaxcg._nonlinear.bounds import masked
from jaxcg._nonlinear.fitting.cost import Fit

_SECULAR_STEPS = 8
_HARDLY = 1e-3
_PROJECTED_TWICE_FROM = 64  # rows: a longer sum's rounding makes a dependent column look free
TIGHT = 1e-3  # an inner tolerance at which the step is near enough to judge convergence by


class Model(NamedTuple):
    x: PyTree
    cost: Array  # over the unit squared
    bulk: Array  # the same, with each gross outlier cut down
    unit: Array
    gradient: PyTree
    norms: PyTree  # of the Jacobian's columns
    factor: Array | None  # the transpose of R in [J, r] = Q R, for J with columns of length 1
    bad_row: Array | None  # the first of J that is not finite, or −1


class Region(NamedTuple):
    """‖scales (step − held)‖ ≤ radius, where only the `free` unknowns move on from `held`."""

    scales: PyTree
    radius: Array
    free: PyTree
    held: PyTree
    forcing: Array  # the relative tolerance of an inner solve


class Proposal(NamedTuple):
    step: PyTree
    length: Array
    on_boundary: Array
    # The full Gauss–Newton step, what it would take off the cost, and whether those are known.
    newton: PyTree
    decrement: Array
    is_exact: Array
    products: Array


def _triangular(columns: PyTree) -> Array:
    """By modified Gram–Schmidt, which is stable for least squares, shards, and batches well."""
    count = rows.count(columns)
    later = np.triu(np.ones((count, count), bool))
    passes = 2 if flat.length(columns) > count * _PROJECTED_TWICE_FROM else 1

    def eliminate(columns: PyTree, k: Any) -> tuple[PyTree, Array]:
        v, parts = rows.read(columns, k), list[Array]()
        for _ in range(passes):
            # A matrix product would add a million rows one by one, and lose three digits.
            products = jax.vmap(trees.dot, (0, None))(columns, v)
            if not parts:
                per_length = division.inverse_root(products[k])
            parts.append(jnp.where(jnp.asarray(later)[k], products * per_length, 0))
            columns = jax.vmap(trees.add_scaled, (0, 0, None))(columns, -parts[-1] * per_length, v)
        return columns, trees.total(parts)

    steps = np.arange(count - 1, dtype=np.int32)
    return lax.scan(eliminate, columns, steps, unroll=count <= 5)[1].T


def _first_bad_row(is_spread: bool, *columns: Array) -> list[Array]:
    """Or −1, which is also the answer where the search would gather rows that are split."""
    if is_spread or not trees.size(columns):
        return [jnp.full((), -1, np.int32)]
    is_bad = flat.flatten([~jnp.isfinite(v).all(axis=0) for v in columns])
    return [jnp.where(is_bad.any(), precision.cast(jnp.argmax(is_bad), np.int32), -1)]


def dense_model(fit: Fit, x: PyTree, **curvature: float) -> Model:
    r, columns = fit.jacobian(x)
    misfit = fit.misfit(r, **curvature)
    (bad_row,) = by_spread(_first_bad_row, *jax.tree.leaves(columns))
    columns, units = jax.vmap(lambda v: powers.normalised(misfit.weighted(v)))(columns)
    lengths = jax.vmap(trees.norm)(columns)
    gradient = flat.unflatten(rows.inner(columns, misfit.r) * units, x)
    # An infinite slope may be one that a bound resists.
    lengths = jnp.where(jnp.isfinite(lengths), lengths, 0)
    columns = jax.vmap(
        lambda v, length: trees.where(
            length > 0, trees.scale(quotient(1, length), v), trees.zeros_like(v)
        )
    )(columns, lengths)
    columns = jax.tree.map(lambda J, r: jnp.concatenate([J, r[None]]), columns, misfit.r)
    factor = precision.cast(_triangular(columns), misfit.cost.dtype)
    norms = flat.unflatten(jnp.where(lengths > 0, lengths * units, 0), x)
    return Model(x, *misfit[2:], gradient, norms, factor, bad_row)


def model_at(fit: Fit, x: PyTree, near: Model | None = None) -> Model:
    """Estimated column norms are taken from a model `near` by, if the cost has hardly changed."""
    if fit.is_dense:
        return dense_model(fit, x)
    r, _, pull = fit.linearised(x)
    misfit = fit.misfit(r)
    probed = functools.partial(fit.probed_norms, x, misfit, pull)
    if near is None:
        norms = probed()
    else:
        change = misfit.bulk * (misfit.unit / near.unit) ** 2 - near.bulk
        norms = loops.cond(jnp.abs(change) < _HARDLY * near.bulk, lambda: near.norms, probed)
    return Model(x, *misfit[2:], pull(misfit.weighted(misfit.r)), norms, None, None)


def _flat(model: Model, tree: PyTree) -> Array:
    return precision.cast(flat.flatten(tree), model.cost.dtype)


def _dense_image(model: Model, step: PyTree) -> Array:
    return matmul(_flat(model, model.norms) * _flat(model, step) / model.unit, model.factor[:-1])  # type: ignore[index]


def promised(fit: Fit, model: Model, free: PyTree, step: PyTree) -> Array:
    """How far the model falls."""
    if fit.is_dense:
        image = _dense_image(model, step)
    else:
        r, push, _ = fit.linearised(model.x)
        image = trees.scale(1 / model.unit, fit.misfit(r).weighted(push(step)))
    slope = (
        precision.cast(trees.dot(masked(free, model.gradient), step), model.unit.dtype) / model.unit
    )
    return -slope - precision.cast(trees.dot(image, image), slope.dtype) / 2


def _damping(values: Array, weights: Array, radius: Array) -> Array:
    """The λ at which ‖weights / (values² + λ)‖ is the radius, by Newton's method from below."""

    def improved(_: Array, damping: Array) -> Array:
        inverses = quotient(1, values**2 + damping)
        step, unit = powers.normalised(weights * inverses)
        square = trees.dot(step, step)
        excess = jnp.sqrt(square) * quotient(unit, radius) - 1
        return damping + jnp.maximum(excess, 0) * quotient(square, trees.dot(step, step * inverses))

    first = jnp.maximum((quotient(jnp.abs(weights), radius) - values**2).max(), 0)
    return lax.fori_loop(0, _SECULAR_STEPS, improved, first)


def _dense_proposal(model: Model, region: Region) -> Proposal:
    """Exactly, by the singular values of the triangular factor."""
    factor: Any = model.factor
    z, scales = factor[-1], _flat(model, region.scales)
    z = z if region.held is None else z + _dense_image(model, region.held)
    shares = quotient(_flat(model, masked(region.free, model.norms)), scales)
    # An unknown that cannot move gets an equation of its own, or it would seem nearly null.
    still = jnp.diag(jnp.where(shares > 0, 0, shares.max()))
    matrix = jnp.concatenate([jnp.nan_to_num(shares[:, None] * factor[:-1]), still], axis=1)
    V, values, Ut = jnp.linalg.svd(matrix, full_matrices=False)
    # A direction is null if the columns cancel in it, and not if they are merely short.
    noise = (
        4
        * precision.epsilon((model.x, z))
        * jnp.maximum(
            jnp.sqrt(((shares[:, None] * V) ** 2).sum(axis=0)),
            precision.epsilon(z) ** 0.5 * values[0],
        )
    )
    values, z = (jnp.where(values > noise, v, 0) for v in (values, matmul(Ut[:, : len(z)], z)))
    radius = region.radius / model.unit
    damping = _damping(values, values * z, radius)

    def step(damping: Any) -> tuple[PyTree, Array]:
        scaled = -matmul(V, quotient(values * z, values**2 + damping))
        scaled = jnp.where(shares > 0, scaled, 0)
        change = flat.unflatten(scaled * quotient(model.unit, scales), model.x)
        return change, model.unit * trees.norm(scaled)

    yes, none = jnp.array(True), jnp.zeros((), np.int32)
    return Proposal(*step(damping), damping > 0, step(0)[0], trees.dot(z, z) / 2, yes, none)


def _iterative_proposal(fit: Fit, model: Model, region: Region) -> Proposal:
    """By Steihaug's truncated CG on the normal equations."""
    r, push, pull = fit.linearised(model.x)
    misfit = fit.misfit(r)

    inverses = masked(region.free, jax.tree.map(functools.partial(quotient, 1), region.scales))

    def over_scales(v: PyTree) -> PyTree:
        return jax.tree.map(lambda w, v: jnp.where(w == 0, 0, w * v), inverses, v)

    def normal(v: PyTree) -> PyTree:
        if devices.in_shard_map():
            return pull(misfit.weighted(misfit.weighted(push(v))))
        return pull(unfused(lambda v: misfit.weighted(misfit.weighted(push(v))), v))

    gradient = model.gradient
    if region.held is not None:
        gradient = trees.add(gradient, normal(trees.scale(1 / model.unit, region.held)))
    size, dtype = trees.size(model.x), precision.scalar_dtype(model.x)
    # Below the gradient's rounding, CG would run off along a null space.
    shares = over_scales(model.norms)
    floor = (
        precision.epsilon((model.x, r))
        * precision.cast(jnp.sqrt(2 * misfit.bulk), dtype)
        * trees.max_abs(shares)
    )
    inner = within_radius(
        lambda v: over_scales(normal(over_scales(v))),
        None,
        trees.scale(jnp.array(-1), over_scales(gradient)),
        precision.cast(region.radius / model.unit, dtype),
        precision.cast(region.forcing, dtype),
        floor,
        min(10 * size + 20, np.iinfo(np.int32).max),
    )
    step = trees.scale(model.unit, over_scales(inner.x))
    length, decrement = (
        precision.cast(v, model.unit.dtype) for v in (inner.length, inner.decrease)
    )
    is_exact = ~inner.on_boundary & (inner.status == int(Status.CONVERGED))
    is_exact &= (region.forcing <= TIGHT) | (inner.iterations == 0)
    return Proposal(
        step, model.unit * length, inner.on_boundary, step, decrement, is_exact, inner.iterations
    )


def proposal(fit: Fit, model: Model, region: Region) -> Proposal:
    return (
        _dense_proposal(model, region) if fit.is_dense else _iterative_proposal(fit, model, region)
    )
