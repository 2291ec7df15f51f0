"""Hessian-free optimisation (Martens, 2010) as an optax transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._core import checks, precision, trees
from jaxcg._core.kinds import stored
from jaxcg._core.pytrees import PyTree, is_traced
from jaxcg._core.status import RUNNING, Status
from jaxcg._linear.methods.cg import cg
from jaxcg._nonlinear.newton_cg import GOOD, POOR, agreement
from jaxcg._nonlinear.objective import Hessian
from jaxcg.optim._calling import Call, Model, named_by, read_call, warn_of_options, with_extras

_WARM_START_DECAY = 0.95
_DAMPING_STEP, _DAMPING_STEP_AFTER_REFUSAL = 1.5, 4.0


@stored
class HessianFreeState(NamedTuple):
    """The state of `hessian_free`.

    Attributes:
        value, grad: At the updated parameters, on the batch of the last update.
        damping: The multiple of the identity that the next update adds to the curvature.
        accepted: Whether the last update moved the parameters.
        inner_iterations: The CG steps that it took.
        internal: Not for use.
    """

    value: Array
    grad: PyTree
    damping: Array
    accepted: Array
    inner_iterations: Array
    internal: Any


def _gauss_newton(model: Callable[..., Any], loss: Callable[..., Any], params: PyTree) -> Any:
    """v ↦ Jᴴ H J v, for the model's Jacobian J and the loss's Hessian H in the model's outputs."""
    # Reverse mode throughout, as a custom VJP has no other.
    outputs, pull = jax.vjp(model, params)
    _, push = jax.vjp(pull, outputs)
    _, bend = jax.vjp(jax.grad(loss), outputs)

    def product(v: PyTree) -> PyTree:
        (image,) = pull(*bend(*push((precision.cast_like(v, params),))))
        return precision.cast_like(trees.conj(image), v)

    return product


def _checked_pair(model_fn: Any, loss_fn: Any) -> tuple[Any, Any]:
    if (model_fn is None) != (loss_fn is None):
        raise ValueError("`model_fn` and `loss_fn` go together: pass both or neither; got one.")
    return model_fn, loss_fn


def hessian_free(
    *,
    damping: float | None = None,
    maxiter: int = 30,
    rtol: float = 1e-2,
    model_fn: Callable[..., Any] | None = None,
    loss_fn: Callable[..., Any] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Damped Newton or Gauss–Newton steps, solved by truncated CG from the last step.

    An update solves (B + damping I) s = −g. The damping falls when f drops as the model foretold
    and rises when it does not; a step that does not lower f is refused. Call it as you would
    `optax.lbfgs`. Further keywords, such as a minibatch, go to each function that takes them, and
    may differ at each update.

    Args:
        damping: The first damping, in the units of the Hessian. By default ‖g‖ / max(‖x‖, 1).
        maxiter, rtol: The cap and tolerance of each inner solve.
        model_fn, loss_fn: With these, B is the Gauss–Newton matrix of
            `loss_fn(model_fn(params, **extra), **extra)`, which is never indefinite for a convex
            `loss_fn`. Without them it is the Hessian of `value_fn`. They may be passed to `update`
            instead, unless `value_fn` has arguments of those names.

    Example:
        >>> import jax, jax.numpy as jnp, optax, jaxcg
        >>> def loss(w, target):
        ...     return jnp.sum((w - target) ** 2)
        >>> optimiser, w, target = jaxcg.optim.hessian_free(damping=1e-4), jnp.zeros(2), jnp.ones(2)
        >>> value, grad = jax.value_and_grad(loss)(w, target)
        >>> step, state = optimiser.update(
        ...     grad, optimiser.init(w), w, value=value, grad=grad, value_fn=loss, target=target
        ... )
        >>> step.round(3).tolist()
        [1.0, 1.0]
    """
    _checked_pair(model_fn, loss_fn)
    checks.count("maxiter", maxiter)
    checks.tolerance("rtol", rtol, float)
    if damping is not None and not is_traced(damping) and not damping > 0:
        raise ValueError(f"`damping` must be positive; got {damping}.")

    def init(params: PyTree) -> HessianFreeState:
        model = Model(params)
        zero = jnp.zeros((), precision.scalar_dtype(model.free))
        first = zero if damping is None else zero + checks.tolerance("damping", damping, zero.dtype)
        internal = zero, precision.widen(trees.zeros_like(model.free))
        return HessianFreeState(
            *model.unknown_value_and_grad(), first, jnp.array(True), jnp.int32(0), internal
        )

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: Any,
        grad: PyTree,
        value_fn: Any,
        **extra: Any,
    ) -> tuple[PyTree, HessianFreeState]:
        given = {"model_fn": model_fn, "loss_fn": loss_fn}
        given |= {name: extra.pop(name) for name in (set(given) & set(extra)) - named_by(value_fn)}
        model, (predict, loss) = Model(params), _checked_pair(**given)
        warn_of_options(hessian_free, extra, value_fn, predict, loss)
        factor, last_step = state.internal
        call = read_call(updates, model, value, grad, model.function(value_fn, extra), factor)
        factor = call.objective.factor
        curvature: Any = Hessian(call.objective, call.point.x)
        if predict is not None:
            unscaled = _gauss_newton(
                model.function(predict, extra), with_extras(loss, extra), model.free
            )
            curvature = lambda v: trees.scale(factor, unscaled(v))  # noqa: E731
        end, step, ridge, accepted, steps = _damped_step(
            call, curvature, factor * state.damping, last_step, rtol, maxiter
        )
        updates, value, grad = call.results(end, model, state)
        return updates, HessianFreeState(
            value, grad, ridge / factor, accepted, steps, (factor, step)
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _damped_step(
    call: Call, curvature: Any, ridge: Array, last_step: PyTree, rtol: float, maxiter: int
) -> tuple[Any, ...]:
    objective, start, ascent = call
    natural = trees.norm(start.gradient) / jnp.sqrt(jnp.maximum(trees.dot(start.x, start.x), 1))
    ridge = jnp.where(ridge > 0, ridge, natural)

    def free(v: PyTree) -> PyTree:
        """Zero where an earlier link of the chain has masked the gradient."""
        return jax.tree.map(
            lambda v, a, g: jnp.where((a == 0) & (g != 0), 0, v), v, ascent, start.gradient
        )

    warm = trees.scale(jnp.array(_WARM_START_DECAY), free(last_step))
    step, info = cg(
        lambda v: trees.add_scaled(free(curvature(v)), ridge, v),
        trees.scale(jnp.array(-1), ascent),
        warm,
        rtol=rtol,
        maxiter=maxiter,
        verify="none",  # the fall of f judges the step
    )
    # The solution of a negative definite system would lead uphill.
    step = trees.where(info._negated == RUNNING, step, warm)
    promised = -trees.dot(start.gradient, step) - trees.dot(step, curvature(step)) / 2
    trial = objective.at(trees.add(start.x, step))
    ratio = agreement(objective, start, trial, step, promised)
    accepted = ratio > 0
    change = jnp.where(ratio < POOR, _DAMPING_STEP, jnp.where(ratio > GOOD, 1 / _DAMPING_STEP, 1))
    change = jnp.where(accepted, change, _DAMPING_STEP_AFTER_REFUSAL)
    # Negative curvature stops CG early, and only more damping gets it further.
    indefinite = info.status == int(Status.NOT_POSITIVE_DEFINITE)
    change = jnp.where(indefinite, jnp.maximum(change, _DAMPING_STEP), change)
    # Beyond this a step is lost to rounding, and the damping would only grow until it overflowed.
    ceiling = jnp.maximum(natural / precision.epsilon(step), ridge)
    ridge = jnp.where(
        jnp.isfinite(natural), jnp.minimum(change * ridge, ceiling), jnp.nan_to_num(ridge)
    )
    end, step = trees.where(accepted, (trial, step), (start, trees.zeros_like(step)))
    return end, step, ridge, accepted, info.iterations
