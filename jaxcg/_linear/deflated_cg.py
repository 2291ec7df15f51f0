"""`deflated_cg`: a basis to deflate and recycle, and a null space."""

import dataclasses
import functools
from typing import Any

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._core import checks, rows, trees
from jaxcg._core.devices import AxisName
from jaxcg._core.failure import OnFailure
from jaxcg._core.info import Info
from jaxcg._core.observer import Callback
from jaxcg._core.status import Status
from jaxcg._core.trees import PyTree, pytree_dataclass
from jaxcg._linear import recycling
from jaxcg._linear.cg import ConjugateGradients
from jaxcg._linear.deflation import Deflated, conjugated, usable_rows
from jaxcg._linear.derivative import implicit_solve
from jaxcg._linear.history import HistoryOption
from jaxcg._linear.null_space import solve_singular
from jaxcg._linear.solve import DEFAULT_RTOL, Options, Solver, prepare_square, run
from jaxcg._linear.system import SquareSystem
from jaxcg._operators import columns, convert
from jaxcg._operators.convert import Operator, Product
from jaxcg._operators.spreading import across_devices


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
    basis: PyTree, learn: bool, solver: Solver, A: Product, b: PyTree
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
        x, info, learnt = chosen.finish(SquareSystem(A, rhs), chosen.task(is_primal))
        if learnt is not None:
            learnt = trees.cast_like(rows.to_columns(usable_rows(learnt)), basis)
        return x, info._as(DeflatedInfo, basis=basis if learnt is None else learnt)

    return implicit_solve(functools.partial(convert.apply, A), b, solve)


@functools.partial(jax.jit, static_argnames="learn")
def _solve(
    solver: Solver, A: Operator, b: PyTree, basis: PyTree, null_space: PyTree, learn: bool
) -> tuple[PyTree, DeflatedInfo]:
    solver, basis = lax.stop_gradient((solver, basis))
    solve = functools.partial(_solve_regular, basis, learn)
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
    solver, operator, b = prepare_square(ConjugateGradients(), A, b, x0, M, options)
    basis = columns.columns_like("basis", basis, b)
    null_space = columns.columns_like("null_space", null_space, b, may_be_one=True)
    return run(functools.partial(_solve, learn=learn), solver, operator, b, basis, null_space)
