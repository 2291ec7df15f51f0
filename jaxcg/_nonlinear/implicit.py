"""The derivative of a minimum or a root, by the implicit function theorem.

With F(x, θ) = 0 at the solution, ∂ₓF dx = −∂θF dθ. A minimum's value changes only through θ itself.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, failure, precision, trees
from jaxcg._core.accuracy import Inaccuracy
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._core.status import Status
from jaxcg._core.tangents import has_tangent, jvp_of_moving, with_value
from jaxcg._linear.engine.derivative import Adjoint, Memory, Solve, implicit_solve, undefined_slope
from jaxcg._linear.engine.options import Settings
from jaxcg._operators.convert import Product


class Moved(NamedTuple):
    """What the equations give at the solution, for any θ."""

    pull: PyTree  # −F
    value: Array | None = None
    carried: PyTree = None  # x, with the derivative of each bound that holds it


class Linearised(NamedTuple):
    product: Product  # with ∂ₓF
    solve: Solve
    adjoint: Adjoint | None = None
    renewed: Any = None  # as for `Memory`, if there is a warm start


class Equations(Protocol):
    """F at a solution, in scaled rows and unknowns."""

    @property
    def problem(self) -> Any:
        """The pytree that holds θ."""

    def moved(self, problem: Any) -> Moved: ...

    def linearised(self, search: "Search") -> Linearised: ...

    def unscaled(self, step: PyTree) -> PyTree: ...


def has_no_point(info: Any) -> Array:
    return (info.status == int(Status.NON_FINITE)) | (info.status == int(Status.BAD_BOUNDS))


def _with_slope_if_sound(x: PyTree, info: Any) -> tuple[PyTree, Any]:
    x, value = undefined_slope(has_no_point(info), (x, _value(info)))
    return x, _with_value(info, value)


@pytree_dataclass
class Search:
    """All that finding a solution needs but the problem. None of it carries a derivative."""

    plan: Any  # the first argument of `iterate`
    M: Product | None
    x0: PyTree
    settings: Settings
    iterate: Callable[..., tuple[PyTree, Any]] = static()
    equations: Callable[["Search", Any, PyTree, Any], Equations] = static()
    with_slope_if_sound: Callable[..., tuple[PyTree, Any]] = static(default=_with_slope_if_sound)
    # The derivative is traced after the call has ended.
    axes: tuple[Any, ...] = static(default_factory=devices.reduced_axes)


def _value(info: Any) -> Array | None:
    return getattr(info, "value", None)


def _with_value(info: Any, value: Any) -> Any:
    return info if value is None else dataclasses.replace(info, value=value)


@jax.jit
def differentiable(search: Search, problem: Any) -> tuple[PyTree, Any]:
    news = search.settings.counts, search.settings.warm_start
    x, info = _solution(lax.stop_gradient(search), problem, news)
    return search.with_slope_if_sound(x, info)


@jax.custom_jvp
def _solution(search: Search, problem: Any, news: Any) -> tuple[PyTree, Any]:
    """The backward pass writes into the cotangents of `news`: counts, and a warm start."""
    settings = search.settings
    x, info = search.iterate(search.plan, problem, search.x0, settings)
    (x, value), info = failure.enforce(
        settings.on_failure, (x, _value(info)), info, settings.failed(info)
    )
    return x, _with_value(info, value)


def _zero_unless_derivative(solve: Solve) -> Solve:
    def masked(rhs: PyTree, is_primal: Array | None) -> tuple[PyTree, Any]:
        step, report = solve(rhs, None)
        if is_primal is None:
            return step, report
        return trees.where(is_primal, trees.zeros_like(step), step), report

    return masked


@jax.custom_jvp
def _solution_in_a_rule(search: Search, problem: Any, news: Any) -> tuple[PyTree, Any]:
    """`_solution`, whose body has the right derivative too: inside a `scan`, JAX forgets this rule
    before it takes a second derivative. Otherwise XLA drops the Newton step, which is zero."""
    with devices.reducing_over(search.axes or None):
        x, info = _solution(search, lax.stop_gradient(problem), None)
        equations = search.equations(search, problem, x, info)
        pull, value, carried = equations.moved(equations.problem)
        product, solve, adjoint, _ = lax.stop_gradient(equations).linearised(search)
        step, _ = implicit_solve(
            product, pull, _zero_unless_derivative(solve), None, adjoint=adjoint
        )
    if carried is not None:
        x = precision.cast_like(with_value(precision.widen(x), carried), x)
    if value is not None:
        sloped = with_value(info.value, precision.cast(value, info.value.dtype))
        value = jnp.where(jnp.isfinite(value), sloped, info.value)
    return trees.add(x, precision.cast_like(equations.unscaled(step), x)), _with_value(info, value)


def _failing_unless(is_usable: Array, solve: Solve) -> Solve:
    """However well it is solved, a derivative at a point that is no solution is wrong."""

    def judged(rhs: PyTree, is_primal: Array | None) -> tuple[PyTree, Any]:
        step, report = solve(rhs, is_primal)
        cause = jnp.where(is_usable, report._inaccuracy, np.int8(Inaccuracy.CONDITIONING))
        return step, dataclasses.replace(report, _inaccuracy=cause)

    return judged


def _spread_tangent(like: Array, *tangents: Any) -> Array:
    return trees.total([jnp.zeros_like(like), *filter(has_tangent, tangents)])


def _tangents(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """An unknown that a bound holds moves with that bound, which is one more θ for the others."""
    (search, problem, _), (_, change, (counts, warm)) = primals, tangents
    x, info = _solution_in_a_rule(*primals)
    with devices.reducing_over(search.axes or None):
        equations = search.equations(search, problem, x, info)
        _, (pull, value, carried) = jvp_of_moving(equations.moved, equations.problem, change)
        product, solve, adjoint, renewed = equations.linearised(search)
        memory = Memory(warm, renewed) if has_tangent(warm) else None
        counts = counts if has_tangent(counts) else None
        if counts is not None:
            solve = _failing_unless(info.usable, solve)
            if adjoint is not None and adjoint.solve is not None:
                adjoint = adjoint._replace(solve=_failing_unless(info.usable, adjoint.solve))
        step, _ = implicit_solve(product, pull, solve, counts, adjoint=adjoint, memory=memory)
        dx = equations.unscaled(step)
    if carried is not None:
        # With crossed bounds x depends on them all, so that the NaN of its slope reaches them.
        both = jax.tree.map(_spread_tangent, dx, change.box.lower, change.box.upper)
        dx = trees.where(info.status == int(Status.BAD_BOUNDS), both, trees.add(dx, carried))
    value = precision.cast_like(value, _value(info))
    still = jax.custom_derivatives.zero_from_primal(info, symbolic_zeros=True)
    return (x, info), (precision.cast_like(dx, x), _with_value(still, value))


_solution.defjvp(_tangents, symbolic_zeros=True)
_solution_in_a_rule.defjvp(_tangents, symbolic_zeros=True)
