"""Nonlinear CG as optax transformations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._core import checks, loops, precision, trees
from jaxcg._core.kinds import stored
from jaxcg._core.primitives import forward_only
from jaxcg._core.pytrees import PyTree
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._nonlinear.descent import Descent
from jaxcg._nonlinear.directions import FORMULAS
from jaxcg._nonlinear.objective import Point
from jaxcg._nonlinear.options import MethodOption, MethodOptions, RestartOption
from jaxcg._nonlinear.parameters import is_inexact
from jaxcg.optim._calling import Call, Model, kept_factor, read_call, warn_of_options

_NO_REVERSE_MODE = (
    "The line search in `update` has no reverse derivative. Differentiate `jaxcg.minimize`, use "
    "`jax.jvp`, or apply `jax.lax.stop_gradient` to the updates."
)


@stored
class NonlinearCGState(NamedTuple):
    """The state of `nonlinear_cg`.

    Attributes:
        value, grad: At the updated parameters, for `optax.value_and_grad_from_state`.
        status: `CONVERGED` if the last line search found a step or the gradient is zero, and
            otherwise the `jaxcg.Status` that says why not.
        internal: Not for use.
    """

    value: Array
    grad: PyTree
    status: Array
    internal: Any


@stored
class ScaleByNonlinearCGState(NamedTuple):
    """The state of `scale_by_nonlinear_cg`. `beta` built the last direction."""

    beta: Array
    internal: Any


def _descent(options: MethodOptions, x: PyTree) -> Descent:
    method = options.build(x, None)
    assert isinstance(method, Descent)
    return method


@jax.jit
def _step(method: Descent, call: Call, state: Any, factor: Array) -> Any:
    state = loops.cond(
        factor == call.objective.factor, lambda: state, lambda: method.init(call.point)
    )
    step = method.step_from(call.objective, call.point, state, call.ascent)
    return step._replace(point=forward_only(step.point, _NO_REVERSE_MODE))


def nonlinear_cg(
    method: MethodOption = "hager-zhang",
    *,
    line_search: str | None = None,
    restart: RestartOption = None,
    memory: int | None = None,
    nonnegative_beta: bool | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Nonlinear CG with its line search: each update is one iteration of `jaxcg.minimize`.

    Call it as you would `optax.lbfgs`: `update(grad, state, params, value=, grad=, value_fn=)`.
    Further keywords go to `value_fn`, which must be the same function at each update.

    Args:
        method: As for `minimize`, but not "takahashi" or "newton-cg".
        line_search, restart, memory, nonnegative_beta: As for `minimize`.

    Example:
        >>> import jax.numpy as jnp, optax, jaxcg
        >>> def loss(w):
        ...     return (w[0] - 1) ** 2 + 10 * (w[1] - 2) ** 2
        >>> optimiser, w = jaxcg.optim.nonlinear_cg(), jnp.zeros(2)
        >>> state = optimiser.init(w)
        >>> for _ in range(4):
        ...     value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        ...     dw, state = optimiser.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        ...     w = optax.apply_updates(w, dw)
        >>> w.round(2).tolist()
        [1.0, 2.0]
    """
    options = MethodOptions(method, line_search, restart, memory, nonnegative_beta)
    if not callable(method):
        checks.choice("method", method, [*FORMULAS, "sloboda"])
    options.name()

    def init(params: PyTree) -> NonlinearCGState:
        model = Model(params)
        x, zero = precision.widen(model.free), jnp.zeros((), precision.scalar_dtype(model.free))
        internal = zero, _descent(options, x).init(Point(x, zero, x))
        status = jnp.asarray(first_that_holds(otherwise=Status.CONVERGED))
        return NonlinearCGState(*model.unknown_value_and_grad(), status, internal)

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: Any,
        grad: PyTree,
        value_fn: Any,
        **extra: Any,
    ) -> tuple[PyTree, NonlinearCGState]:
        warn_of_options(nonlinear_cg, extra, value_fn)
        factor, descent_state = state.internal
        model = Model(params)
        call = read_call(updates, model, value, grad, model.function(value_fn, extra), factor)
        step = _step(_descent(options, call.point.x), call, descent_state, factor)
        status = first_that_holds(
            (trees.norm(call.point.gradient) == 0, Status.CONVERGED),
            (step.status != RUNNING, step.status),
            (step.alpha == 0, Status.LINE_SEARCH_FAILED),
            otherwise=Status.CONVERGED,
        )
        updates, value, grad = call.results(step.point, model, state)
        return updates, NonlinearCGState(value, grad, status, (call.objective.factor, step.state))

    return optax.GradientTransformationExtraArgs(init, update)


def scale_by_nonlinear_cg(
    method: MethodOption = "hager-zhang",
    *,
    restart: RestartOption = None,
    nonnegative_beta: bool | None = None,
) -> optax.GradientTransformation:
    """Replace the gradient g by g + β times the last result: the CG direction, pointing uphill.

    As with `optax.scale_by_lbfgs`, follow it by `optax.scale(-1)` and a line search. CG needs
    nearly exact steps, and its direction has no natural length, so let the search grow its step.

    Args:
        method: A β formula of `minimize`, or a β function.
        restart, nonnegative_beta: As for `minimize`.

    Example:
        >>> import optax, jaxcg
        >>> optimiser = optax.chain(
        ...     jaxcg.optim.scale_by_nonlinear_cg(),
        ...     optax.scale(-1.0),
        ...     optax.scale_by_zoom_linesearch(max_linesearch_steps=30, curv_rtol=0.1),
        ... )
    """
    if not callable(method):
        checks.choice("method", method, FORMULAS)
    memory = 0 if method == "hager-zhang" else None
    options = MethodOptions(method, None, restart, memory, nonnegative_beta)

    def init(params: PyTree) -> ScaleByNonlinearCGState:
        x = precision.widen(Model(params).free)
        zero = jnp.zeros((), precision.scalar_dtype(x))
        return ScaleByNonlinearCGState(zero, (zero, _descent(options, x).directions.init(x)))

    def update(
        updates: PyTree, state: Any, params: PyTree = None
    ) -> tuple[PyTree, ScaleByNonlinearCGState]:
        last_factor, trail = state.internal
        leaves, structure = jax.tree.flatten(updates)
        free = [leaf for leaf in leaves if is_inexact(leaf)]
        g = precision.cast_like(
            jax.tree.unflatten(jax.tree.structure(trail.gradient), free), trail.gradient
        )
        factor = kept_factor(last_factor, g)
        trail = trail._replace(age=jnp.where(factor == last_factor, trail.age, 0))
        trail, beta, _ = _descent(options, g).directions.next(trees.scale(factor, g), trail, factor)
        uphill = iter(
            precision.cast_like(jax.tree.leaves(trees.scale(-1 / factor, trail.direction)), free)
        )
        leaves = [next(uphill) if is_inexact(leaf) else leaf for leaf in leaves]
        return jax.tree.unflatten(structure, leaves), ScaleByNonlinearCGState(beta, (factor, trail))

    return optax.GradientTransformation(init, update)
