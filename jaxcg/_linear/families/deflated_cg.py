"""Deflated CG (Saad, Yeung, Erhel and Guyomarc'h, 2000), which can learn its next basis.

The part of the solution in the span of the basis W is found at once, and the directions are kept
conjugate to W. Rounding lets the residual drift back into W, and CG would amplify that, so each
step ends by solving in W again.
"""

import dataclasses
import functools
from typing import Any

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._core import checks, gram, powers, precision, rows, trees
from jaxcg._core.devices import AxisName
from jaxcg._core.failure import OnFailure
from jaxcg._core.info import Info
from jaxcg._core.monitor import Monitor
from jaxcg._core.observer import Callback
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._core.status import Status
from jaxcg._linear.engine.across_devices import across_devices
from jaxcg._linear.engine.derivative import implicit_solve
from jaxcg._linear.engine.history import HistoryOption
from jaxcg._linear.engine.options import DEFAULT_RTOL, Options
from jaxcg._linear.engine.recurrence import (
    Recurrence,
    State,
    initial_state,
    move,
    precondition,
    with_residual,
)
from jaxcg._linear.engine.solve import run, square_problem
from jaxcg._linear.engine.solver import Solver
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._linear.families import recycling
from jaxcg._linear.families.null_space import solve_singular
from jaxcg._linear.families.recycling import Pool
from jaxcg._linear.methods.cg import ConjugateGradients
from jaxcg._operators import columns, convert, entries
from jaxcg._operators.convert import Operator, Product, apply, apply_to_rows


def usable_rows(vectors: PyTree) -> PyTree:
    """Each row with entries near 1, or zero if it is not finite."""

    def usable(v: PyTree) -> PyTree:
        return powers.normalised(trees.where(trees.all_finite(v), v, trees.zeros_like(v)))[0]

    return jax.vmap(usable)(precision.widen(vectors))


def conjugated(A: Product, basis: PyTree) -> tuple[PyTree, PyTree]:
    """A-orthonormal rows with the span of the basis, and A times them. Useless rows become zero."""
    W = usable_rows(basis)
    AW = apply_to_rows(A, W)
    weights = gram.spectrum(rows.inner(W, AW)).whitening(precision.epsilon(W) ** 0.5)
    return rows.combine((W, AW), weights)


@pytree_dataclass
class Deflated(Recurrence):
    """Its memory is the pool."""

    W: PyTree
    AW: PyTree
    pool: Pool | None = None  # to learn from the solve

    def _solved_in_basis(self, state: State, r: PyTree) -> State:
        change, image = rows.combine((self.W, self.AW), rows.inner(self.W, r))
        state = state._replace(x=trees.add(state.x, change))
        return with_residual(state, trees.subtract(r, image))

    def start(self, A: Any, M: Product | None, r: PyTree, companion: PyTree) -> State:
        return self._solved_in_basis(initial_state(r, self.pool), r)

    def next_direction(self, A: Any, M: Product | None, state: State) -> State:
        z, rz = precondition(M, state)
        deflated = trees.subtract(z, rows.combine(self.W, rows.inner(self.AW, z)))
        beta = rz * state.inverse_rz
        pool = recycling.with_next_residual(state.memory, state, z, rows.count(self.W))
        p = trees.add_scaled(deflated, beta, state.p)
        return state._replace(p=p, rz=rz, beta=beta, memory=pool)

    def advance(self, A: Any, M: Product | None, state: State) -> State:
        Ap = apply(A, state.p)
        # Not rᴴz for the slope: where the basis spans all that is left, p is only rounding.
        moved = move(state, Ap, slope=trees.dot(state.p, state.r))
        state = self._solved_in_basis(moved, trees.where(self.stepped(moved), moved.r, state.r))
        return state._replace(memory=recycling.with_direction(state.memory, state, Ap))

    def by_product(self, state: State | None) -> PyTree:
        if self.pool is None:
            return None
        if state is None:
            return self.W
        return recycling.troublesome(state.memory, rows.count(self.W))


@pytree_dataclass
class DeflatedInfo(Info):
    """An `Info` that also holds the basis for the next solve.

    Attributes:
        basis: With the shapes of the `basis` that was passed, or `None` if none was.
    """

    basis: PyTree = None

    def _advice(self, status: Status) -> str:
        if status != Status.STAGNATED:
            return super()._advice(status)
        return (
            "If `null_space` was given: b has a part in it, which no x can match, or A does not "
            f"annihilate it. Otherwise: {super()._advice(status)}"
        )


def _solve_regular(
    basis: PyTree,
    learn: bool,
    counts: Array | None,
    diagonal: PyTree,
    solver: Solver,
    A: Product,
    b: PyTree,
) -> tuple[PyTree, DeflatedInfo]:
    learning = solver
    if basis is not None:
        W, AW = conjugated(lax.stop_gradient(A), rows.from_columns(basis))
        solver = learning = dataclasses.replace(solver, opening=Deflated(W, AW))
        if learn:
            pool = recycling.pool(W, AW, solver.M)
            learning = dataclasses.replace(solver, opening=Deflated(W, AW, pool))

    def solve(rhs: PyTree, is_primal: Array | None) -> tuple[PyTree, DeflatedInfo]:
        chosen = solver if is_primal is None else learning
        found = chosen.solve(SquareSystem(A, rhs, diagonal), is_primal)
        x, info, learnt = found.x, found.info, found.by_product
        if learnt is not None:
            learnt = precision.cast_like(rows.to_columns(usable_rows(learnt)), basis)
        return x, info._as(DeflatedInfo, basis=basis if learnt is None else learnt)

    return implicit_solve(functools.partial(convert.apply, A), b, solve, counts)


@functools.partial(jax.jit, static_argnames="learn")
def _solve(
    solver: Solver, A: Operator, b: PyTree, basis: PyTree, null_space: PyTree, learn: bool
) -> tuple[PyTree, DeflatedInfo]:
    (solver, counts), basis = solver.fixed(), lax.stop_gradient(basis)
    solve = functools.partial(_solve_regular, basis, learn, counts, entries.diagonal(A, b))
    if null_space is None:
        return solve(solver, A, b)
    return solve_singular(solve, solver, A, b, rows.from_columns(null_space))


@across_devices
def deflated_cg(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    basis: PyTree = None,
    learn: bool = True,
    null_space: PyTree = None,
    rtol: ArrayLike = DEFAULT_RTOL,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    M: Any = None,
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
) -> tuple[PyTree, DeflatedInfo]:
    """Solve A x = b by CG with troublesome eigenvectors taken out, and learn better ones.

    For a sequence of related systems, start with a `basis` of zeros and pass each `info.basis` to
    the next solve. A basis that is stale, dependent or not finite costs only time. The other
    arguments and the derivatives are those of `cg`.

    Args:
        basis: Columns to deflate: shape (n, rank), or a tree like `b` with that last axis on each
            leaf. It costs `rank` products to set up, and carries no derivative.
        learn: Whether `info.basis` is improved from this solve, or is `basis` itself.
        null_space: A vector, or columns as for `basis`, that span the null space of a semidefinite
            A. The result is then the least-squares solution of minimum norm. It has converged only
            if `b` is orthogonal to that space, to within half the tolerance.

    Returns:
        The solution and a `DeflatedInfo`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> A = jnp.diag(jnp.append(jnp.linspace(1, 2, 96), jnp.logspace(-4, -1, 4)))
        >>> b = jnp.ones(100)
        >>> _, first = jaxcg.deflated_cg(A, b, basis=jnp.zeros((100, 4)), rtol=1e-4)
        >>> _, second = jaxcg.deflated_cg(A, b.cumsum(), basis=first.basis, rtol=1e-4)
        >>> int(second.iterations) < int(first.iterations) / 3
        True
    """
    options = Options.among(locals())
    checks.choice("learn", learn, (False, True))
    solver, operator, b = square_problem(ConjugateGradients(), A, b, x0, M, options)
    basis = columns.columns_like("basis", basis, b)
    null_space = columns.columns_like("null_space", null_space, b, may_be_one=True)
    return run(functools.partial(_solve, learn=learn), solver, operator, b, basis, null_space)
