"""`minimize` within bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxcg
from jaxcg import Status
from tests import meshes
from tests.problems import random, relative_error, spd


def bowl(x, A, b):
    return x @ A @ x / 2 - b @ x


def exact(A, b, lower, upper):
    root = np.linalg.cholesky(A)
    return scipy.optimize.lsq_linear(
        root.T, np.linalg.solve(root, b), (lower, upper), "bvls", 1e-14
    ).x


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (6, {}),
        (30, {}),
        (30, {"method": "polak-ribiere"}),
        (30, {"M": np.diag(np.linspace(1, 2, 30))}),
    ],
)
@pytest.mark.essential
def test_quadratics_reach_the_solution_of_an_exact_method(n, options):
    for seed in range(6):
        A, b, lower = (
            spd(n, 300, seed=seed),
            30 * random(n, seed=seed),
            -abs(random(n, seed=seed + 9)),
        )
        upper = np.where(np.arange(n) % 3, 0.2, np.inf)
        x, info = jaxcg.minimize(bowl, 5 * b, (A, b), bounds=(lower, upper), gtol=1e-9, **options)
        x = np.asarray(x)
        assert info.converged and relative_error(x, exact(A, b, lower, upper)) < 1e-8
        np.testing.assert_allclose(
            info.grad_norm, abs(x - np.clip(x - A @ x + b, lower, upper)).max(), atol=1e-12
        )


@pytest.mark.defaults
def test_the_function_is_never_evaluated_outside():
    seen = []

    def entropy(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return (x * jnp.log(x) + jnp.array([30.0, 0, -30, 0]) * x).sum()

    lower, upper = np.float32([1e-3, 1e-3, 1e-3, 0.5]), np.float32([2, 2, 2, 0.5])
    x, info = jaxcg.minimize(
        entropy, [-5.0, 9, 1, 0], bounds=(lower, upper), history="full", maxiter=99
    )
    assert (
        info.converged
        and len(seen) > 3
        and all((lower <= v).all() & (v <= upper).all() for v in seen)
    )
    np.testing.assert_allclose(x, [1e-3, np.exp(-1), 2, 0.5], rtol=1e-4)
    assert info.history.grad_norms[info.iterations] == info.grad_norm


@pytest.mark.defaults
def test_many_bounds_become_active_at_once_and_a_maximum_lies_on_them():
    x, info = jaxcg.maximize(
        lambda x: (jnp.linspace(1, 9, 999) * x).sum(), jnp.zeros(999), bounds=(None, 1)
    )
    assert info.converged and info.iterations <= 3 and (x == 1).all()


@pytest.mark.defaults
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_held_unknown_follows_its_bound(jacobian):
    def solve(t, u):
        x, info = jaxcg.minimize(lambda x: (x - t) ** 2, 0.5, bounds=(0, u))
        return jnp.stack([x, info.value])

    found = jax.jit(jax.vmap(jacobian(solve, (0, 1))))(jnp.array([0.3, 3, -2]), jnp.ones(3))
    np.testing.assert_allclose(found[0], [[1, 0], [0, 4], [0, -4]], atol=1e-4)
    np.testing.assert_allclose(found[1], [[0, 0], [1, -4], [0, 0]], atol=1e-4)


def test_first_and_second_derivatives_on_a_face_match_finite_differences():
    A, b = spd(5), np.array([30.0, -30, 1, 2, -1])

    @jax.jit
    def total(t):
        x, info = jaxcg.minimize(
            lambda x: bowl(x, A, t * b) + (x**4).sum(),
            np.zeros(5),
            bounds=(-t / 2, t**2 / 2),
            gtol=1e-12,
        )
        return (x**3).sum() + info.value, x

    x, h = np.asarray(total(1.0)[1]), 1e-4
    assert 0 < (abs(x) == 0.5).sum() < 5
    values = np.array([total(1 + k * h)[0] for k in (-1.0, 0.0, 1.0)])
    found = jax.jit(jax.value_and_grad(jax.grad(lambda t: total(t)[0])))(1.0)
    np.testing.assert_allclose(
        found, [values @ [-1, 0, 1] / (2 * h), values @ [1, -2, 1] / h**2], rtol=1e-5
    )


@pytest.mark.defaults
def test_bounds_broadcast_against_a_tree():
    x0 = {"w": (jnp.zeros((2, 3)), 0.0), "b": jnp.zeros(2), "name": "model"}

    def fun(x):
        return ((ravel_pytree((x["w"], x["b"]))[0] - 9) ** 2).sum()

    x, _ = jaxcg.minimize(
        fun, x0, bounds=(None, {"w": (np.arange(3), None), "b": [1, None], "name": None})
    )
    np.testing.assert_allclose(
        ravel_pytree((x["w"], x["b"]))[0], [0, 1, 2, 0, 1, 2, 9, 1, 9], rtol=1e-5
    )
    for bounds in scipy.optimize.Bounds(-1, 2), (-np.inf, {"w": 2, "b": 2, "name": 2}):
        x, _ = jaxcg.minimize(fun, x0, bounds=bounds)
        assert x["name"] == "model" and (x["w"][0] == 2).all()


@pytest.mark.nans
def test_crossed_bounds_that_are_traced_give_a_status_and_no_gradient():
    solve = jax.grad(lambda u: jaxcg.minimize(jnp.square, 3.0, bounds=(1.0, u)), has_aux=True)
    slopes, info = jax.vmap(solve)(np.array([2.0, 0, np.nan]))
    assert info.status.tolist() == [Status.CONVERGED, Status.BAD_BOUNDS, Status.BAD_BOUNDS]
    assert "lower bound" in info.message and np.isnan(slopes).tolist() == [False, True, True]


@pytest.mark.parametrize("kind", ["Explicit", "shard_map"])
def test_bounds_on_split_unknowns(kind):
    sharding, t = meshes.rows("Auto" if kind == "shard_map" else kind), random(64)

    def solve(t, upper, axis_name=None):
        def fun(x):
            value = jnp.cosh(x - t).sum()
            return jax.lax.psum(value, axis_name) if axis_name else value

        return jaxcg.minimize(fun, 0 * t, bounds=(-0.5, upper), gtol=1e-9, axis_name=axis_name)[0]

    specs = {"mesh": sharding.mesh, "in_specs": jax.P("x"), "out_specs": jax.P("x")}
    mapped = (
        jax.shard_map(lambda *given: solve(*given, "x"), **specs) if kind == "shard_map" else solve
    )
    with jax.set_mesh(sharding.mesh):
        given = jax.device_put((t, np.ones(64)), sharding)
        in_t, in_upper = jax.jit(jax.grad(lambda *given: mapped(*given).sum(), (0, 1)))(*given)
    np.testing.assert_allclose([in_t, in_upper], [(t > -0.5) & (t < 1), t > 1], atol=1e-8)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"bounds": (1, 0)}, "lower ≤ upper"),
        ({"bounds": (np.nan, 1)}, "lower ≤ upper"),
        ({"bounds": (np.zeros(3), 1)}, "broadcast"),
        ({"bounds": [(0, 1), (0, 2)]}, "zip"),
        ({"bounds": 1}, "a pair"),
        ({"bounds": (1j, None)}, "real"),
        ({"bounds": (0, 1), "method": "newton-cg"}, "`bounds` are for"),
    ],
)
def test_mistakes_are_named(options, text):
    with pytest.raises((TypeError, ValueError), match=text):
        jaxcg.minimize(lambda x: x @ x, np.ones(2), **options)
