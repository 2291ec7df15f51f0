"""`lobpcg` against dense `eigh`, closed forms and finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxcg
from jaxcg import Status
from tests import meshes
from tests.problems import poisson, random, spd

lowest = functools.partial(jaxcg.lobpcg, largest=False)


def symmetric(n, seed=0):
    return random((n, n), seed=seed) + random((n, n), seed=seed).T


def assert_pairs(found, A, B, exact, tolerance):
    (values, V), info = found
    assert info.usable, info
    np.testing.assert_allclose(values, exact, atol=tolerance * abs(exact).max())
    V = np.asarray(V, np.result_type(V.dtype, float))
    BV = V if B is None else B @ V
    np.testing.assert_allclose(V.conj().T @ BV, np.eye(len(exact)), atol=tolerance)
    return np.linalg.norm(A @ V - BV * np.asarray(values), axis=0)


@pytest.mark.essential
@pytest.mark.parametrize(("n", "count"), [(60, 4), (12, 5), (7, 7), (1, 1)])
@pytest.mark.parametrize("largest", [False, True])
def test_a_complex_pencil_at_a_tight_tolerance(n, count, largest):
    A, B = symmetric(n) + 1j * (random((n, n), seed=5) - random((n, n), seed=5).T), spd(n, 10)
    exact = scipy.linalg.eigvalsh(A, B)[:: -1 if largest else 1][:count]
    found = jaxcg.lobpcg(A, count, B, largest=largest, rtol=1e-12)
    norms = assert_pairs(found, A, B, exact, 1e-11)
    np.testing.assert_allclose(found[1].residual_norm, norms, atol=1e-13 * abs(exact).max())


@pytest.mark.defaults
@pytest.mark.parametrize(("dimensions", "side", "count"), [(2, 40, 6), (3, 11, 7), (3, 11, 2)])
def test_laplacians_have_their_multiplicities(dimensions, side, count):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    A = functools.reduce(scipy.sparse.kronsum, [line] * dimensions).tocsr()
    each = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    exact = np.sort(functools.reduce(np.add.outer, [each] * dimensions), axis=None)
    for M in None, jaxcg.precond.auto(A):
        found = lowest(A, count, M=M)
        assert_pairs(found, A, None, exact[:count], 3e-5)
        np.testing.assert_array_equal(found[1].differentiable, exact[:count] < 0.999 * exact[count])
    assert found[1].iterations < (100 if count == 2 else 30)
    assert ("no derivative" in found[1].message) == (count == 2)


@pytest.mark.defaults
def test_units_and_shifts_change_nothing():
    A, B = spd(50, 100), spd(50, 5)
    exact, V = scipy.linalg.eigh(A, B)
    solve = jax.jit(lambda a, b, shift: lowest(a * (A + shift * B), 3, b * B))
    for a, b, shift in (1e20, 1e-10, 0.0), (1e-25, 1e-30, 0.0), (1.0, 1.0, 30 * exact[3]):
        (values, vectors), info = solve(a, b, shift)
        assert info.usable, (a, info)
        np.testing.assert_allclose(np.float64(values) * b / a, exact[:3] + shift, rtol=1e-4)
        overlaps = abs(V[:, :3].T @ B @ np.float64(vectors)) * b**0.5
        np.testing.assert_allclose(overlaps, np.eye(3), atol=2e-3)


@pytest.mark.defaults
def test_values_that_are_not_yet_told_apart_are_not_taken_for_equal():
    wide = np.r_[np.arange(1.0, 51), 1e6 * np.arange(1.0, 51)]
    assert_pairs(lowest(np.diag(wide), 3, M=np.diag(1 / wide)), np.diag(wide), None, wide[:3], 1e-3)
    (values, _), info = lowest(np.diag(wide), 3)
    assert not info.usable or abs(values - wide[:3]).max() < 1e-2
    Q, solve = np.linalg.qr(random((60, 60)))[0], jax.jit(lambda A: jaxcg.lobpcg(A, 3))
    for spectrum in 100 + np.linspace(1, 0, 60), np.r_[300, np.linspace(1, 0, 59)]:
        (_, V), info = solve((Q * spectrum) @ Q.T)
        assert info.usable and (abs((Q[:, :3] * V).sum(axis=0)) > 0.99).all(), info


def ring(weights):
    return lambda v: (flow := weights * (v - jnp.roll(v, 1))) - jnp.roll(flow, -1)


@pytest.mark.defaults
def test_zero_eigenvalues_and_constraints():
    weights = 1 + abs(random(40))
    A = np.asarray(jax.vmap(ring(weights))(np.eye(40)), float)
    exact = np.linalg.eigvalsh(A)
    assert_pairs(lowest(A, 3), A, None, exact[:3], 1e-4)
    found = lowest(ring(weights), 2, b=jnp.zeros(40), Y=jnp.ones(40))
    assert_pairs(found, A, None, exact[1:3], 1e-4)
    for matrix in np.zeros((40, 40)), np.eye(40), np.kron(np.eye(20), [[1.0, -1], [-1, 1]]):
        (values, V), info = lowest(matrix, 3)
        assert info.usable and not info.differentiable.any(), info
        assert abs(values - np.linalg.eigvalsh(matrix)[0]).max() < 1e-5
        np.testing.assert_allclose(V.T @ V, np.eye(3), atol=1e-5)


@pytest.mark.defaults
def test_any_start_leads_to_the_extreme_pairs_and_a_warm_one_keeps_its_signs():
    A = spd(60, 50)
    exact, V = np.linalg.eigh(A)
    solve = jax.jit(lowest)
    for X in np.zeros((60, 3)), np.ones((60, 3)), V[:, 1:4], V[:, -3:]:
        assert_pairs(solve(A, X), A, None, exact[:3], 1e-4)
    (_, cold), info = solve(A, random((60, 3)))
    (_, warm), warm_info = solve(A + 1e-5 * symmetric(60), -cold)
    assert warm_info.iterations < info.iterations and abs(warm + cold).max() < 1e-2
    first, second = (lowest(A, 3, key=jax.random.key(seed))[0][1] for seed in (0, 1))
    assert abs(first - second).max() < 1e-3


@pytest.mark.defaults
def test_a_function_of_a_pytree():
    def A(v):
        return {"grid": jnp.arange(12.0).reshape(3, 4) * v["grid"], "one": 20 * v["one"]}

    (values, V), _ = jaxcg.lobpcg(A, 2, b={"grid": jnp.zeros((3, 4)), "one": 0.0})
    np.testing.assert_allclose(
        [*values, abs(V["one"][0]), abs(V["grid"][2, 3, 1])], [20, 11, 1, 1], 1e-5
    )
    held = jax.tree.map(lambda v: v[..., :1], V)
    np.testing.assert_allclose(jaxcg.lobpcg(A, V, Y=held)[0][0], [11, 10], 1e-5)


@pytest.mark.defaults
def test_failures_have_their_statuses():
    A = spd(30, 1000)
    info = lowest(A, 2, maxiter=3, history=True)[1]
    assert info.status == Status.MAX_ITERATIONS and info.iterations == 3 and not info.usable
    assert info.history.residual_norms.all() and "maxiter" in info.to_dict()["message"]
    assert lowest(A, 2, symmetric(30))[1].status == Status.NOT_POSITIVE_DEFINITE
    assert lowest(np.nan * A, 2)[1].status == Status.NON_FINITE
    assert not lowest(random((30, 30)), 2)[1].usable
    with pytest.raises(jaxcg.SolveError, match="MAX_ITERATIONS"):
        lowest(A, 2, maxiter=1, on_failure="raise")
    for X, B, text in (
        (31, None, "at most 30"),
        (2, np.eye(3), "`B`"),
        (np.ones((4, 2)), None, "`X`"),
    ):
        with pytest.raises(ValueError, match=text):
            lowest(A, X, B)


def differences(f, step=1e-5):
    return (f(step) - f(-step)) / (2 * step)


@jax.numpy_dtype_promotion("standard")
@pytest.mark.parametrize("is_complex", [False, True])
def test_derivatives_in_both_matrices_and_the_constraints(is_complex):
    A, B, Y = symmetric(30), spd(30, 4), random((30, 2), seed=3)
    dA = symmetric(30, 1) + (1j * (np.eye(30, k=1) - np.eye(30, k=-1)) if is_complex else 0)

    @jax.jit
    def loss(t):
        moved = {"B": B + t * symmetric(30, 2) / 30, "Y": Y + t * Y[::-1]}
        (values, V), _ = jaxcg.lobpcg(A + (t + 0.1) * dA, 3, **moved, rtol=1e-12)
        return jnp.sin(values).sum() + (jnp.sin(V) * random((30, 3), seed=4)).real.sum()

    expected = differences(loss)
    np.testing.assert_allclose([jax.grad(loss)(0.0), jax.jacfwd(loss)(0.0)], expected, rtol=1e-6)


LOSSES = {
    "sum": lambda values, V: values.sum(),
    "projector": lambda values, V: jnp.sin(V @ V.T).sum(),
    "heat kernel": lambda values, V: ((V * jnp.exp(-values[None])) @ V.T)[0, 7],
    "commute distance": lambda values, V: ((V[0] - V[8]) ** 2 / values).sum(),
}


@pytest.mark.parametrize("x64", [False, True])
def test_losses_that_ignore_the_basis_of_equal_values_have_their_slopes(x64):
    A, dA, dB = poisson(6).toarray(), symmetric(36) / 6, symmetric(36, 1) / 20

    def losses(t, solve):
        values, V = solve(A + t * dA, np.eye(36) + t * dB)
        return jnp.stack([loss(values[:3], V[:, :3]) for loss in LOSSES.values()])

    expected = differences(functools.partial(losses, solve=scipy.linalg.eigh))
    with jax.enable_x64(x64):

        def ours(t, monitor):
            return losses(t, lambda A, B: lowest(A, 3, B, monitor=monitor)[0])

        slopes, seen = jax.jit(jax.jacrev(ours, (0, 1)))(0.0, jaxcg.Monitor())
        forward = jax.jit(jax.jacfwd(ours))(0.0, jaxcg.Monitor())
    assert not seen.failures.any()
    np.testing.assert_allclose([slopes, forward], [expected] * 2, rtol=1e-3 if x64 else 2e-2)


@pytest.mark.defaults
def test_where_there_is_no_derivative_the_monitor_counts_it():
    A, dA = poisson(6).toarray(), symmetric(36)

    def slope(count, loss):
        def total(t, monitor):
            return loss(*lowest(A + t * dA, count, monitor=monitor)[0])

        found, seen = jax.grad(total, (0, 1))(0.0, jaxcg.Monitor())
        return bool(jnp.isnan(found)), int(seen.failures), int(seen.solves)

    assert slope(2, lambda values, V: values[0]) == (False, 0, 0)
    assert slope(2, lambda values, V: V[0, 0]) == (False, 0, 2)
    assert slope(2, lambda values, V: values.sum()) == (True, 1, 0)
    assert slope(3, lambda values, V: V[0, 1])[:2] == (True, 1)
    assert slope(3, lambda values, V: values[1]) == (False, 1, 0)


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_a_matrix_that_is_split_by_rows(kind):
    K, sharding = poisson(9) + scipy.sparse.diags_array(abs(random(81))), meshes.rows(kind)
    with jax.set_mesh(sharding.mesh):
        A = jaxcg.sparse(K, sharding=sharding)
        found = lowest(A, 2, M=jaxcg.precond.jacobi(A))
    assert_pairs(found, K, None, np.linalg.eigvalsh(K.toarray())[:2], 1e-8)
