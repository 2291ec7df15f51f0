"""`info.usable` tells a good answer that rounding stopped from a useless one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg

import jaxcg
from jaxcg import Status
from tests.problems import (
    at_most,
    every_solver_and_family,
    laplacian,
    poisson,
    random,
    relative_error,
    smooth_kernel,
    spd,
    with_spectrum,
)

pytestmark = pytest.mark.defaults
N = 100


def matrices(condition):
    yield spd(N, condition)
    yield with_spectrum(np.linspace(1, condition, N))
    yield with_spectrum([1, 2, *np.linspace(condition / 10, condition, N - 2)])
    yield smooth_kernel(N, 25 / condition)
    yield (laplacian(N) @ laplacian(N)).toarray() + 16 / condition * np.eye(N)


@pytest.mark.essential
def test_the_verdict_follows_the_true_error():
    verdicts = {True: 0, False: 0}
    for condition in 10.0 ** np.arange(2, 9):
        for A in matrices(condition):
            for b in np.ones(N, "f4"), random(N, np.float32):
                x, info = jaxcg.cg(A.astype("f4"), b, maxiter=5000)
                error = relative_error(x, np.linalg.solve(A.astype("f4").astype(float), b))
                if info.status == Status.STAGNATED and not 1e-4 < error < 3e-2:
                    assert bool(info.usable) == (error <= 1e-4), (condition, error, info)
                    verdicts[bool(info.usable)] += 1
    assert min(verdicts.values()) >= 5


def test_a_usable_solve_fails_only_a_tolerance_that_was_given():
    A, b = poisson(64), np.ones(64**2)
    op, expected = jaxcg.sparse(A), scipy.sparse.linalg.spsolve(A, b)
    x, pull, info = jax.vjp(lambda b: jaxcg.cg(op, b, on_failure="nan"), b, has_aux=True)
    assert info.status == Status.STAGNATED and info.usable and not info.converged
    assert "estimated relative error" in info.message and info.to_dict()["usable"]
    assert max(relative_error(x, expected), relative_error(pull(b)[0], expected)) < 1e-5
    jaxcg.cg(op, b, on_failure="raise")
    for demand in {"rtol": 1e-5}, {"tol": 1e-5}, {"atol": 1e-9}:
        with pytest.raises(jaxcg.SolveError):
            jaxcg.cg(op, b, on_failure="raise", **demand)


@every_solver_and_family
def test_every_solver_gives_a_verdict(solver):
    A, b = spd(dtype=np.float32), random(20, np.float32)
    _, info = solver(A, b, rtol=0)
    assert info.status == Status.STAGNATED and info.usable and info.error_estimate < 1e-4
    assert solver(A, b)[1].usable and solver(-A - np.eye(20), b)[1].usable
    assert solver(A, 0 * b)[1].usable
    assert not solver(A, b, **at_most(2, solver))[1].usable


def test_a_stagnation_that_is_not_rounding_is_not_usable():
    A = np.diag([1.0, 2, 0])
    assert not jaxcg.deflated_cg(A, np.ones(3), null_space=[0, 0, 1])[1].usable
    assert not jaxcg.conjugate_directions(np.eye(3), np.ones(3), basis=np.eye(3, 2))[1].usable


def test_minimize_gives_a_verdict():
    def solve(A, b):
        return jaxcg.minimize(lambda x: x @ A @ x / 2 - b @ x, 0 * b, gtol=0.0)

    for condition, usable in (1e2, True), (1e7, False):
        A, b = spd(30, condition, np.float32), random(30, np.float32)
        x, info = solve(A, b)
        assert not info.converged and info.usable == usable
        assert (relative_error(x, np.linalg.solve(A.astype(float), b)) < 1e-4) == usable


def test_a_relative_tolerance_suits_a_small_function():
    def small(x):
        return 1e-12 * jnp.cosh(x - 2)

    x, info = jaxcg.minimize(small, 0.0, rtol=1e-5)
    assert info.converged and abs(x - 2) < 1e-4
    assert jaxcg.minimize(small, 0.0, rtol=1e-5, gtol=1e-5)[1].iterations == 0
