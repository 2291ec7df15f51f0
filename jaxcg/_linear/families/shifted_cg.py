"""Multi-shift CG: A + σ I has the same Krylov space for every σ, and parallel residuals.

Their coefficients follow from A's in the differential qd form (van den Eshof and Sleijpen, 2004).
With σ ≥ 0 it only adds and multiplies positive numbers, so nothing cancels.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._core import checks, division, precision, rows, trees
from jaxcg._core.devices import AxisName
from jaxcg._core.failure import OnFailure
from jaxcg._core.info import Info
from jaxcg._core.matrix import Dense
from jaxcg._core.monitor import Monitor
from jaxcg._core.observer import Callback
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._linear.engine.across_devices import across_devices
from jaxcg._linear.engine.derivative import Solve, implicit_solve, undefined_unless_finite
from jaxcg._linear.engine.history import HistoryOption
from jaxcg._linear.engine.options import DEFAULT_RTOL, Options
from jaxcg._linear.engine.recurrence import State, initial_state
from jaxcg._linear.engine.solve import run, square_problem
from jaxcg._linear.engine.solver import Solver
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._linear.families.shared_cycle import Groups, Step, solve_family
from jaxcg._linear.families.shifted_block import solved_together
from jaxcg._linear.methods.cg import ConjugateGradients
from jaxcg._operators import entries
from jaxcg._operators.convert import Operator, Product, apply
from jaxcg._operators.function import Function
from jaxcg._operators.kernel import KernelOperator

_GROUP, _LEAST_BLOCK, _BLOCK = 8, 4, 16  # shifts
_PARALLEL = 64  # roundings by which right-hand sides may differ from multiples of one


class Shifted(NamedTuple):
    """For each shift, after a step."""

    ratio: Array  # of its residual to A's
    damping: Array  # its α over A's
    excess: Array  # its 1/α less A's

    def after(self, shifts: Array, alpha: Array, beta: Array) -> "Shifted":
        """After A's next step, of length α along a direction that was built with β."""
        excess = shifts + beta * self.damping * self.excess
        damping = 1 / (1 + alpha * excess)
        return Shifted(self.ratio * damping, damping, excess)


def at_start(shifts: Array) -> Shifted:
    return Shifted(jnp.ones_like(shifts), jnp.ones_like(shifts), jnp.zeros_like(shifts))


@pytree_dataclass
class _PlusShift:
    A: Operator
    shift: Array

    def __call__(self, v: PyTree) -> PyTree:
        return trees.add_scaled(apply(self.A, v), self.shift, v)


class _Carried(NamedTuple):
    state: State
    last: Shifted
    directions: PyTree  # each over its residual's ratio, to avoid underflow
    squares: Array  # of the directions
    multiples: Array  # each system's residual is this times the seed's, at the start
    is_parallel: Array


class _ShiftedRecurrence(NamedTuple):
    """CG on the lowest shift, which is the hardest. The others follow from its coefficients."""

    seed: _PlusShift
    above: Array
    is_lanczos: bool = True

    def start(self, r: PyTree) -> _Carried:
        squares = jax.vmap(trees.dot)(r, r)
        seed = rows.read(r, jnp.argmax(squares))
        products = rows.inner(r, seed).conj()
        multiples = products * precision.cast(division.quotient(1, squares.max()), products.dtype)
        rest = trees.subtract(r, jax.vmap(trees.scale, (0, None))(multiples, seed))
        is_parallel = (
            jax.vmap(trees.dot)(rest, rest) <= (_PARALLEL * precision.epsilon(r)) ** 2 * squares
        ).all()
        state, (directions, squares) = initial_state(seed), trees.zeros_like((r, squares))
        return _Carried(state, at_start(self.above), directions, squares, multiples, is_parallel)

    def applies(self, carried: _Carried) -> Array:
        return carried.is_parallel

    def step(self, carried: _Carried) -> tuple[_Carried, Step]:
        state, last, directions, squares, multiples, _ = carried
        method = ConjugateGradients()
        state = method.next_direction(self.seed, None, state)
        betas = state.beta * last.damping
        directions = jax.vmap(trees.add_scaled, (None, 0, 0))(state.r, betas, directions)
        squares = state.rr + betas**2 * squares  # as r is orthogonal to the last directions
        state = method.advance(self.seed, None, state)
        now = last.after(self.above, state.alpha, state.beta)
        before, after = (multiples * precision.cast(v.ratio, multiples.dtype) for v in (last, now))
        step = Step(
            p=jax.vmap(trees.scale)(before, directions),
            p_norm=jnp.abs(before) * jnp.sqrt(squares),
            r=jax.vmap(trees.scale, (0, None))(after, state.r),
            rr=jnp.abs(after) ** 2 * state.rr,
            curvature=jnp.abs(before) ** 2 * (state.curvature + now.excess * state.rz),
            alpha=state.alpha * now.damping,
            beta=state.beta * last.damping**2,
        )
        return carried._replace(state=state, last=now, directions=directions, squares=squares), step


def _groups(A: Operator, shifts: Array) -> Groups:
    """A block method pays where a product costs far more than the method's own arithmetic."""
    is_dear = (
        A.holds("matrix product")
        if isinstance(A, Function)
        else isinstance(A, Dense | KernelOperator)
    )
    if not is_dear or len(shifts) < _LEAST_BLOCK:
        return Groups(jnp.argsort(shifts), _GROUP, None)
    return Groups(
        jnp.argsort(shifts), _BLOCK, lambda given, *rest: solved_together(A, given[0], *rest)
    )


def shifted_system(solver: Solver, A: Operator, shifts: Array) -> tuple[Product, Solve]:
    """Return the product with a row for each shift, and the solve, for `implicit_solve`."""
    shifts = undefined_unless_finite(shifts)

    def system_of(member: tuple[Array, PyTree]) -> SquareSystem:
        (shift, rhs), diagonal = member, entries.diagonal(A, member[1])
        if diagonal is not None:
            diagonal += precision.cast(lax.stop_gradient(shift), diagonal.dtype)
        return SquareSystem(_PlusShift(A, shift), rhs, diagonal)

    def solve(R: PyTree, is_primal: Array | None) -> tuple[PyTree, Info]:
        lowest = jnp.where(jnp.isfinite(shifts), shifts, jnp.inf).min()
        shared = _ShiftedRecurrence(_PlusShift(A, lowest), shifts - lowest)
        # A cotangent mostly has another right-hand side for each shift.
        groups = _groups(A, shifts) if is_primal is None else None
        return solve_family(solver, shared, system_of, (shifts, R), is_primal, groups)

    def product(X: PyTree) -> PyTree:
        return jax.vmap(lambda shift, x: _PlusShift(A, shift)(x))(shifts, X)

    return product, solve


@jax.jit
def _solve(solver: Solver, A: Operator, b: PyTree, shifts: Array) -> tuple[PyTree, Info]:
    solver, counts = solver.fixed()
    product, solve = shifted_system(solver, A, shifts)
    return implicit_solve(product, rows.repeat(b, len(shifts)), solve, counts, is_family=True)


def _checked_shifts(given: Any, b: PyTree) -> Array:
    shifts = checks.array("shifts", checks.listed_numbers_as_array(given))
    if jnp.iscomplexobj(shifts):
        raise TypeError(f"`shifts` must be real, to keep A + σ I Hermitian; got {shifts.dtype}.")
    if shifts.ndim != 1 or not shifts.size:
        raise ValueError(f"`shifts` must have shape (k,) with k ≥ 1; got {shifts.shape}.")
    return precision.cast(shifts, precision.scalar_dtype(b))


@across_devices
def shifted_cg(
    A: Any,
    b: PyTree,
    shifts: Any,
    *,
    rtol: ArrayLike = DEFAULT_RTOL,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    history: HistoryOption = False,
    on_failure: OnFailure = "ignore",
    derivative_rtol: ArrayLike | None = None,
    derivative_maxiter: ArrayLike | None = None,
    monitor: Monitor | None = None,
    check_every: int = 1,
    progress: bool = False,
    callback: Callback | None = None,
    axis_name: AxisName = None,
    tol: ArrayLike | None = None,
) -> tuple[PyTree, Info]:
    """Solve (A + σ I) x = b for many shifts σ, with the products of the hardest one alone.

    It is differentiable in the shifts too. `A`, `b` and the keywords are those of `cg`, but there
    is no `x0` or `M`, as either would give each shift a Krylov space of its own.

    Args:
        shifts: Real numbers in any order. Each A + σ I must be positive definite; A need not be.

    Returns:
        `X`, where `X[i]` belongs to `shifts[i]`, and an `Info` whose fields have that axis too.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> A = jnp.diag(jnp.array([1.0, 3.0]))
        >>> X, info = jaxcg.shifted_cg(A, jnp.full(2, 12.0), [1.0, 0.0])
        >>> X.round(4).tolist(), info.converged.tolist()
        ([[6.0, 3.0], [12.0, 4.0]], [True, True])
    """
    options = Options.among(locals())
    solver, operator, b = square_problem(ConjugateGradients(), A, b, None, None, options)
    return run(_solve, solver, operator, b, _checked_shifts(shifts, b))
