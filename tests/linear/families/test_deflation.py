import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from jaxcg import Status
from tests.problems import laplacian, random, relative_error, smooth_kernel, spd, with_spectrum

N, BULK = 200, np.linspace(1, 4, 194)
SPECTRA = {
    "low": np.append(np.geomspace(1e-5, 1e-2, 6), BULK),
    "high": np.append(BULK, np.geomspace(1e2, 1e5, 6)),
    "both": np.concatenate([[1e-4, 1e-3, 1e-2], BULK, [1e2, 1e3, 1e4]]),
}


@jax.jit
def recycled_steps(A, B, M=None):
    def step(basis, b):
        _, info = jaxcg.deflated_cg(A, b, basis=basis, M=M, rtol=1e-8)
        return info.basis, (info.iterations, info.converged)

    return lax.scan(step, jnp.zeros((N, 6), B.dtype), B)[1]


@pytest.mark.parametrize("spectrum", SPECTRA.values(), ids=SPECTRA)
@pytest.mark.essential
def test_recycling_finds_the_outliers_at_either_end(spectrum):
    steps, converged = recycled_steps(with_spectrum(spectrum), random((4, N)))
    # The bulk alone has κ = 4, for which CG's bound gives 18 steps.
    assert converged.all() and steps[0] > 40 and steps[-1] <= 20


def test_recycling_learns_the_preconditioned_spectrum_of_a_complex_matrix():
    scales = np.geomspace(1, 100, N)
    A = scales[:, None] * with_spectrum(SPECTRA["both"], np.complex128) * scales
    steps, converged = recycled_steps(A, random((4, N), np.complex128), np.diag(scales**-2))
    assert converged.all() and steps[0] > 40 and steps[-1] <= 22


def test_a_given_basis_is_deflated_and_kept():
    A, b = with_spectrum(SPECTRA["low"]), random(N)
    basis = np.linalg.eigh(A)[1][:, :6] @ random((6, 6))
    x, info = jaxcg.deflated_cg(A, b, basis=basis, learn=False, rtol=1e-8)
    assert info.iterations <= 20 and relative_error(A @ x, b) <= 1e-8
    np.testing.assert_array_equal(info.basis, basis)


@pytest.mark.nans
@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda W: W,
        lambda W: W[:, :1] + 1e-6 * W,
        lambda W: W[:, :1] * np.ones(8),
        lambda W: W * [np.nan, np.inf, 0, 1e-30, 1e30, 1, 1, 1],
    ],
    ids=["random", "nearly dependent", "equal", "not finite"],
)
def test_a_bad_basis_costs_no_accuracy(spoil, scale):
    A, b = np.float32(scale) * spd(40, dtype=np.float32), random(40, np.float32)
    x, info = jaxcg.deflated_cg(A, b, basis=spoil(random((40, 8))), rtol=1e-5)
    assert info.converged and relative_error(A @ x, b) <= 1.1e-5
    assert info.basis.dtype == np.float32 and np.isfinite(info.basis).all()


@pytest.mark.parametrize(("rtol", "status"), [(1e-10, Status.CONVERGED), (0, Status.STAGNATED)])
def test_a_basis_of_the_whole_space_solves_at_once(rtol, status):
    A, b = spd(6), random(6)
    x, info = jaxcg.deflated_cg(A, b, basis=random((6, 9)), rtol=rtol)
    assert info.status == status and relative_error(x, np.linalg.solve(A, b)) < 1e-12


def neumann(n):
    A = laplacian(n).toarray()
    A[0, 0] = A[-1, -1] = 1
    return A


@pytest.mark.parametrize(
    ("null_space", "mean", "status"),
    [
        (np.ones(30), 0, Status.CONVERGED),
        (np.ones(30), 1, Status.STAGNATED),
        (np.ones((30, 2)) * [1e-9, 3], 0, Status.CONVERGED),
    ],
)
@pytest.mark.essential
def test_a_null_space_gives_the_pseudo_inverse(null_space, mean, status):
    A, b = neumann(30), random(30) - random(30).mean() + mean
    x, info = jaxcg.deflated_cg(A, b, np.ones(30), null_space=null_space, rtol=1e-10)
    assert info.status == status and relative_error(x, np.linalg.pinv(A, 1e-10) @ b) < 1e-8
    assert info.residual_norm == pytest.approx(np.linalg.norm(b - A @ x), abs=1e-11)


def test_a_wrong_null_space_is_no_success():
    _, info = jaxcg.deflated_cg(spd(30), random(30), np.ones(30), null_space=np.ones(30))
    assert not info.converged and "annihilate" in info.message


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_follow_a_null_space_that_moves(mode):
    def system(d):
        return d[:, None] * neumann(6) * d[None, :]

    def solve(d):
        options = {"null_space": 1 / d, "basis": random((6, 1)), "rtol": 1e-12}
        return jaxcg.deflated_cg(system(d), random(6), **options)[0]

    d = 1 + random(6, seed=2) ** 2
    expected = [
        (np.linalg.pinv(system(d + h), 1e-10) - np.linalg.pinv(system(d - h), 1e-10))
        @ random(6)
        / 2e-5
        for h in 1e-5 * np.eye(6)
    ]
    assert relative_error(jax.jit(mode(solve))(d), np.transpose(expected)) < 1e-6


@pytest.mark.parametrize("basis", [np.ones(20), np.ones((3, 20)), 4, {"a": np.ones((20, 2))}])
def test_a_basis_of_the_wrong_shape_is_named(basis):
    with pytest.raises(ValueError, match="`basis`"):
        jaxcg.deflated_cg(spd(), random(20), basis=basis)


@pytest.mark.parametrize("ridge", [1e-2, 1e-6])
def test_no_basis_slows_a_matrix_with_gaps_in_its_spectrum(ridge):
    A, b = smooth_kernel(100, ridge), random(100)
    plain, basis = jaxcg.cg(A, b)[1], random((100, 8))
    for _ in range(4):
        _, info = jaxcg.deflated_cg(A, b, basis=basis)
        assert info.converged and int(info.iterations) <= 1.2 * int(plain.iterations)
        basis = info.basis


def test_nearly_parallel_null_vectors_all_count():
    differences = np.diff(np.eye(8), 2, axis=0)
    A = np.float32(differences.T @ differences)
    null_space = np.stack([np.ones(8), 2000 + np.arange(8), 2001 + np.arange(8)], axis=1)
    x, info = jaxcg.deflated_cg(A, A[3], np.ones(8), null_space=null_space, rtol=1e-3)
    assert info.converged and relative_error(x, np.linalg.pinv(A, 1e-6) @ A[3]) < 1e-2


def test_a_null_part_within_the_tolerance_is_no_failure():
    centring = np.eye(50) - 1 / 50
    A, B = centring @ np.diag(np.linspace(1, 30, 50)) @ centring, random((20, 50)) @ centring
    B += 0.8e-3 * np.linalg.norm(B, axis=1, keepdims=True) / 50**0.5
    solve = jax.vmap(lambda b: jaxcg.deflated_cg(A, b, null_space=np.ones(50), rtol=1e-3)[1])
    assert solve(B).converged.all()


@pytest.mark.nans
def test_a_null_space_that_happens_to_fit_b_or_is_not_finite_is_no_success():
    b, null_space = random(30) - random(30).mean(), np.ones(30)
    A = neumann(30) + 0.1 * np.eye(30)
    assert jaxcg.deflated_cg(A, b, null_space=null_space)[1].status == Status.STAGNATED

    def first(b):
        return jaxcg.deflated_cg(A, b, null_space=np.ones(30), on_failure="nan")[0][0]

    assert np.isnan(jax.grad(first)(b)).all()
    null_space[0] = np.nan
    assert jaxcg.deflated_cg(neumann(30), b, null_space=null_space)[1].status == Status.NON_FINITE


def test_cycles_that_need_no_step_come_to_an_end():
    _, info = jaxcg.deflated_cg(spd(), random(20), basis=np.eye(20), learn=False, rtol=0)
    assert info.usable and info.residual_norm < 1e-13
