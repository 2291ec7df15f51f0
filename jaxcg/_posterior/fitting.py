"""The one solve of a posterior, and the checks that choose how much its variances condition on.

Some points of the data stand for new ones. Left out, point i has the variance 1 / (A⁻¹)ᵢᵢ less its
ridge. The solve finds those columns of A⁻¹ beside A⁻¹y, and conditioning on a unit vector in place
of covariances gives the approximation to compare.

A residual r changes a mean by vᵀr, for the weights v of its data. As σ² ‖v‖² is at most the
variance there, where σ² is the ridge, that is at most ‖r‖ / σ deviations.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, division, loops, powers, precision, rows, trees
from jaxcg._core.flat import matmul
from jaxcg._core.info import Info
from jaxcg._linear.engine.options import DEFAULT_RTOL
from jaxcg._linear.families.block_cg import block_cg
from jaxcg._operators.kernel import KernelOperator
from jaxcg._posterior import points
from jaxcg._posterior.conditioning import Basis, added_noise, conditioned, global_basis

_CHECKED = 23  # points
_AIM = 0.012  # for their deviations. The worst of thousands of points is about twice as far off
_SETTLED = 0.009  # the part of their error that more neighbours would cure
_SUMMED = 1  # roundings of the norm of a mean's terms, by which their sum is off
# Residuals, per deviation of the noise. The second holds where rounding would not allow the first.
_TIGHTEST, _LOOSEST = 2e-3, 1e-2


class Tier(NamedTuple):
    rank: int
    neighbours: int


def tiers(n: int, rank: int, neighbours: int) -> tuple[Tier, ...]:
    """From the cheapest to the most accurate."""
    shares = (1 / 6, 1 / 8), (1 / 6, 7 / 16), (1 / 2, 1 / 8), (1 / 2, 7 / 16), (1, 1 / 4), (1, 1)
    found = (
        Tier(min(math.ceil(rank * a), n), min(math.ceil(neighbours * b), n)) for a, b in shares
    )
    return tuple(dict.fromkeys(found))


class Checked(NamedTuple):
    """The points that are left out, one at a time."""

    numbers: Array
    cross: Array
    ridges: Array
    rounding: Array  # of the prior variance
    counts: Array  # false for one that is missing, or has no variance to begin with

    @staticmethod
    def among(A: KernelOperator) -> "Checked":
        # XLA would sort a constant while it compiles, which takes seconds and prints an alarm.
        observed = powers.opaque(A._masked(jnp.ones(A.shape[0], bool)))
        order = jnp.asarray(np.random.default_rng(1).permutation(A.shape[0]), np.int32)
        numbers = order[jnp.argsort(~observed[order], stable=True)[:_CHECKED]]
        own = rows.read(A.points, numbers)
        priors, cross = points.prior_variances(A, own), points.covariances(A, own)
        rounding, counts = precision.epsilon(priors) * priors, (priors > 0) & observed[numbers]
        return Checked(numbers, cross, A._ridges()[numbers], rounding, counts)

    def variances(self, precisions: Array) -> Array:
        """From their entries of A⁻¹."""
        return jnp.maximum(division.inverse(precisions) - self.ridges, self.rounding)

    def errors(self, found: Array, exact: Array) -> Array:
        """The largest relative one of a deviation, for each row of variances."""
        errors = abs(jnp.sqrt(division.fraction(*jnp.broadcast_arrays(found, exact[None]))) - 1)
        return jnp.where(self.counts[None], errors, 0).max(axis=1)


class Fit(NamedTuple):
    weights: Array  # A⁻¹y
    variances: Array  # of the points that are checked
    mean_error: Array
    solves: Info


def least_noise(A: KernelOperator) -> Array:
    """The σ above, which is no less than rounding."""
    return jnp.sqrt((lax.stop_gradient(A)._ridges().clip(min=0) + added_noise(A)).min())


def _tolerance(A: KernelOperator) -> Array:
    noise = least_noise(A)
    rounding = precision.epsilon(noise) * jnp.linalg.norm(
        lax.stop_gradient(A).diagonal() / noise**2
    )
    return jnp.clip(rounding, _TIGHTEST, _LOOSEST)


def solved_within(
    A: KernelOperator, B: Array, allowed: Array, M: Any, X0: Any = None, maxiter: Any = None
) -> tuple[Array, Info]:
    """Return A⁻¹B and its info, with each column's residual below what is `allowed` for it."""
    units = lax.stop_gradient(jnp.where(allowed > 0, allowed, 1))
    B, X0 = jax.tree.map(lambda v: v / units[None], (B, X0))
    X, info = block_cg(A, B, X0, M=M, rtol=0, atol=1, maxiter=maxiter, derivative_rtol=DEFAULT_RTOL)
    info = dataclasses.replace(info, residual_norm=units * info.residual_norm)
    return devices.with_spec(X) * units[None], info


def _units(numbers: Array, like: Array) -> Array:
    return precision.cast(
        numbers[:, None] == np.arange(len(like), dtype=np.int32)[None], like.dtype
    )


def fitted(A: KernelOperator, y: Array, M: Any, checked: Checked, maxiter: Any) -> Fit:
    units = _units(checked.numbers, y)
    B = jnp.concatenate([y[None], units]).T
    allowed = jnp.full(B.shape[1], _tolerance(A)).at[0].multiply(len(y) ** 0.5 * least_noise(A))
    X, solves = solved_within(A, B, allowed, M, maxiter=maxiter)
    weights, (A, X, B) = X[:, 0], lax.stop_gradient((A, X, B))
    R = B - devices.with_spec(A @ X)
    # This form of (A⁻¹)ᵢᵢ has an error of the second order.
    precisions = (X[:, 1:] * (units.T + R[:, 1:])).sum(axis=0)
    variances = checked.variances(precisions)
    of_data = units - X[:, 1:].T * division.inverse(precisions)[:, None]
    rounding = (
        _SUMMED * precision.epsilon(y) * jax.vmap(trees.safe_norm)(checked.cross * X[None, :, 0])
    )
    errors = (abs(matmul(of_data, R[:, 0])) + rounding) * division.inverse_root(variances)
    return Fit(weights, variances, jnp.where(checked.counts, errors, 0).max(), solves)


def _left_out_variances(A: KernelOperator, basis: Basis, checked: Checked, counts: Any) -> Array:
    """A row for each count of neighbours."""
    units, most = _units(checked.numbers, basis.W[:, 0]), min(max(counts) + 1, A.shape[0])
    scores = jnp.where(units > 0, np.inf, points.closeness(A, checked.cross))
    found = conditioned(A, basis, units, points.nearest(scores, most), first_is_exact=True)
    return jnp.stack([checked.variances(found.explained(count + 1)) for count in counts])


def candidates(A: KernelOperator, checked: Checked, tiers: tuple[Tier, ...]) -> tuple[Basis, Array]:
    """Return the basis, and the variances in each tier that it serves; ∞ in the others.

    A higher rank is taken while the lower one's variances still fall with yet more neighbours.
    """

    def from_rank(rank: int, *higher: int) -> tuple[Basis, Array]:
        basis = global_basis(A, rank)
        found = _left_out_variances(A, basis, checked, [tier.neighbours for tier in tiers])
        served = jnp.where(np.array([[tier.rank == rank] for tier in tiers]), found, np.inf)

        def own() -> tuple[Basis, Array]:
            return basis.with_rank(tiers[-1].rank), served

        if not higher:
            return own()
        is_settled = checked.errors(served, found[-1]).min() < _SETTLED
        return loops.cond(is_settled, own, lambda: from_rank(*higher))

    return from_rank(*sorted({tier.rank for tier in tiers}))


def chosen(checked: Checked, found: Array, exact: Array) -> tuple[Array, Array]:
    """Return the first tier that meets the aim, or else the best; and its error."""
    errors = checked.errors(found, exact)
    best = jnp.argmin(jnp.maximum(errors, _AIM)).astype(np.int32)
    # No check sees the rounding of a difference from the prior variance.
    unseen = jnp.where(checked.counts, division.fraction(checked.rounding, exact), 0).max()
    return best, errors[best] + unseen / 2
