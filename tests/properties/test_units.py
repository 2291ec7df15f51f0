"""Rows and unknowns in real units: the answer and its gradient are right, or not usable."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import skfem
from skfem.models.elasticity import lame_parameters, linear_elasticity

import jaxcg
from jaxcg import precond
from tests import boundary_problems as models
from tests.problems import (
    FAMILIES,
    INDEFINITE,
    SOLVERS,
    each_of,
    laplacian,
    poisson,
    random,
    relative_error,
)

pytestmark = pytest.mark.defaults
N = 100
L = laplacian(N).toarray()
PENALISED = L + np.diag(1e10 * np.isin(np.arange(N), [0, N - 1]))
unsymmetric = each_of({name: INDEFINITE[name] for name in ("gmres", "bicgstab")})


def two_fields(contrast):
    return np.kron(np.diag([contrast, 1]), laplacian(N // 2).toarray())


def assert_right(found, expected, within=2e-3):
    x, info = found
    assert info.usable and relative_error(x, expected) < within, info


@each_of({name: v for name, v in (SOLVERS | FAMILIES | INDEFINITE).items() if name != "descent"})
@pytest.mark.essential
def test_a_penalty_does_not_hide_the_interior(solver):
    assert_right(solver(PENALISED, PENALISED.sum(axis=1), M=precond.jacobi(PENALISED)), np.ones(N))


@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}, {"rtol": 1e-12}])
def test_nor_in_float64(options):
    with jax.enable_x64(True):
        x, info = jaxcg.cg(PENALISED, PENALISED.sum(1), M=precond.jacobi(PENALISED), **options)
        assert info.converged and info.usable and relative_error(x, np.ones(N)) < 1e-6


def test_a_function_is_judged_by_the_rows_that_its_preconditioner_scales():
    A, scales = jnp.asarray(PENALISED), jnp.asarray(1 / PENALISED.diagonal())
    found = jaxcg.cg(lambda v: A @ v, A.sum(axis=1), M=lambda r: scales * r)
    assert_right(found, np.ones(N))


def test_a_start_that_fits_only_the_boundary_is_no_solution():
    x0, M = 1.0 * (PENALISED.diagonal() > 2), precond.jacobi(PENALISED)
    assert_right(jaxcg.cg(PENALISED, PENALISED.sum(axis=1), x0, M=M), np.ones(N))


@each_of(SOLVERS | FAMILIES | INDEFINITE)
@pytest.mark.essential
def test_without_a_preconditioner_it_is_right_or_advises_one(solver):
    for A in PENALISED, two_fields(1e10):
        x, info = solver(A, A.sum(axis=1))
        assert relative_error(x, np.ones(N)) < 2e-2 if info.usable else "jacobi" in info.message


def test_a_converged_solve_that_is_wrong_fails_and_its_gradient_too():
    b = PENALISED.sum(axis=1)
    _, info = jaxcg.cg(PENALISED, b, maxiter=3)
    assert info.converged and not info.usable and "not usable" in info.message
    for options in {}, {"tol": 1e-6}:
        with pytest.raises(jaxcg.SolveError, match="jacobi"):
            jaxcg.cg(PENALISED, b, maxiter=3, on_failure="raise", **options)

    def solve(b, monitor):
        return jaxcg.cg(PENALISED, b, maxiter=3, monitor=monitor)[0]

    pulled, seen = jax.vjp(solve, b, jaxcg.Monitor())[1](jnp.asarray(b))
    assert np.isnan(pulled).all() and seen.failures == 1


@unsymmetric
@pytest.mark.essential("bicgstab")
def test_identity_rows_beside_any_unit_give_the_answer_and_the_gradient(solver):
    @jax.jit
    def run(A, b, cotangent):
        def solve(b):
            return solver(A, b, M=precond.jacobi(A))

        x, pull, info = jax.vjp(solve, b, has_aux=True)
        return (x, info), pull(cotangent)[0]

    for unit in 1e-10, 1e-4, 1, 2e11:
        A, b = models.enforced(models.heat(unit * models.conduction((50,)), (50,)))
        found, pulled = run(A.toarray(), b, np.ones(50))
        assert_right(found, np.linspace(1, 0, 50))
        expected = np.linalg.solve(A.toarray().T, np.ones(50))
        for part in [0, 49], slice(1, 49):
            assert relative_error(np.asarray(pulled)[part], expected[part]) < 2e-3


@unsymmetric
@pytest.mark.parametrize("as_function", [False, True])
def test_identity_rows_on_a_grid(solver, as_function):
    for unit in 1e-4, 2e11:
        A, b = models.enforced(models.heat(unit * models.conduction((24, 24)), (24, 24)))
        matrix = jaxcg.sparse(A)
        found = solver(matrix.__matmul__ if as_function else matrix, b, M=precond.jacobi(A))
        assert_right(found, models.exact(A, b))


@each_of({"cg": jaxcg.cg, **INDEFINITE})
@pytest.mark.essential
def test_both_of_two_fields_are_solved(solver):
    A = two_fields(1e10)
    for first in 1e10, 1e5, 1:
        b = np.repeat([first, 1], N // 2) * (1 + random(N) / 2)
        x, info = solver(A, b, M=precond.jacobi(A))
        expected = np.linalg.solve(A, b).reshape(2, -1)
        assert info.usable and max(map(relative_error, x.reshape(2, -1), expected)) < 2e-3


def test_least_squares_fits_columns_in_any_units():
    A = random((60, 6)) * np.repeat([1e4, 1e-2], 3)
    b, M = A @ np.ones(6), np.diag(1 / (A * A).sum(axis=0))
    x, info = jaxcg.lstsq(A, b)
    assert not info.usable or relative_error(x, np.ones(6)) < 2e-2
    A[30:, :3] = A[:30, 3:] = 0
    assert_right(jaxcg.lstsq(A, A @ np.ones(6), M=M), np.ones(6))


def test_well_scaled_systems_take_the_steps_of_the_plain_test():
    varied = models.conduction((24, 24), models.log_normal(1.0)) + poisson(24)
    for A in poisson(24), varied:
        for b in np.ones(24**2), random(24**2), np.eye(1, 24**2, 300)[0]:
            _, info = jaxcg.cg(A, b, rtol=1e-4, M=precond.jacobi(A), history=True, maxiter=300)
            norms = np.asarray(info.history.residual_norms)
            assert info.usable and info.iterations == np.argmax(norms <= 1e-4 * norms[0])


def test_a_solve_goes_on_while_x_still_moves():
    A, expected = laplacian(1000), random(1000)
    x, info = jaxcg.cg(A, A @ expected, history=True)
    norms = np.asarray(info.history.residual_norms)
    assert info.iterations > np.argmax(norms <= 1e-5 * norms[0])
    assert_right((x, info), expected, within=2e-2)


def test_a_loose_tolerance_allows_a_larger_error():
    x, info = jaxcg.cg(poisson(24), random(24**2), rtol=1e-2, on_failure="raise")
    assert info.usable and info.error_estimate > 1e-2


@pytest.mark.essential
def test_the_estimate_counts_the_rounding_of_the_entries():
    def anisotropic(ratio):
        return scipy.sparse.kronsum(models.conduction((64,)), ratio * laplacian(64), format="csr")

    A = anisotropic(1e-3)
    M = precond.amg(A)
    for b in np.ones(64**2), random(64**2), A @ np.ones(64**2):
        x, info = jaxcg.cg(A, b, M=M)
        error = relative_error(x, models.exact(A, b))
        assert not info.usable and error / 5 < info.error_estimate
    assert "Rounding the entries" in jaxcg.cg(A, np.ones(64**2), M=M)[1].message
    # These entries are exact in float32.
    A = anisotropic(2.0**-10)
    assert_right(jaxcg.cg(A, np.ones(64**2), M=M), models.exact(A, np.ones(64**2)), 1e-2)


@pytest.mark.parametrize("treatment", ["penalised", "enforced", "condensed"])
@pytest.mark.essential
def test_a_steel_beam_has_its_displacement_and_its_gradient(treatment):
    """The gradient is in the stiffness of the beam's first half."""
    model, basis = models.beam()
    near = skfem.Basis(basis.mesh, basis.elem, intorder=2, elements=lambda x: x[0] < 0.5)
    half = linear_elasticity(*lame_parameters(models.STEEL, 0.3)).assemble(near)
    treat = getattr(models, treatment)
    (A, b), (stiffer, b_stiffer) = treat(model), treat(model._replace(K=model.K + half / 8))
    dA, db = 8 * (stiffer - A), 8 * (b_stiffer - b)
    if treatment == "penalised":  # the penalty stays as it is
        dA, db = half, 0 * b
    expected, weights = models.exact(A, b), 1 + random(len(b)) / 2
    slope = weights @ models.exact(A, db - dA @ expected)

    pattern = (abs(A) + abs(dA)).tocsr()
    pattern.sort_indices()
    matrix, places = jaxcg.sparse(pattern), pattern.tocoo().coords
    entries, changes = (np.asarray(v.tocsr()[places]).ravel() for v in (A, dA))
    solver = jaxcg.gmres if treatment == "enforced" else jaxcg.cg

    def loss(t, monitor):
        moved = matrix.with_values(entries + t * changes)
        x, info = solver(moved, b + t * db, M=precond.jacobi(moved), monitor=monitor)
        return weights @ x, (x, info)

    (gradient, seen), found = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(0.0, jaxcg.Monitor())
    assert_right(found, expected)
    assert seen.failures == 0 and gradient == pytest.approx(slope, rel=5e-3)
