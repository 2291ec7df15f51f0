"""Means, variances and joint samples at new points.

Weights V that approximate C A⁻¹, for the covariances C with the data, predict with errors whose
covariance is T = K − V Cᵀ − C Vᵀ + V A Vᵀ. That exceeds the posterior's by a semidefinite matrix of
the second order in the error of V. Variances are its diagonal, and samples are drawn from it.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, division, draws, precision
from jaxcg._core.fences import fenced
from jaxcg._core.flat import matmul
from jaxcg._core.kernels import take, unfused
from jaxcg._core.pytrees import PyTree
from jaxcg._core.tangents import jvp_of_moving
from jaxcg._operators.kernel import KernelOperator
from jaxcg._posterior import fitting, points, semidefinite
from jaxcg._posterior.conditioning import Basis, Conditioned, conditioned
from jaxcg._posterior.fitting import Tier

_REFINED_AT_ONCE = 128  # points
# Points that are conditioned at once: enough for a product with the basis to run at full speed, and
# more while their arrays hold so few numbers that they stay in the cache.
_FEWEST_AT_ONCE, _CACHED = 64, 2**19
_ROWS_AT_ONCE = 2**17  # numbers of a sum of rows, which then stays in the cache
_ROUNDINGS = 4  # of a prior variance: a pivot below this is left out of the samples


class Predictor(NamedTuple):
    A: KernelOperator
    M: Any
    basis: Basis
    tier: Array
    rtol: Any  # of the variances, if block CG is to refine them; or else None

    def in_its_tier(self, act: Any, tiers: tuple[Tier, ...]) -> Any:
        """The last tier starts a refinement, as one copy of the solver is enough to compile."""
        tiers = tiers if self.rtol is None else tiers[-1:]
        return lax.switch(self.tier, [functools.partial(act, tier) for tier in tiers])

    def batch_size(self, tier: Tier) -> int:
        cached = _CACHED // max(self.A.shape[0], tier.neighbours * max(tier))
        return max(cached, _FEWEST_AT_ONCE) if self.rtol is None else _REFINED_AT_ONCE


class _Batch(NamedTuple):
    cross: Array
    priors: Array
    start: Conditioned

    def variances(self, explained: Array) -> Array:
        return jnp.maximum(self.priors - explained, precision.epsilon(explained) * self.priors)


def _batch(A: KernelOperator, basis: Basis, neighbours: int, new: PyTree) -> _Batch:
    cross = points.covariances(A, new)
    near = points.nearest(points.closeness(A, cross), neighbours)
    start = conditioned(A, basis, cross, near)
    return _Batch(cross, points.prior_variances(A, new), start)


def _refined(own: Predictor, basis: Basis, batch: _Batch) -> tuple[Array, Array]:
    """Return V and V A. A residual r leaves a variance too large by at most ‖r‖² / σ²."""
    fixed = lax.stop_gradient(batch)
    allowed = jnp.sqrt(own.rtol * fixed.variances(fixed.start.explained()))
    allowed *= fitting.least_noise(own.A)
    start = fixed.start.weights(lax.stop_gradient(basis))[0]
    X = fitting.solved_within(own.A, batch.cross.T, allowed, basis.deflating(own.M), start.T)[0]
    return X.T, devices.with_spec(own.A @ X).T


@jax.jit
def means(A: KernelOperator, weights: Array, new: PyTree) -> Array:
    def of_batch(new: PyTree) -> Array:
        # The terms cancel. XLA sums stored ones pairwise, with a fifth of a product's rounding.
        terms = unfused(lambda A, new: points.covariances(A, new) * weights[None], A, new)
        return fenced(terms.sum(axis=1))

    return points.in_batches(of_batch, new, points.NUMBERS_AT_ONCE // len(weights))


@functools.partial(jax.jit, static_argnums=2)
def variances(own: Predictor, new: PyTree, tiers: tuple[Tier, ...]) -> Array:
    def in_tier(tier: Tier) -> Array:
        basis = own.basis.with_rank(tier.rank)

        def of_batch(new: PyTree) -> Array:
            batch = _batch(own.A, basis, tier.neighbours, new)
            if own.rtol is None:
                return batch.variances(batch.start.explained())
            V, images = _refined(own, basis, batch)
            return batch.variances((V * (2 * batch.cross - images)).sum(axis=1))

        return points.in_batches(of_batch, new, own.batch_size(tier))

    return own.in_its_tier(in_tier, tiers)


@jax.custom_jvp
def _sums_of_rows(A: KernelOperator, near: Array, weights: Array) -> Array:
    """Of the kernel without its ridge. They cost far less than a product with as many vectors."""

    def rows_at(near: Array) -> Array:
        if A._stored is None or A._sharding is not None:
            return points.covariances(A, jax.tree.map(lambda v: take(v, near), A.points))
        return A._masked(take(A._stored, near).T).T

    def of_batch(given: tuple[Array, Array]) -> Array:
        add = jax.checkpoint(lambda sums, term: (sums + term[1][:, None] * rows_at(term[0]), None))
        zeros = jnp.zeros_like(given[1], shape=(len(given[1]), A.shape[0]))
        return lax.scan(add, zeros, (given[0].T, given[1].T))[0]

    return points.in_batches(of_batch, (near, weights), _ROWS_AT_ONCE // A.shape[0])


@functools.partial(_sums_of_rows.defjvp, symbolic_zeros=True)
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    def computed(given: tuple[Any, ...]) -> Array:
        return _sums_of_rows.fun(dataclasses.replace(given[0], _stored=None), *given[1:])

    return jvp_of_moving(computed, primals, tangents)


@functools.partial(jax.jit, static_argnums=(3, 4))
def departures(
    own: Predictor, new: PyTree, key: Array, count: int, tiers: tuple[Tier, ...]
) -> tuple[Array, Array]:
    """Return samples less the mean, and the largest share of a deviation that rounding may cost."""
    A = own.A

    def in_tier(tier: Tier) -> tuple[Array, Array]:
        basis = own.basis.with_rank(tier.rank)

        def of_batch(new: PyTree) -> tuple[Array, Array]:
            batch = _batch(A, basis, tier.neighbours, new)
            if own.rtol is not None:
                V, images = _refined(own, basis, batch)
                return V, 2 * batch.cross - images
            V, along, local = batch.start.weights(basis)
            near = batch.start.near
            images = matmul(along, basis.G.T) + _sums_of_rows(A, near, local)
            add = jax.vmap(lambda row, near, terms: row.at[near].add(terms))
            return V, 2 * batch.cross - add(images, near, local * take(A._ridges(), near))

        return points.in_batches(of_batch, new, own.batch_size(tier))

    V, rest = own.in_its_tier(in_tier, tiers)
    prior, explained = A._between(new, new), matmul(V, rest.T)
    T, rounding = prior - (explained + explained.T) / 2, precision.epsilon(V) * jnp.diagonal(prior)
    L = semidefinite.root(T, _ROUNDINGS * rounding)
    kept = (L**2).sum(axis=1)
    lost = division.fraction(abs(jnp.diagonal(T) - kept) + rounding, kept).max() / 2
    return matmul(draws.normal(key, (count, len(L)), np.dtype(L.dtype)), L.T), lax.stop_gradient(
        lost
    )
