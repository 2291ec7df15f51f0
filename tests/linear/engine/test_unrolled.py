"""`derivative="unrolled"` differentiates the steps that were taken."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.problems import random, relative_error, spd


def textbook(A, b, x, M, steps):
    r = b - A @ x
    p = z = M @ r
    for _ in range(steps):
        alpha = (r @ z) / (p @ A @ p)
        x, previous, r = x + alpha * p, r @ z, r - alpha * A @ p
        z = M @ r
        p = z + (r @ z) / previous * p
    return x


def differences(function, at, tangents, h=1e-6):
    ends = (function(*(v + s * t for v, t in zip(at, tangents, strict=True))) for s in (h, -h))
    return (next(ends) - next(ends)) / (2 * h)


@pytest.mark.parametrize(
    ("kind", "steps"),
    [("standard", 3), ("standard", 14), ("flexible", 3), ("pipelined", 3), ("lstsq", 3)],
)
@pytest.mark.essential
def test_it_is_the_derivative_of_the_iterate(kind, steps):
    at = spd(40), random(40), random(40, seed=2), spd(40, 3, seed=3)
    tangents = spd(40, 2, seed=4), random(40, seed=5), random(40, seed=6), spd(40, 2, seed=7)
    solver = jaxcg.lstsq if kind == "lstsq" else functools.partial(jaxcg.cg, variant=kind)

    def ours(A, b, x0, M):
        return solver(A, b, x0, M=M, maxiter=steps, derivative="unrolled")[0]

    def reference(A, b, x0, M):
        return textbook(*((A.T @ A, A.T @ b) if kind == "lstsq" else (A, b)), x0, M, steps)

    (x, pushed), pulls = jax.jit(
        lambda *at: (jax.jvp(ours, at, tangents), jax.vjp(ours, *at)[1](at[1]))
    )(*at)
    expected = differences(reference, at, tangents)
    assert relative_error(x, reference(*at)) < 1e-10 and relative_error(pushed, expected) < 1e-6
    along = sum(np.vdot(pull, tangent) for pull, tangent in zip(pulls, tangents, strict=True))
    np.testing.assert_allclose(along, at[1] @ expected, rtol=1e-6)


@pytest.mark.defaults
def test_it_holds_at_any_scale_and_sign_and_when_the_solve_ends_early():
    @jax.jit
    @jax.grad
    def gradient(d, b, cap=2):
        return jaxcg.cg(jnp.diag(d), b, rtol=0.0, maxiter=cap, derivative="unrolled")[0].sum()

    d, b = np.array([1.0, 10, 100]), np.ones(3)
    total = lambda d: textbook(np.diag(d), b, 0 * b, np.eye(3), 2).sum()  # noqa: E731
    expected = np.array([differences(total, (d,), (e,)) for e in np.eye(3)])
    for of_A, of_b in (1, 1), (-1, 1), (1e20, 1e20), (1e-20, 1e-20):
        assert relative_error(gradient(of_A * d, of_b * b), of_b / of_A**2 * expected) < 1e-3
    for d, b in (np.ones(3), np.ones(3)), (np.ones(3), np.zeros(3)), (np.zeros(3), np.ones(3)):
        assert np.isfinite(gradient(d, b)).all()
    patient = jax.grad(lambda d: jaxcg.cg(jnp.diag(d), np.ones(3), derivative="unrolled")[0].sum())
    np.testing.assert_allclose(patient(jnp.array([1.0, 2, 4])), [-1, -1 / 4, -1 / 16], rtol=1e-3)


def test_its_memory_grows_as_the_root_of_the_cap():
    def scratch(cap):
        def loss(d):
            return jaxcg.cg(lambda v: d * v, d**2, maxiter=cap, derivative="unrolled")[0].sum()

        compiled = jax.jit(jax.grad(loss)).lower(np.ones(5000)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(1600) < 4.2 * scratch(100)


def test_what_it_cannot_do_is_named():
    solve = functools.partial(jaxcg.cg, spd(), random(20), derivative="unrolled")
    with pytest.raises(TypeError, match="`maxiter` must be a Python integer to unroll"):
        jax.jit(lambda cap: solve(maxiter=cap))(3)
    with pytest.raises(ValueError, match="`derivative_rtol`"):
        solve(derivative_rtol=1e-3)
    assert 'derivative="unrolled"' in solve(maxiter=2, derivative="implicit")[1].message
