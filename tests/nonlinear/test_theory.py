"""Each method is the one in the literature, and has its properties."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from tests.objectives import BETA_RULES, ROSENBROCK_START, bowl, quadratic, rosenbrock
from tests.problems import random, relative_error, spd


def course(fun, x0, args=(), *, steps, **options):
    info = jaxcg.minimize(fun, x0, args, gtol=0, maxiter=steps, history="full", **options)[1]
    return jax.tree.map(np.asarray, info.history)


def row_dots(u, v):
    return np.einsum("ki,ki->k", u, v)


@pytest.mark.parametrize(
    ("options", "M"),
    [
        pytest.param({"method": "polak-ribiere"}, None, id="no M"),
        *(
            # The identity shares its program with the other matrix.
            pytest.param(options, M, id=f"{options}-{kind}")
            for options in [
                *({"method": name} for name in [*BETA_RULES, "sloboda", "takahashi"]),
                {"memory": 0},
            ]
            for kind, M in {"plain": np.eye(8), "preconditioned": spd(8, 3, seed=4)}.items()
        ),
    ],
)
def test_exact_searches_give_linear_cg_on_a_quadratic(options, M):
    A, b, x0 = spd(8), random(8), random(8, seed=2)
    found = course(quadratic, x0, (A, b), steps=6, line_search="exact", M=M, **options)
    expected = jaxcg.cg(A, b, x0, M=M, rtol=0, maxiter=6, history="full")[1].history
    np.testing.assert_allclose(found.iterates, expected.iterates, atol=1e-9)


def _hager_zhang(g, old, d):
    y = g - old
    return max((y - 2 * d * (y @ y) / (d @ y)) @ g / (d @ y), 0.4 * (d @ old) / (d @ d))


@pytest.mark.parametrize(
    ("options", "formula"),
    [
        ({"method": "steepest-descent"}, lambda g, old, d: 0),
        ({"method": "fletcher-reeves"}, lambda g, old, d: g @ g / (old @ old)),
        ({"method": "polak-ribiere"}, lambda g, old, d: max(g @ (g - old) / (old @ old), 0)),
        (
            {"method": "polak-ribiere", "nonnegative_beta": False},
            lambda g, old, d: g @ (g - old) / (old @ old),
        ),
        ({"method": "hestenes-stiefel"}, lambda g, old, d: g @ (g - old) / (d @ (g - old))),
        ({"method": "dai-yuan"}, lambda g, old, d: g @ g / (d @ (g - old))),
        ({"memory": 0}, _hager_zhang),
        ({"method": lambda g, old, d: 1e-3 * g @ g}, lambda g, old, d: 1e-3 * g @ g),
        ({"method": lambda g, old, d: 2 * g @ g / (g @ d)}, lambda g, old, d: 0),
    ],
    ids=["sd", "fr", "pr+", "pr", "hs", "dy", "hz", "own", "uphill"],
)
def test_directions_follow_the_formula_unless_it_leads_uphill(options, formula):
    history = course(rosenbrock, ROSENBROCK_START, steps=12, restart="never", **options)
    g, d = history.gradients, history.directions
    for k in range(11):
        beta = formula(g[k + 1], g[k], d[k])
        beta *= g[k + 1] @ (beta * d[k] - g[k + 1]) < 0
        np.testing.assert_allclose(history.betas[k], beta, rtol=1e-8)
        np.testing.assert_allclose(d[k + 1], beta * d[k] - g[k + 1], rtol=1e-7)


@pytest.mark.parametrize("line_search", ["hager-zhang", "strong-wolfe", "exact"])
def test_each_search_meets_its_conditions(line_search):
    history = course(
        rosenbrock, np.zeros(6), steps=40, method="polak-ribiere", line_search=line_search
    )
    d = history.directions[:-1]
    before, after = row_dots(history.gradients[:-1], d), row_dots(history.gradients[1:], d)
    decrease, flatness = {
        "hager-zhang": (0.1, 0.9),
        "strong-wolfe": (1e-4, 0.1),
        "exact": (1e-4, 1e-10),
    }[line_search]
    assert np.all(np.diff(history.values) <= decrease * history.alphas * before)
    assert np.all((after if line_search == "hager-zhang" else -abs(after)) >= flatness * before)


@pytest.mark.parametrize(("restart", "period"), [("n", 4), (3, 3), ("powell", None)])
def test_restarts_come_when_they_are_due(restart, period):
    history = course(rosenbrock, np.zeros(4), steps=20, method="fletcher-reeves", restart=restart)
    g = history.gradients[:-1]
    powell = abs(row_dots(g[1:], g[:-1])) >= 0.2 * row_dots(g[1:], g[1:])
    expected = powell if period is None else np.arange(1, 20) % period == 0
    assert expected.any() and not expected.all()
    np.testing.assert_array_equal(history.betas[:-1] == 0, expected)


def test_classical_fletcher_reeves_squares_the_error_in_each_cycle():
    A = spd(3, 10)

    def fun(x):
        return x @ A @ x / 2 + jnp.sum(x**3 / 3 + x**4)

    history = course(
        fun, np.full(3, 0.3), steps=12, method="fletcher-reeves", line_search="exact", restart="n"
    )
    errors = np.linalg.norm(history.iterates[::3], axis=1)
    assert 0 < errors[3] < 1e-7 and np.all(errors[1:4] <= 3 * errors[:3] ** 2)


@pytest.mark.essential
def test_takahashis_method_maximises_a_log_likelihood_plane_by_plane():
    X = random((200, 5)) * np.geomspace(1, 10, 5)
    labels = np.sign(X @ random(5, seed=1) / 10 + random(200, seed=2))

    def log_likelihood(w):
        return jnp.sum(jax.nn.log_sigmoid(labels * (X @ w)))

    w, info = jaxcg.maximize(
        log_likelihood, np.zeros(5), method="takahashi", gtol=1e-8, history="full", maxiter=99
    )
    reference = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(lambda w: -log_likelihood(w))), np.zeros(5), jac=True, tol=1e-9
    )
    assert info.converged and relative_error(w, reference.x) < 1e-6
    g, steps = np.asarray(info.history.gradients[:9]), np.diff(info.history.iterates[:9], axis=0)
    for k in range(1, 8):
        plane, _ = np.linalg.qr(np.stack([g[k], steps[k - 1]], axis=1))
        assert np.linalg.norm(g[k + 1] @ plane) < 1e-8 * np.linalg.norm(g[k + 1])
        assert relative_error(plane @ (steps[k] @ plane), steps[k]) < 1e-10


def test_slobodas_search_tightens_and_its_directions_are_the_processes():
    A, b = spd(6), random(6)
    history = course(
        bowl, np.ones(6), (A, b), steps=12, method="sloboda", mu_max=0.5, mu_factor=0.05
    )
    g, d = history.gradients, history.directions
    mu = np.minimum(0.5, 0.05 * np.linalg.norm(g[:-1], axis=1))
    assert np.all(abs(row_dots(g[1:], d[:-1])) <= mu * abs(row_dots(g[:-1], d[:-1])))
    w = h = g[0]
    for k in range(1, 6):
        y = g[k] - g[k - 1]
        w = y - (y @ w) / (w @ w) * w
        h = w - (y @ w) / (y @ h) * h
        np.testing.assert_allclose(d[k], -np.sign(g[k] @ h) * h, rtol=1e-7)
    np.testing.assert_array_equal(d[6], -g[6])


@pytest.mark.essential
def test_newton_cg_solves_a_quadratic_in_one_step():
    A, b = spd(), random(20)
    x, info = jaxcg.minimize(
        quadratic, np.zeros(20), (A, b), method="newton-cg", trust_radius=1e3, inner_rtol=1e-12
    )
    assert info.iterations == 1 and relative_error(x, np.linalg.solve(A, b)) < 1e-10


@pytest.mark.parametrize(("n", "condition"), [(8, 1e10), (2000, 1e8)])
def test_limited_memory_rescues_a_badly_conditioned_problem(n, condition):
    d = np.resize(np.geomspace(1, condition, 8), n)

    def steps(memory):
        info = jaxcg.minimize(
            lambda x: jnp.sum(d * jnp.logaddexp(x, -x)),
            np.full(n, 0.5),
            memory=memory,
            maxiter=3000,
        )[1]
        return int(info.iterations) if info.converged else np.inf

    assert steps(11) < min(steps(0) / 2, 400)
