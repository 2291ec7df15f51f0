"""Least squares by CGLS: conjugate gradients on the normal equations."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._core import checks, division, flat, powers, precision, trees
from jaxcg._core.devices import AxisName
from jaxcg._core.failure import OnFailure
from jaxcg._core.info import Info
from jaxcg._core.monitor import Monitor
from jaxcg._core.observer import Callback
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._linear.engine.across_devices import rectangular_across_devices
from jaxcg._linear.engine.history import HistoryOption
from jaxcg._linear.engine.options import DEFAULT_RTOL, Derivative, Options, Verify
from jaxcg._linear.engine.recurrence import (
    State,
    initial_state,
    step_length,
    take_step,
    with_residual,
)
from jaxcg._linear.engine.solve import run
from jaxcg._linear.engine.solver import Solver
from jaxcg._linear.methods import pseudo_inverse
from jaxcg._linear.methods.cg import ConjugateGradients
from jaxcg._linear.methods.normal_equations import Damped, NormalSystem
from jaxcg._operators import adjoint, convert
from jaxcg._operators.adjoint import Rectangular
from jaxcg._operators.convert import Product


class _Memory(NamedTuple):
    misfit: PyTree
    offset: PyTree
    above_noise: Array


@pytree_dataclass
class Cgls(ConjugateGradients):
    """Updates the misfit f − B x and takes Bᴴ of it, which loses less than updating r itself."""

    def start(self, A: Damped, M: Product | None, r: PyTree, companion: PyTree) -> State:
        misfit, offset = companion
        return initial_state(r, _Memory(misfit, offset, jnp.array(True)))

    def advance(self, A: Damped, M: Product | None, state: State) -> State:
        p, (misfit, offset, _) = state.p, state.memory
        Bp = A.times(p, misfit)
        curvature = precision.cast(trees.dot(Bp, Bp), state.rz.dtype) + A.ridge * trees.dot(p, p)
        alpha = step_length(state, state.rz, curvature)
        state = take_step(state, alpha, curvature)
        misfit = trees.add_scaled(misfit, -alpha, Bp)
        r = trees.subtract(A.adjoint_times(misfit, p), trees.add_scaled(offset, A.ridge, state.x))
        # This r cannot fall below the rounding of its product, and CGLS diverges if driven on. An
        # exact step leaves r orthogonal to p, so a slope that remains shows the floor.
        above_noise = jnp.abs(trees.dot(p, r)) < state.rz / 4
        return with_residual(state._replace(memory=_Memory(misfit, offset, above_noise)), r)

    def can_go_on(self, state: State) -> Array:
        return self.stepped(state) & state.memory.above_noise


@rectangular_across_devices
def lstsq(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    damp: ArrayLike = 0.0,
    rtol: ArrayLike = DEFAULT_RTOL,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    M: Any = None,
    verify: Verify = "estimate",
    history: HistoryOption = False,
    on_failure: OnFailure = "ignore",
    derivative_rtol: ArrayLike | None = None,
    derivative_maxiter: ArrayLike | None = None,
    derivative: Derivative = "implicit",
    monitor: Monitor | None = None,
    check_every: int = 1,
    progress: bool = False,
    callback: Callback | None = None,
    axis_name: AxisName = None,
    tol: ArrayLike | None = None,
) -> tuple[PyTree, Info]:
    """Minimise ‖b − A x‖² + damp² ‖x‖² for any A, by CGLS.

    A wide system gets the solution of minimum norm. The solve has converged when the recomputed
    ‖Aᴴ(b − A x) − damp² x‖₂ ≤ max(rtol ‖Aᴴb‖₂, atol), and `info` reports that residual. The
    derivatives in `A`, `b` and `damp` are those of the pseudo-inverse, at constant rank.
    The other arguments and the results are those of `cg`.

    Args:
        A: Of any shape, and of any kind that `cg` takes. JAX transposes a function.
        x0: The starting point. A function needs it, to tell the unknown's structure, unless that is
            the structure of `b`.
        damp: The weight of the penalty. It may be traced.
        maxiter: Ten times the larger of the numbers of rows and columns by default.
        M: A positive definite approximation of the inverse of AᴴA + damp² I. A wide system without
            damping uses neither `M` nor the values of `x0`, as they would spoil the minimum norm.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> A = jnp.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
        >>> x, info = jaxcg.lstsq(A, jnp.array([1.0, 2.0, 3.0]))
        >>> x.round(4).tolist()
        [1.0, 2.0]
    """
    options = Options.among(locals())
    operator, b, zero = adjoint.system(A, b, x0)
    settings = options.checked(zero, max(trees.size(b), trees.size(zero)))
    M, x0 = convert.preconditioner(M, "x", zero), convert.starting_point(x0, "x", zero)
    damp = checks.tolerance("damp", damp, precision.scalar_dtype(zero))
    return run(_solve, Solver(Cgls(), M, x0, settings), operator, b, zero, damp)


@pytree_dataclass
class _ScaledPreconditioner:
    """`M` for the normal matrix of A / `size`, or the identity where it is not to be used."""

    M: convert.Product
    size: Array
    used: Array

    def __call__(self, r: PyTree) -> PyTree:
        z = trees.scale(self.size, convert.apply(self.M, trees.scale(self.size, r)))
        return trees.where(self.used, z, r)


def _rescaled(solver: Solver, size: Array, aids_are_safe: Array) -> Solver:
    stopping = solver.settings.stopping
    stopping = stopping._replace(atol=stopping.atol / size)
    x0 = trees.where(aids_are_safe, trees.scale(size, solver.x0), trees.zeros_like(solver.x0))
    M = None if solver.M is None else _ScaledPreconditioner(solver.M, size, aids_are_safe)
    observer = solver.settings.observer
    observer = observer and dataclasses.replace(observer, scale=powers.reciprocal(size))
    settings = dataclasses.replace(solver.settings, stopping=stopping, observer=observer)
    return Solver(solver.method, M, x0, settings)


@jax.jit
def _solve(
    solver: Solver, A: Rectangular, b: PyTree, zero: PyTree, damp: Array
) -> tuple[PyTree, Info]:
    wide = flat.length(b) < flat.length(zero)
    # The normal equations square the size of A, which could leave the dtype's range.
    fixed, v = lax.stop_gradient(A), adjoint.irregular(precision.widen(zero), A.operator)
    image = fixed.times(v, precision.widen(b))
    size = jnp.maximum(precision.cast(trees.max_abs(image), damp.dtype), jnp.abs(damp))
    size = lax.stop_gradient(size)
    size = powers.unit_near(jnp.where((size > 0) & jnp.isfinite(size), size, 1), zero)
    factor = powers.reciprocal(size)
    image, _ = powers.normalised(image)
    returned = dataclasses.replace(fixed, factor=factor).adjoint_times(image, v)
    norm = division.quotient(trees.norm(returned), precision.cast(trees.norm(image), factor.dtype))
    scaled = Damped(dataclasses.replace(A, factor=factor), (factor * damp) ** 2, norm)
    solver = _rescaled(solver, size, (damp != 0) | (not wide))
    if solver.settings.unrolled is not None:
        x, info = solver.unrolled(NormalSystem(scaled, b, zero, solver.M is not None))
    else:
        x, info = (pseudo_inverse.wide if wide else pseudo_inverse.tall)(solver, scaled, b, zero)
    return trees.scale(factor, x), info
