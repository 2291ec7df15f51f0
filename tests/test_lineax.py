"""The solvers inside lineax, optimistix and diffrax."""

import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
import scipy.linalg

import jaxcg
from jaxcg.lineax import CG, GMRES, MINRES, BiCGStab, LeastSquares
from tests.problems import random, relative_error, spd, unsymmetric

pytestmark = [pytest.mark.defaults, pytest.mark.filterwarnings("ignore::DeprecationWarning")]
A, B = jnp.asarray(unsymmetric(8, np.float32)), jnp.asarray(random(8, np.float32))


def solved(solver, A, b, **options):
    return lx.linear_solve(lx.MatrixLinearOperator(jnp.asarray(A)), b, solver, **options)


@pytest.mark.parametrize(
    ("solver", "matrix"),
    [
        (CG(), -spd(8)),
        (MINRES(), spd(8) - 7 * np.eye(8)),
        (GMRES(1e-5, 1e-6), A),
        (BiCGStab(), A),
        (LeastSquares(), A[:, :5]),
    ],
    ids=["CG", "MINRES", "GMRES", "BiCGStab", "LeastSquares"],
)
@pytest.mark.essential
def test_values_and_small_gradients_are_those_of_a_direct_solver(solver, matrix):
    def loss(A, b, solver):
        return 1e-12 * (solved(solver, A, b).value ** 2).sum()

    found, expected = (
        jax.value_and_grad(loss, (0, 1))(jnp.asarray(matrix), B, s) for s in (solver, lx.QR())
    )
    assert max(jax.tree.leaves(jax.tree.map(relative_error, found, expected))) < 1e-3


@pytest.mark.parametrize("as_option", [False, True])
def test_the_preconditioner_is_used_and_transposed(as_option):
    matrix, b = jnp.asarray(unsymmetric(8, np.complex64)), B + 0j
    inverse = jnp.linalg.inv(matrix)
    options = {"preconditioner": lx.MatrixLinearOperator(inverse)} if as_option else {}
    M = None if as_option else jaxcg.precond.auto(matrix, definite=False)
    solver = BiCGStab(max_steps=1, preconditioner=M)
    x, pull = jax.vjp(lambda b: solved(solver, matrix, b, options=options).value, b)
    assert relative_error(x, inverse @ b) < 1e-5 and relative_error(pull(b)[0], b @ inverse) < 1e-5


def test_statuses_become_results():
    shift = np.roll(np.eye(8), 1, axis=0)
    for solver, matrix, b, expected in [
        (BiCGStab(max_steps=1), A, B, lx.RESULTS.max_steps_reached),
        (BiCGStab(max_steps=9), 0 * A, B, lx.RESULTS.breakdown),
        (GMRES(restart=2), shift, jnp.eye(8)[0], lx.RESULTS.stagnation),
        (GMRES(restart=2), A, jnp.nan * B, lx.RESULTS.nonfinite_input),
        (GMRES(rtol=0.0), A, B, lx.RESULTS.successful),
        (GMRES(rtol=1e-12), A, B, lx.RESULTS.stagnation),
    ]:
        assert solved(solver, matrix, b, throw=False).result == expected


def test_a_newton_root_and_its_implicit_gradient():
    def equation(x, c):
        return {"misfit": A @ x[0] + jnp.tanh(x[0]) - c}

    def loss(c, solver):
        newton, adjoint = (
            optx.Newton(1e-5, 1e-5, linear_solver=solver),
            optx.ImplicitAdjoint(solver),
        )
        (x,) = optx.root_find(equation, newton, (0 * c,), c, adjoint=adjoint).value
        return x.sum(), x

    gradient, x = jax.grad(loss, has_aux=True)(B, GMRES())
    np.testing.assert_allclose(equation((x,), B)["misfit"], 0, atol=1e-5)
    jacobian = np.asarray(A) + np.diag(1 / np.cosh(x) ** 2)
    assert relative_error(gradient, np.linalg.solve(jacobian.T, np.ones(8))) < 1e-4


def test_implicit_steps_of_an_ode_and_their_gradient():
    def end(y0):
        root_finder = diffrax.VeryChord(1e-5, 1e-6, linear_solver=BiCGStab())
        term, method = (
            diffrax.ODETerm(lambda t, y, _: -A @ y),
            diffrax.Kvaerno3(root_finder=root_finder),
        )
        return diffrax.diffeqsolve(term, method, 0.0, 0.5, 0.025, y0).ys[0]

    y, pull = jax.vjp(end, B)
    flow = scipy.linalg.expm(-0.5 * np.asarray(A))
    assert relative_error(y, flow @ B) < 1e-3 and relative_error(pull(B)[0], B @ flow) < 1e-3


def test_lineax_is_imported_only_when_it_is_asked_for():
    program = "import sys, jaxcg; assert 'lineax' not in sys.modules; jaxcg.lineax.GMRES"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(("solver", "matrix"), [(CG(), spd(8, 1e3, np.float32)), (GMRES(), A)])
def test_the_preconditioner_of_a_solve_counts_beside_a_state(solver, matrix):
    operator, inverse = (
        lx.MatrixLinearOperator(jnp.asarray(v)) for v in (matrix, np.linalg.inv(matrix))
    )
    state, options = solver.init(operator, {}), {"preconditioner": inverse}
    found = lx.linear_solve(operator, B, solver, state=state, options=options)
    assert found.stats["num_steps"] <= 2 and relative_error(found.value, inverse.mv(B)) < 1e-3
    flipped = solver.transpose(state, options)
    x, _, stats = solver.compute(flipped[0], B, flipped[1])
    assert stats["num_steps"] <= 2 and relative_error(x, inverse.T.mv(B)) < 1e-3
