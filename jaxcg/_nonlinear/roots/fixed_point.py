"""`fixed_point`. Its derivative is the fixed point of the linearised map, found in the same way."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcg._core import checks, failure, precision, trees
from jaxcg._core.accuracy import NO_DIGIT
from jaxcg._core.devices import AxisName
from jaxcg._core.failure import OnFailure
from jaxcg._core.monitor import Monitor
from jaxcg._core.observer import Callback
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._core.status import Status
from jaxcg._core.tangents import nan_where
from jaxcg._core.warm_start import WarmStart
from jaxcg._linear.engine.across_devices import across_devices
from jaxcg._linear.engine.derivative import Adjoint, Solve
from jaxcg._linear.engine.options import Options, Settings
from jaxcg._nonlinear.accuracy import wanted_error
from jaxcg._nonlinear.implicit import Search
from jaxcg._nonlinear.roots import lanes
from jaxcg._nonlinear.roots.contraction import Aim, iterated
from jaxcg._nonlinear.roots.derivative import AtSolution
from jaxcg._nonlinear.roots.equation import Equation
from jaxcg._nonlinear.roots.info import FixedPointInfo, reported, with_verdict
from jaxcg._nonlinear.roots.problem import has_tolerance, posed
from jaxcg._operators import adjoint
from jaxcg._operators.convert import Product

_DEFAULT_MAXITER = 1000
_ENTRY_SLACK = 10  # by which an entry's own relative residual may exceed the tolerance


@across_devices
def fixed_point(
    f: Callable[..., PyTree],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    memory: int = 5,
    has_aux: bool = False,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    warm_start: WarmStart | None = None,
    history: bool = False,
    on_failure: OnFailure = "ignore",
    derivative_rtol: ArrayLike | None = None,
    derivative_maxiter: ArrayLike | None = None,
    monitor: Monitor | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    axis_name: AxisName = None,
) -> tuple[PyTree, FixedPointInfo]:
    """Solve x = f(x, *args) by Anderson acceleration, which falls back on the plain step.

    It finds the kind of point that repeating f does, one that attracts. It stops as `root` does, is
    differentiable in the same way, and takes the other arguments of `root`.

    Args:
        f: `f(x, *args)` returns a tree like x.
        x0: The start: any pytree of real or complex arrays.
        memory: The past steps that it extrapolates from, at two vectors each. With 0 it repeats f.
        rtol, atol: With either, it has converged when ‖f(x) − x‖₂ ≤ max(rtol ‖f(x0) − x0‖₂, atol).
        maxiter, derivative_maxiter: The most steps, of one evaluation each; 1,000 by default.
        warm_start: A `jaxcg.WarmStart(x0, depth=1)`. The last fixed point and the last adjoint are
            tried first, and kept if they lower the residual.
        derivative_rtol: The tolerance of a derivative; 1e-5 by default, and 1e-8 in float64.

    Returns:
        The fixed point, or after a failure the last point reached, and a `FixedPointInfo`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxcg
        >>> def solve(a):
        ...     return jaxcg.fixed_point(lambda x: a * jnp.cos(x), 0.0)[0]
        >>> print(f"{solve(1.0):.4f} {jax.grad(solve)(1.0):.4f}")
        0.7391 0.4416
    """
    options, problem = Options.among(locals()), posed(f, x0, args, has_aux)
    plan = _Anderson(
        checks.static_count("memory", memory, "to size the memory"), has_tolerance(options)
    )
    settings = problem.settings(options, _DEFAULT_MAXITER, _DEFAULT_MAXITER)
    equation = _Mapping(problem.equation().function)
    return problem.solved(equation, plan, settings, _iterate, _at_fixed_point)


@pytree_dataclass
class _Mapping(Equation):
    """f(x) − x = 0."""

    def image(self, x: PyTree) -> PyTree:
        return Equation.__call__(self, x)

    def __call__(self, x: PyTree) -> PyTree:
        return trees.subtract(self.image(x), x)

    def epsilon(self, x0: PyTree) -> float:
        return precision.epsilon((x0, self.function.output))


@pytree_dataclass
class _Anderson:
    memory: int = static()
    has_tolerance: bool = static()


def _iterate(
    plan: _Anderson, mapping: _Mapping, x0: PyTree, settings: Settings
) -> tuple[PyTree, FixedPointInfo]:
    eps, warm = mapping.epsilon(x0), settings.warm_start
    wanted = wanted_error(eps)
    wanted, for_each_entry = (0, np.inf) if plan.has_tolerance else (wanted, _ENTRY_SLACK * wanted)
    aim = Aim(settings.stopping, wanted, for_each_entry, eps)
    guess = warm and warm._solutions.differences[0]
    x, info = iterated(Partial(_Mapping.image, mapping), x0, guess, plan.memory, aim, settings)
    return x, reported(info, x, settings, eps)


def _linear_image(J: Product, rhs: PyTree, v: PyTree) -> PyTree:
    """Its fixed point solves J v = rhs, where J = f′ − I."""
    return trees.subtract(trees.add(J(v), v), rhs)


def _solves(search: Search, mapping: Any, x: PyTree) -> tuple[Solve, Adjoint]:
    settings, eps = search.settings.unrecorded(), mapping.epsilon(search.x0)
    rtol = settings.derivative_stopping.rtol
    aim = Aim(settings.derivative_stopping, 0, _ENTRY_SLACK * jnp.maximum(rtol, eps), eps)
    warm, J = settings.warm_start, mapping.jacobian(x)

    def solve_with(J: Product, guess: PyTree) -> Solve:
        def solve(rhs: PyTree, _: Array | None) -> tuple[PyTree, FixedPointInfo]:
            image, zero = Partial(_linear_image, J, rhs), trees.zeros_like(rhs)
            v, report = iterated(image, zero, guess, search.plan.memory, aim, settings)
            report = with_verdict(report, rtol, eps)
            # It has no status to tell that it is worthless, so it must not look plausible.
            is_worthless = report.error_estimate > NO_DIGIT
            v = nan_where(is_worthless | (report.status == int(Status.NON_FINITE)), v)
            return failure.enforce(settings.on_failure, v, report, ~report.usable, jnp.array(True))

        return solve

    flipped = adjoint.of_square(J, x)
    backward = flipped and solve_with(flipped, warm and warm._adjoints.differences[0])
    is_transposable = flipped is not None and not getattr(flipped, "by_rule", False)
    return solve_with(J, None), Adjoint(backward, is_transposable)


def _at_fixed_point(search: Search, mapping: _Mapping, x: PyTree, info: Any) -> AtSolution:
    return AtSolution(*lanes.borrowed(mapping, x, info), info, _solves)
