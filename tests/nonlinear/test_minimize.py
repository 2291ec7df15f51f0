"""Every method finds the minimum, or says why not, on every kind of input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.objectives import (
    KINDS,
    ROSENBROCK_START,
    bowl,
    every_kind,
    every_method,
    model,
    model_loss,
    quadratic,
    rosenbrock,
)
from tests.problems import OPERATORS, compilations, random, relative_error, spd

_along = jax.jit(jax.vmap(jax.value_and_grad(rosenbrock)))


@every_method
@pytest.mark.essential
def test_rosenbrock_is_solved_downhill_with_a_true_history(method):
    x, info = jaxcg.minimize(
        rosenbrock, ROSENBROCK_START, method=method, gtol=1e-6, maxiter=40_000, history="full"
    )
    k, history = int(info.iterations), jax.tree.map(np.asarray, info.history)
    iterates = history.iterates[: k + 1]
    values, gradients = (np.asarray(v)[: k + 1] for v in _along(history.iterates))
    assert info.converged and info.grad_norm <= 1e-6
    np.testing.assert_allclose(info.value, history.values[k], rtol=1e-12, atol=1e-20)
    np.testing.assert_allclose(x, 1, atol=1e-5)
    np.testing.assert_array_equal(iterates[k], x)
    np.testing.assert_allclose(history.values[: k + 1], values, atol=1e-13)
    np.testing.assert_allclose(history.gradients[: k + 1], gradients, atol=1e-11)
    np.testing.assert_allclose(
        history.grad_norms[: k + 1], np.abs(gradients).max(axis=1), atol=1e-11
    )
    steps = history.alphas[:k, None] * history.directions[:k]
    np.testing.assert_allclose(np.diff(iterates, axis=0), steps, atol=1e-14)
    assert np.all(np.diff(values) <= 1e-14 * values[:-1])


def _one_of(which, x):
    """Hard cases in one function, so that each method compiles once for all of them."""
    cases = [
        lambda: 2.5 * (1 - jnp.exp(-1.5 * (x - 0.5))) ** 2,
        lambda: 100 - x + jnp.exp(x - 100),
        lambda: 100 * x - jnp.log(x),
        lambda: jnp.abs(x),
        lambda: -x,
        lambda: -(x**2),
    ]
    return jax.lax.switch(which, cases)


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"method": name}
            for name in ("hager-zhang", "polak-ribiere", "takahashi", "sloboda", "newton-cg")
        ),
        {"memory": 0},
        {"method": "fletcher-reeves", "line_search": "exact"},
    ],
    ids=str,
)
def test_hard_searches_in_one_variable(options):
    solve = jax.jit(lambda which, x0: jaxcg.minimize(lambda x: _one_of(which, x), x0, **options))
    for which, (start, minimum) in enumerate([(1.0, 0.5), (0.0, 100), (0.5, 0.01)]):
        x, info = solve(which, start)
        assert info.converged, which
        np.testing.assert_allclose(x, minimum, rtol=1e-5)
    x, info = solve(3, 1.1)
    assert abs(x) < 1e-8 and info.value == abs(x) and info.iterations < 3000
    for unbounded in (4, 5):
        x, info = solve(unbounded, 1.0)
        assert info.status == Status.NON_FINITE and np.isfinite(x) and np.isfinite(info.value)
        assert info.function_evaluations < 100 and "unbounded" in info.message
    with jax.debug_nans(False):
        x, info = solve(2, -1.0)
    assert info.status == Status.NON_FINITE and info.function_evaluations == 1 and x == -1


@every_kind
def test_a_tree_of_real_and_complex_leaves_keeps_its_dtypes(method):
    def fun(p):
        distance = jnp.sum(jnp.abs(p["z"] - 1j) ** 2) + jnp.sum(jnp.abs(p["z"] - 1j) ** 4)
        return distance + jnp.sum(jnp.cosh(p["u"] - 2)).astype(float)

    x0 = {"z": random(7, complex), "u": np.zeros((2, 2), np.float32)}
    x, info = jaxcg.minimize(fun, x0, method=method, gtol=1e-4)
    assert info.converged and x["u"].dtype == np.float32 and x["z"].dtype == complex
    np.testing.assert_allclose(x["z"], 1j, atol=1e-4)
    np.testing.assert_allclose(x["u"], 2, atol=1e-4)


@pytest.mark.parametrize("method", ["hager-zhang", "polak-ribiere"])
def test_a_gradient_may_fall_through_most_of_the_dtypes_range(method):
    start = np.array([60, 1], np.float32)
    x, info = jaxcg.minimize(lambda x: jnp.sum(jnp.exp(x) - 2 * x), start, method=method)
    assert info.converged
    np.testing.assert_allclose(x, np.log(2), rtol=1e-4)
    x, _ = jaxcg.minimize(
        lambda x: 1e36 * jnp.maximum(x - 1, 0) ** 2 + 1e-5 * (x + 50) ** 2,
        np.float32(2),
        method=method,
    )
    np.testing.assert_allclose(x, -50, atol=0.5)


def test_an_unbounded_valley_is_reported():
    x, info = jaxcg.minimize(lambda x: jnp.sum(np.arange(30.0) * x**2) - x[0], np.ones(30))
    assert info.status == Status.NON_FINITE and np.isfinite(x).all()


def test_small_cases_with_known_answers():
    np.testing.assert_allclose(jaxcg.minimize(lambda x: x @ x - 2, [1, 1])[0], 0, atol=1e-6)
    z, _ = jaxcg.minimize(lambda z: jnp.sum(jnp.abs(z - 1j) ** 2), np.array([1 + 0j, 2 - 1j]))
    np.testing.assert_allclose(z, 1j, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "dtype"),
    [
        *((method, np.float32) for method in KINDS),
        ("hager-zhang", np.float64),
        ("newton-cg", np.float64),
    ],
)
def test_scale_and_offset_of_the_loss_do_not_matter(method, dtype):
    A, b = spd(dtype=dtype), random(20, dtype)
    gtol, huge = (1e-4, 1e4) if dtype == np.float32 else (1e-10, 1e12)

    @jax.jit
    def solve(scale, offset, removed, gtol):
        def fun(x):
            return scale * (jax.lax.optimization_barrier(bowl(x, A, b) + offset) - removed)

        return jaxcg.minimize(fun, np.zeros(20, dtype), method=method, gtol=scale * gtol)

    for case in [(1, 0, 0), (1e-20, 0, 0), (1e20, 0, 0), (1, huge, 0), (1, huge, huge)]:
        x, info = solve(*np.array([*case, gtol], dtype))
        assert info.converged and info.iterations < 200, case
        assert np.abs(A @ np.asarray(x) - b + np.asarray(x) ** 3).max() < 1.1 * gtol
    _, info = solve(*np.array([1, 0, 0, 0], dtype))
    assert info.status in (Status.STAGNATED, Status.LINE_SEARCH_FAILED)
    assert info.iterations < 700 and info.grad_norm < gtol


@every_kind
def test_the_inverse_hessian_as_preconditioner_solves_a_quadratic_at_once(method):
    A, b = spd(condition=1e4), random(20)

    def solve(M):
        return jaxcg.minimize(quadratic, np.ones(20), (A, b), method=method, M=M)

    x, info = solve(np.linalg.inv(A))
    assert info.converged and info.iterations <= 3
    assert relative_error(x, np.linalg.solve(A, b)) < 1e-5
    assert solve(-np.eye(20))[1].status == Status.BAD_PRECONDITIONER


@pytest.mark.parametrize(("kind", "n"), [("function", 20), ("scipy", 6)])
def test_other_kinds_of_preconditioner_serve_the_limited_memory(kind, n):
    scales = np.geomspace(1, 1e3, n)
    A, b = spd(n) * np.outer(scales, scales), random(n)
    M = OPERATORS[kind](np.diag(1 / np.diag(A)))
    _, info = jaxcg.minimize(bowl, np.zeros(n), (A, b), M=M, gtol=1e-7)
    assert info.converged and info.iterations < 70


@every_kind
def test_lanes_of_a_vmap_behave_as_separate_runs(method, capfd):
    starts = np.stack([np.ones(14), np.zeros(14), np.full(14, 1.1)])
    x, info = jax.vmap(lambda x0: jaxcg.minimize(rosenbrock, x0, method=method))(starts)
    assert info.converged.all() and info.iterations[0] == 0 and info.function_evaluations[0] == 1
    assert info.iterations[1] > info.iterations[2]
    np.testing.assert_allclose(x, 1, atol=1e-4)
    assert capfd.readouterr() == ("", "")


def test_float32_inside_scan_keeps_its_dtype_and_compiles_once():
    def track(x, target):
        x, info = jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - target)), x)
        return x, info.value

    start, targets = jnp.zeros(3, np.float32), jnp.arange(4, dtype=np.float32)
    with compilations() as seen:
        x, values = jax.jit(lambda: jax.lax.scan(track, start, targets))()
    assert len(seen) == 1 and x.dtype == values.dtype == np.float32
    np.testing.assert_allclose(x, 3, atol=1e-4)


def test_new_arguments_outside_jit_need_no_compilation():
    def solve(shift):
        def fun(x, target, weight):
            return weight * jnp.sum((x - target) ** 2 + jax.nn.relu(x - 99))

        return jaxcg.minimize(fun, np.zeros(2), (np.full(2, shift), shift), gtol=1e-6 * shift)[0]

    solve(1.0)
    with compilations() as seen:
        x = solve(2.0)
    assert not seen
    np.testing.assert_allclose(x, 2, rtol=1e-6)


@pytest.mark.parametrize("method", ["hager-zhang", "newton-cg"])
def test_the_counts_are_the_calls_made_and_aux_is_from_the_result(method):
    calls = []

    @jax.custom_jvp
    def counted(x):
        return jax.pure_callback(lambda v: calls.append(1) or v, x, x)

    counted.defjvp(lambda primals, tangents: (counted(*primals), tangents[0]))
    x, info = jaxcg.minimize(
        lambda x: (rosenbrock(counted(x)), {"at": 2 * x}),
        ROSENBROCK_START,
        method=method,
        has_aux=True,
    )
    np.testing.assert_array_equal(info.aux["at"], 2 * x)
    if method == "newton-cg":
        assert info.gradient_evaluations > 2 * info.iterations
    else:
        assert info.function_evaluations - 1 == len(calls) > info.gradient_evaluations


def test_maximize_reports_the_function_itself():
    x, info = jaxcg.maximize(
        lambda x: 5 - rosenbrock(x), ROSENBROCK_START, history="full", maxiter=99
    )
    np.testing.assert_allclose(
        [*x, info.value, info.history.values[0]], [1, 1, 5, 5 - 24.2], atol=1e-5
    )
    np.testing.assert_allclose(info.history.gradients[0], -jax.grad(rosenbrock)(ROSENBROCK_START))


@pytest.mark.nans
def test_the_cap_and_the_failure_policy():
    def solve(policy):
        return jaxcg.minimize(rosenbrock, ROSENBROCK_START, maxiter=2, on_failure=policy)

    x, info = solve("ignore")
    assert "MAX_ITERATIONS after 2 iterations, value" in str(info)
    np.testing.assert_allclose(info.value, rosenbrock(x))
    assert np.isnan(solve("nan")[0]).all() and np.isnan(solve("nan")[1].value)
    with pytest.raises(jaxcg.SolveError, match="MAX_ITERATIONS"):
        solve("raise")


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"fun": lambda x: x}, ValueError, r"`fun` must return a real scalar.*float64\[2\]"),
        ({"fun": lambda x: (x[0], x)}, TypeError, "has_aux=True"),
        ({"fun": lambda x: jnp.astype(x[0], complex)}, TypeError, "real scalar.*complex"),
        ({"fun": lambda x: np.sum(np.asarray(x))}, TypeError, "`fun` must be traceable"),
        ({"fun": np.ones(2)}, TypeError, "`fun`.*comes first"),
        ({"has_aux": True}, TypeError, r"\(value, aux\)"),
        ({"method": "CG"}, ValueError, "`method`.*'hager-zhang'.*'CG'"),
        ({"method": lambda g, old, d: g}, ValueError, "`method` must return a real scalar"),
        ({"line_search": "wolfe"}, ValueError, "`line_search`.*'strong-wolfe'"),
        ({"restart": 0}, ValueError, "`restart`"),
        ({"method": "dai-yuan", "memory": 5}, ValueError, "`memory` is for.*'hager-zhang'"),
        ({"method": "newton-cg", "line_search": "exact"}, ValueError, "`line_search` is for"),
        ({"method": "sloboda", "mu_max": 1.0}, ValueError, "`mu_max` must be below 1"),
        ({"method": "newton-cg", "trust_radius": 0}, ValueError, "`trust_radius`"),
        ({"gtol": -1}, ValueError, "`gtol`"),
        ({"M": np.eye(3)}, ValueError, "`M` has shape.*`x0`"),
    ],
)
def test_a_mistake_is_named(change, error, text):
    with pytest.raises(error, match=text):
        jaxcg.minimize(**{"fun": rosenbrock, "x0": ROSENBROCK_START, **change})


@pytest.mark.defaults
def test_leaves_that_are_no_parameters_come_back_unchanged():
    start, seen = model() | {"used": 0, "size": 2}, []
    x, info = jaxcg.minimize(
        lambda p: model_loss(p) + (p["used"] - jnp.ones(p["size"]).sum() - 0.5) ** 2,
        start,
        M=lambda g: jax.tree.map(lambda leaf: 2 * leaf, g),
        callback=seen.append,
        history="full",
        maxiter=50,
    )
    assert all(x[name] is start[name] for name in ("count", "index", "key", "act", "mask", "size"))
    np.testing.assert_allclose([*x["w"], x["used"]], [0, np.arctanh(0.5), 2.5], atol=1e-4)
    np.testing.assert_array_equal(info.history.iterates["w"][info.iterations], x["w"])
    assert seen[-1].x["count"] == 16777217 and seen[-1].x["act"] is jnp.tanh
