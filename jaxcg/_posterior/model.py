"""`posterior`, and the model that it returns."""

import dataclasses
import functools
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._core import checks, devices, failure, precision, programs, rows
from jaxcg._core.failure import OnFailure
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass, static
from jaxcg._core.status import RUNNING, Status
from jaxcg._core.tangents import nan_where
from jaxcg._operators import convert
from jaxcg._operators.kernel import KernelOperator
from jaxcg._posterior import fitting, predictions
from jaxcg._posterior import points as new_points
from jaxcg._posterior.conditioning import Basis, following
from jaxcg._posterior.fitting import Tier
from jaxcg._posterior.info import PosteriorInfo
from jaxcg.precond._vecchia import NEIGHBOURS, RANK, computed, vecchia

_RANK, _BASIS_ENTRIES = 768, 768 * 40_000


@pytree_dataclass
class Posterior:
    """A Gaussian process given its data, as a pytree. Make one with `jaxcg.posterior`.

    Its methods take points like the kernel's, with a first axis of any length. They predict the
    function itself: for an observation, add the noise to the variance.
    """

    _A: KernelOperator
    _M: Any
    _weights: Array  # A⁻¹y
    _basis: Basis
    _tier: Array
    _info: PosteriorInfo
    _tiers: tuple[Tier, ...] = static()

    def mean(self, points: PyTree) -> Array:
        """The posterior mean at each point."""
        with devices.on_mesh_of(self._A):
            points = new_points.checked(self._A, points)
            return predictions.means(_unstored(self._A), self._weights, points)

    def variance(self, points: PyTree, *, rtol: ArrayLike | None = None) -> Array:
        """The posterior variance at each point. But for rounding it can only be too large.

        Args:
            rtol: With it, block CG refines each to that relative error, as far as rounding allows.
                Without it there is no pass over the kernel, and `info` has the error.
        """
        with devices.on_mesh_of(self._A):
            points, (own, tiers) = new_points.checked(self._A, points), self._predictor(rtol)
            if not rows.count(points):
                return jnp.zeros(0, own.A.dtype)
            own = own._replace(A=_unstored(own.A)) if rtol is None else own
            return predictions.variances(own, points, tiers)

    def sample(
        self, points: PyTree, *, key: Array, count: int = 1, rtol: ArrayLike | None = None
    ) -> tuple[Array, PosteriorInfo]:
        """Joint samples at the points. Memory grows with the square of their number.

        Args:
            key: For the white noise.
            count: How many samples. More cost hardly anything.
            rtol: As for `variance`, whose values the samples have for theirs.

        Returns:
            The samples, with a first axis of length `count`, and the model's info with the error
            that rounding adds to their deviations.
        """
        count, key = checks.positive_count("count", count), checks.key(key)
        with devices.on_mesh_of(self._A):
            points, (own, tiers) = new_points.checked(self._A, points), self._predictor(rtol)
            if not rows.count(points):
                return jnp.zeros((count, 0), own.A.dtype), self._info
            found, lost = predictions.departures(own, points, key, count, tiers)
            error = self._info.deviation_error
            error = error if own.rtol is None else jnp.minimum(error, own.rtol / 2)
            return self.mean(points)[None] + found, self._info._with_deviation_error(error + lost)

    def _predictor(self, rtol: Any) -> tuple[predictions.Predictor, tuple[Tier, ...]]:
        """With the tiers that it may be in."""
        M, tier = None if rtol is None else self._M, programs.known_value(self._tier)
        rtol = None if rtol is None else checks.tolerance("rtol", rtol, self._A.dtype)
        tiers = self._tiers if is_traced(tier) else (self._tiers[int(tier)],)
        return predictions.Predictor(self._A, M, self._basis, self._tier, rtol), tiers

    def __repr__(self) -> str:
        return f"Posterior({self._A!r})"


def _unstored(A: KernelOperator) -> KernelOperator:
    return dataclasses.replace(A, _stored=None)


@functools.partial(jax.jit, static_argnums=4)
def _built(
    A: KernelOperator, y: Array, M: Any, maxiter: Any, tiers: tuple[Tier, ...]
) -> tuple[Any, PosteriorInfo]:
    fixed = lax.stop_gradient(A)
    if M is None:
        near = new_points.earlier_neighbours(fixed, min(NEIGHBOURS, len(y) - 1))
        M = computed(_unstored(fixed), near, min(RANK, len(y)))
    checked = fitting.Checked.among(fixed)
    basis, found = fitting.candidates(fixed, checked, tiers)
    fit = fitting.fitted(A, A._masked(y), basis.deflating(M), checked, maxiter)
    weights, exact, mean_error, solves = fit
    tier, deviation_error = fitting.chosen(checked, found, exact)
    status, (rank, neighbours) = solves.status.max(), jnp.asarray(tiers, np.int32)[tier]
    info = PosteriorInfo(
        status,
        solves.iterations.max(),
        solves.residual_norm[0],
        _negated=lax.full_like(status, RUNNING, np.int8),
        mean_error=mean_error,
        rank=rank,
        neighbours=neighbours,
    )._with_deviation_error(deviation_error)
    # A solve that met a NaN returns zero, which would be a plausible mean.
    weights = nan_where(status == int(Status.NON_FINITE), weights)
    return (M, weights, following(A, basis), tier), lax.stop_gradient(info)


def posterior(
    A: KernelOperator,
    y: ArrayLike,
    M: Any = None,
    *,
    rank: int | None = None,
    neighbours: int = 256,
    maxiter: ArrayLike | None = None,
    on_failure: OnFailure = "ignore",
) -> tuple[Posterior, PosteriorInfo]:
    """Condition a Gaussian process of mean zero on its data, with one solve.

    Variances are conditioned on some global directions and on each point's neighbours. It takes as
    few as bring the deviations within about 1% at some points that it checks against true solves.

    Args:
        A: A real `jaxcg.kernel` on the data's points, whose ridge is the variance of the noise.
        y: One observation for each point. Where the ridge is ∞, it may hold anything.
        M: A preconditioner for `A`, as from training. By default it builds `vecchia`.
        rank, neighbours: The most that it may take. The rank is 768 by default, and less beyond
            40,000 points, to bound the memory.
        maxiter, on_failure: As in `cg`. The policy applies if the model is not usable.

    Returns:
        A `Posterior`, with `mean`, `variance` and `sample`; and a `PosteriorInfo`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> A = jaxcg.kernel(lambda p, q: jnp.exp(-abs(p - q)), jnp.arange(3.0), ridge=1.0)
        >>> model, info = jaxcg.posterior(A, jnp.ones(3))
        >>> far = jnp.array([50.0])
        >>> print(f"{model.mean(far)[0]:.2f} {model.variance(far)[0]:.2f}", bool(info.usable))
        0.00 1.00 True
    """
    if not isinstance(A, KernelOperator) or A.others is not None or A.dtype.kind == "c":
        raise TypeError(
            f"`A` must be a real `jaxcg.kernel` without `others`; got {type(A).__name__}. For a "
            "matrix K, make one of `lambda i, j: K[i, j]` on the points `jnp.arange(n)`."
        )
    checks.choice("on_failure", on_failure, get_args(OnFailure))
    n, y = A.shape[0], checks.array("y", checks.listed_numbers_as_array(y))
    if y.shape != (n,) or jnp.iscomplexobj(y):
        raise ValueError(
            f"`y` must be real, with the shape ({n},); got {checks.describe(y)}. Use `jax.vmap` "
            "for several outputs."
        )
    rank = min(_RANK, -(-_BASIS_ENTRIES // n)) if rank is None else rank
    most = checks.positive_count("rank", rank), checks.positive_count("neighbours", neighbours)
    tiers, y = fitting.tiers(n, *most), precision.cast(devices.with_spec(y), A.dtype)
    if M is None and not is_traced(jax.tree.map(programs.known_value, A.points)):
        M = vecchia(A)
    with devices.on_mesh_of(A):
        M, A = convert.preconditioner(M, "y", y), A._without_missing()
        (M, weights, basis, tier), info = _built(A, y, M, maxiter, tiers)
    (weights, basis), info = failure.enforce(on_failure, (weights, basis), info, ~info.usable)
    return Posterior(A, M, weights, basis, tier, info, tiers), info
