"""`root`, against SciPy's, closed forms and finite differences."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import jaxcg
from jaxcg import Status
from tests import meshes
from tests.problems import poisson, random, relative_error, spd

W, U = 0.9 * random((12, 12)) / 12**0.5, random(12, seed=1)


def layer(z, W, u):
    return jnp.tanh(W @ z + u) - z


def equilibrium(W, u):
    """The root, and the gradient of its sum in u."""
    z = scipy.optimize.fsolve(lambda z: np.tanh(W @ z + u) - z, 0 * u, xtol=1e-12)
    return z, (1 - z**2) * np.linalg.solve(np.eye(len(u)) - W.T * (1 - z**2), np.ones(len(u)))


@pytest.mark.defaults
@pytest.mark.essential
def test_a_batch_of_equilibrium_layers_has_its_gradients_counted():
    us = np.stack([U, 2 * U, 0 * U])

    def loss(us, monitor):
        z, info = jax.vmap(lambda u: jaxcg.root(layer, 0 * u, (W, u), monitor=monitor))(us)
        return z.sum(), (z, info)

    (slopes, seen), (z, info) = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(us, jaxcg.Monitor())
    assert info.converged.all() and info.usable.all() and info.iterations[2] == 0
    expected = np.array([equilibrium(W, u) for u in us])
    assert (
        relative_error(z, expected[:, 0]) < 1e-5 and relative_error(slopes, expected[:, 1]) < 1e-4
    )
    counts = json.loads(json.dumps(seen.to_dict()))
    assert counts == {"solves": 3, "failures": 0, "iterations": int(seen.iterations)}


@pytest.mark.defaults
def test_a_capped_derivative_is_a_failure():
    def loss(u, monitor):
        return jaxcg.root(layer, 0 * u, (W, u), monitor=monitor, derivative_maxiter=1)[0].sum()

    assert jax.grad(loss, (0, 1))(U, jaxcg.Monitor())[1].failures == 1


@pytest.mark.defaults
@pytest.mark.parametrize(("method", "sign"), [("cg", 1), ("gmres", 1), ("cg", -1), ("minres", -1)])
def test_bratus_problem_with_multigrid(method, sign):
    side = 48
    K = poisson(side) * (side + 1) ** 2
    A, on_diagonal = jaxcg.sparse(K), K.tocoo().row == K.tocoo().col
    M0 = jaxcg.precond.amg(A, updatable=True)

    def mean(strength):
        def updated(u):
            sources = strength * jnp.exp(u)[K.indices] * on_diagonal
            return M0.update(A.with_values(A.values - sources))

        chosen = {"precondition": updated} if sign > 0 else {"M": M0}
        u, info = jaxcg.root(
            lambda u: sign * (A @ u - strength * jnp.exp(u)),
            jnp.zeros(side**2),
            method=method,
            **chosen,
        )
        return u.mean(), (u, info)

    slope, (u, info) = jax.jit(jax.grad(mean, has_aux=True))(6.0)
    exact = np.zeros(side**2)
    for _ in range(8):
        J = (K - scipy.sparse.diags_array(6 * np.exp(exact))).tocsc()
        exact -= scipy.sparse.linalg.spsolve(J, K @ exact - 6 * np.exp(exact))
    assert info.converged and info.usable and info.iterations < 9 and info.linear_iterations < 50
    assert relative_error(u, exact) < 1e-4
    np.testing.assert_allclose(slope, scipy.sparse.linalg.spsolve(J, np.exp(exact)).mean(), 1e-3)


@pytest.mark.defaults
@pytest.mark.parametrize("method", ["gmres", "cg"])
def test_units_change_neither_the_root_nor_its_gradient(method):
    A, b = spd(12, 30), 3 * U

    @jax.jit
    def solve(rows, units):
        def total(b):
            x, info = jaxcg.root(
                lambda x: rows * (A @ (x / units) + (x / units) ** 3 - b), 0 * units, method=method
            )
            return (x / units).sum(), (x / units, info)

        return jax.grad(total, has_aux=True)(b)

    exact = scipy.optimize.fsolve(lambda x: A @ x + x**3 - b, 0 * b)
    slope, ones = np.linalg.solve(A + np.diag(3 * exact**2), np.ones(12)), np.ones(12)
    wild, halves = 10 ** (3 * random(12, seed=3)), np.repeat([1e-5, 1e5], 6)
    cases = [
        (1e-20 * ones, ones),
        (1e9 * ones, 1e-9 * ones),
        (1 / wild, wild),
        (1 / halves, halves),
    ]
    for rows, units in cases + [(halves, ones), (ones, halves), (wild, halves)] * (method != "cg"):
        found, (x, info) = solve(rows, units)
        assert info.usable and relative_error(x, exact) < 1e-4, (rows, units, info)
        assert relative_error(found, slope) < 2e-3, (rows, units)


def _one_of(which, x):
    cases = [
        lambda: jnp.arctan(x - 1),
        lambda: jnp.exp(x) - 2,
        lambda: jnp.log(x) + 20,
        lambda: x**2,
        lambda: x**2 - 1e-20,
        lambda: x**2 + 1,
        lambda: x**2 - 2,
        lambda: 1 / x,
        lambda: jnp.sqrt(x) - 1,
        lambda: jnp.exp(-x),
    ]
    return jax.lax.switch(which, cases)


@pytest.mark.defaults
def test_hard_equations_are_solved_or_have_their_statuses():
    solve = jax.jit(lambda which, x0: jaxcg.root(lambda x: _one_of(which, x), x0, maxiter=100))
    roots = [
        (0, 30, 1),
        (1, -20, np.log(2)),
        (1, 50, np.log(2)),
        (2, 1, np.exp(-20)),
        (4, 1, 1e-10),
    ]
    for which, start, expected in roots:
        x, info = solve(which, float(start))
        assert info.converged and info.usable, (which, info)
        np.testing.assert_allclose(x, expected, rtol=1e-2 if which == 4 else 1e-4)
    x, info = solve(3, 1.0)
    assert info.usable and abs(x) < 1e-9
    for which, start in (5, 0.3), (5, 1.0), (6, 0.0), (7, 1.0), (9, 0.7):
        x, info = solve(which, start)
        assert not info.converged and not info.usable and np.isfinite(x), (which, info)
    for start in -1.0, 0.0:
        assert solve(8, start)[1].status == Status.NON_FINITE


@pytest.mark.defaults
def test_a_given_tolerance_is_on_the_residual_and_the_verdict_on_x():
    solve = jax.jit(lambda s, x0, atol: jaxcg.root(lambda x: s * (x**3 - 8), x0, atol=atol))
    x, info = solve(1e-9, 1.0, 1e-6)
    assert x == 1 and info.converged and not info.usable and "Give no tolerance" in info.message
    assert solve(1e-9, 2.00001, 1e-6)[1].usable
    x, info = solve(1.0, 1.0, 1e-4)
    assert info.usable and info.residual_norm == pytest.approx(float(abs(x**3 - 8)), rel=1e-5)
    assert info.residual_norm <= 1e-4
    with pytest.raises(jaxcg.SolveError, match="MAX_ITERATIONS after 2"):
        jaxcg.root(lambda x: x**3 - 8, 50.0, maxiter=2, on_failure="raise")


def test_second_derivatives_survive_a_scan():
    def loss(solve, t):
        return jax.lax.scan(lambda x, _: (solve(t + x), None), 0.5, length=2)[0]

    def ours(a):
        return jaxcg.root(lambda x: jnp.stack([x[0] ** 3 - a, x[1] - x[0] ** 2]), jnp.ones(2))[0][1]

    found = jax.jit(jax.value_and_grad(jax.grad(lambda t: loss(ours, t))))(2.0)
    expected = jax.value_and_grad(jax.grad(lambda t: loss(lambda a: a ** (2 / 3), t)))(2.0)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.defaults
def test_trees_complex_numbers_and_watching():
    def f(x, a):
        return {"z": x["z"] * abs(x["z"]) - a * (3 + 4j), "r": x["r"] - x["z"].real}

    def solve(a, **options):
        return jaxcg.root(f, {"z": 1 + 1j, "r": jnp.zeros(2)}, (a,), **options)

    steps = []
    x, info = solve(5 + 0j, callback=steps.append, history=True, M=lambda v: v)
    np.testing.assert_allclose([x["z"], *x["r"]], [3 + 4j, 3, 3], rtol=1e-5)
    assert len(steps) == info.iterations and steps[-1].x["z"] == x["z"]
    np.testing.assert_allclose(info.history.residual_norms[info.iterations], info.residual_norm)
    slope = jax.jvp(lambda a: solve(a)[0]["z"], (5 + 0j,), (1 + 0j,))[1]
    np.testing.assert_allclose(slope, 0.3 + 0.4j, rtol=1e-4)


def test_a_function_with_only_a_reverse_rule():
    tanh = jax.custom_vjp(jnp.tanh)
    tanh.defvjp(lambda v: (jnp.tanh(v),) * 2, lambda value, pull: ((1 - value**2) * pull,))
    slope = jax.grad(lambda u: jaxcg.root(lambda z: tanh(W @ z + u) - z, 0 * U)[0].sum())(U)
    assert relative_error(slope, equilibrium(W, U)[1]) < 1e-6


@pytest.mark.parametrize("kind", ["Auto", "Explicit", "shard_map"])
def test_unknowns_that_are_split_over_devices(kind):
    sharding = meshes.rows("Auto" if kind == "shard_map" else kind)

    def solve(u, axis_name=None):
        def f(x):
            total = x.sum() if axis_name is None else jax.lax.psum(x.sum(), axis_name)
            return x**3 + x + total / 10 - u

        return jaxcg.root(f, 0 * u, axis_name=axis_name)[0]

    specs = {"mesh": sharding.mesh, "in_specs": jax.P("x"), "out_specs": jax.P("x")}
    mapped = jax.shard_map(lambda u: solve(u, "x"), **specs) if kind == "shard_map" else solve
    with jax.set_mesh(sharding.mesh):
        gradient = jax.grad(lambda u: ((x := mapped(u)).sum(), x), has_aux=True)
        slope, x = jax.jit(gradient)(jax.device_put(U, sharding))
    assert meshes.is_split(x, sharding)
    x = np.asarray(x)
    assert relative_error(x**3 + x + x.sum() / 10, U) < 1e-7
    assert relative_error(slope, np.linalg.solve(np.diag(3 * x**2 + 1) + 0.1, np.ones(12))) < 1e-6


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"f": jnp.sum}, "structure and shapes of `x0`"),
        ({"f": lambda x: x.astype(complex)}, "must be real"),
        ({"f": np.eye(2)}, "`f` must be a function"),
        ({"method": "lu"}, "'gmres'"),
        ({"M": np.eye(2), "precondition": jnp.diag}, "got both"),
        ({"precondition": lambda x: np.eye(3)}, "`M` has shape"),
        ({"rtol": -1}, "`rtol`"),
    ],
)
def test_mistakes_are_named(change, text):
    with pytest.raises((TypeError, ValueError), match=text):
        jaxcg.root(**{"f": jnp.sin, "x0": np.ones(2), **change})


@pytest.mark.defaults
def test_each_of_a_few_unknowns_gets_its_own_digits():
    def acid(x, total):
        H, OH, A, HA = x
        return jnp.stack([H * OH - 1e-14, H * A - 1.8e-5 * HA, A + HA - total, H - OH - A])

    def solve(total):
        x, info = jaxcg.root(acid, jnp.array([1e-7, 1e-7, 0, 0.1]), (total,))
        return x[1], (x, info)

    def exact(total):
        return scipy.optimize.brentq(
            lambda H: H - 1e-14 / H - total * 1.8e-5 / (H + 1.8e-5), 1e-7, 1, xtol=1e-18
        )

    slope, (x, info) = jax.jit(jax.grad(solve, has_aux=True))(0.1)
    assert info.usable
    np.testing.assert_allclose(x[:2], [exact(0.1), 1e-14 / exact(0.1)], rtol=1e-4)
    np.testing.assert_allclose(slope, 1e-14 * (1 / exact(0.1001) - 1 / exact(0.0999)) / 2e-4, 1e-2)


@pytest.mark.defaults
@pytest.mark.parametrize("others", [1, 40])
def test_a_large_unknown_does_not_hide_that_there_is_no_root(others):
    @jax.jit
    def solve(offset):
        def f(x):
            return {"large": x["large"] - 2e6, "none": (x["none"] - offset) ** 2 + 1}

        return jaxcg.root(f, {"large": jnp.full(others, 1e6), "none": 0.7})[1]

    assert not solve(0.0).usable and not solve(1000.0).usable
