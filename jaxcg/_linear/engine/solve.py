"""From a public solver's arguments to a compiled, differentiable solve."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxcg._core import devices, failure, precision, trees
from jaxcg._core.info import Info
from jaxcg._core.primitives import not_linear
from jaxcg._core.pytrees import PyTree, is_traced
from jaxcg._core.warm_start import Past, WarmStart
from jaxcg._linear.engine.derivative import Adjoint, Memory, Solve, implicit_solve
from jaxcg._linear.engine.options import Options
from jaxcg._linear.engine.recurrence import Recurrence
from jaxcg._linear.engine.reuse import Solved
from jaxcg._linear.engine.solver import Solver
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._operators import adjoint, convert
from jaxcg._sparse import refilling

_WARM_IS_NOT_LINEAR = (
    "A solve with `warm_start` cannot be transposed, as `jax.linear_transpose` and the "
    "`tangent_solve` of `lax.custom_root` do. Leave it out there, or use `jaxcg.root`."
)


def solver_for(method: Recurrence, b: PyTree, x0: PyTree, M: Any, options: Options) -> Solver:
    M, x0 = convert.preconditioner(M, "b", b), convert.starting_point(x0, "b", b)
    return Solver(method, M, x0, options.checked(b, trees.size(b)))


def square_problem(
    method: Recurrence, A: Any, b: PyTree, x0: PyTree, M: Any, options: Options
) -> tuple[Solver, convert.Operator, PyTree]:
    """The checked arguments, as pytrees."""
    operator, b = convert.square_system(A, b)
    return solver_for(method, b, x0, M, options), operator, b


def run(compiled: Callable[..., Any], solver: Any, *problem: Any) -> tuple[PyTree, Any]:
    """Call a jitted solve, with an ordinary Python warning or exception wherever one will do."""
    settings = solver.settings
    on_host = settings.on_failure in ("warn", "raise") and not is_traced((solver, problem))
    if on_host:
        solver = dataclasses.replace(solver, settings=settings.quiet())
    with devices.on_mesh_of((solver, problem)):
        x, info = compiled(solver, *problem)
    return (
        failure.enforce(settings.on_failure, x, info, settings.failed(info))
        if on_host
        else (x, info)
    )


def solve_square(solver: Solver, A: convert.Operator, b: PyTree) -> tuple[PyTree, Info]:
    is_vector = (
        isinstance(b, jax.Array) and b.ndim == 1 and b.dtype == precision.working_dtype(b.dtype)
    )
    return _solve_square(solver, A, b, refilling.known_values(A) if is_vector else None)


@jax.jit
def _solve_square(
    solver: Solver, A: convert.Operator, b: PyTree, values: Array | None
) -> tuple[PyTree, Info]:
    if solver.settings.unrolled is not None:
        return solver.unrolled(solver.system(A, b))
    operator = A if values is None else functools.partial(refilling.product, A, values)
    product = functools.partial(convert.apply, operator)
    if solver.settings.warm_start is not None:
        return _solve_warm(solver, A, b, product)
    solver, counts = solver.fixed()
    system = solver.system(A, b)

    def solve(rhs: PyTree, is_primal: Array | None) -> tuple[PyTree, Info]:
        return solver.solve(system._replace(b=rhs), is_primal)[:2]

    backward = _backward(solver, A, b, lambda solver, system: solver.solve(system, None)[:2])
    return implicit_solve(product, b, solve, counts, adjoint=backward)


def _solve_warm(
    solver: Solver, A: convert.Operator, b: PyTree, product: convert.Product
) -> tuple[PyTree, Info]:
    """The solution comes first, outside the derivative rule, as the adjoint starts from it too."""
    given, (solver, counts) = solver.settings.warm_start, solver.fixed()
    warm, system = solver.settings.warm_start, solver.system(A, b)
    assert warm is not None
    fixed = lax.stop_gradient(system)
    x, info = solver.solve_from(fixed, warm._solutions, solver.x0, is_primal=True)
    found = Solved(fixed.b, x, info)
    after = warm._after(x, info)

    def solves(past: Past) -> tuple[Solve, Adjoint | None]:
        def for_derivative(solver: Solver, system: SquareSystem) -> tuple[PyTree, Info]:
            return solver.solve_from(system, past, x, is_primal=False)

        def solve(rhs: PyTree, is_primal: Array | None) -> tuple[PyTree, Info]:
            return found.or_solved(
                solver.settings,
                rhs,
                is_primal,
                lambda b: for_derivative(solver, system._replace(b=b)),
            )

        return solve, _backward(solver, A, b, for_derivative)

    def after_later(later: WarmStart) -> tuple[Solve, Any]:
        """In time stepping, the adjoints of the later steps arrive as the cotangent of `after`."""
        best = after._with_adjoints_of(later)
        solve, backward = solves(best._adjoints)
        return (backward and backward.solve) or solve, best._after_adjoint

    solve, backward = solves(warm._adjoints)
    memory = Memory(given, after._after_adjoint, after_later)
    x_again, passed = implicit_solve(product, b, solve, counts, adjoint=backward, memory=memory)
    # Devices that solve their own problems cannot hand adjoints to a part that they all share.
    is_alike = all(
        devices.varying(v) == devices.varying(passed.warm_start) for v in jax.tree.leaves(after)
    )
    carried = _with_tangent_of(passed.warm_start, after) if is_alike else after
    info = dataclasses.replace(info, warm_start=carried)
    return not_linear(x_again, _WARM_IS_NOT_LINEAR), info


@jax.custom_jvp
def _with_tangent_of(other: PyTree, value: PyTree) -> PyTree:
    return value


_with_tangent_of.defjvp(lambda primals, tangents: (primals[1], tangents[0]))


def _backward(
    solver: Solver,
    A: convert.Operator,
    b: PyTree,
    solve: Callable[[Solver, SquareSystem], tuple[PyTree, Info]],
) -> Adjoint | None:
    if solver.method.is_hermitian:
        return None
    like = precision.widen(b)
    flipped = adjoint.of_square(A, like)
    if flipped is None:
        return Adjoint(None, False)
    # Any M leads to the right answer, so one that has no adjoint serves as it is.
    solver = dataclasses.replace(solver, M=adjoint.of_square(solver.M, like) or solver.M)
    return Adjoint(
        lambda rhs, _: solve(solver, solver.system(A, rhs, flipped)),
        not getattr(flipped, "by_rule", False),
    )
