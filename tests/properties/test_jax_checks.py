"""JAX's own checks for NaN and division by zero raise no false alarm."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxcg
from tests.problems import INDEFINITE, SOLVERS

pytestmark = pytest.mark.defaults


def bowl(x):
    return ((x - 1) ** 2).sum()


def test_a_bowl_raises_no_alarm_step_by_step():
    with jax.disable_jit(), jax.debug_nans(True):
        np.testing.assert_allclose(jaxcg.minimize(bowl, jnp.zeros(2))[0], 1, rtol=1e-5)


CHECKED = {
    **{
        method: functools.partial(jaxcg.minimize, bowl, method=method, gtol=0.0, maxiter=9)
        for method in ("hager-zhang", "polak-ribiere", "takahashi", "sloboda", "newton-cg")
    },
    "own beta": functools.partial(jaxcg.minimize, bowl, method=lambda g, h, d: g @ g / (h @ h)),
    "steihaug": lambda b: jaxcg.steihaug(np.diag([1.0, 0] * 6), b, 9.0),
    **{
        name: functools.partial(solver, np.diag([1.0, 0] * 6), history=True, on_failure="ignore")
        for name, solver in (SOLVERS | INDEFINITE | {"lstsq": jaxcg.lstsq}).items()
    },
}


# Part of every `jit`'s key, so that no other test shares a trace with the patched solve.
unwrapped = jax.make_user_context(False)


@pytest.mark.parametrize("program", CHECKED.values(), ids=CHECKED)
def test_checkify_finds_no_nan_and_no_division_by_zero(program, monkeypatch):
    # checkify does not look inside a custom solve.
    monkeypatch.setattr(jax.lax, "custom_linear_solve", lambda A, b, solve, *_, **k: solve(A, b))
    checked = jax.jit(checkify.checkify(program, checkify.float_checks))
    with unwrapped(True):
        for start in (jnp.zeros(12), jnp.ones(12), jnp.arange(12.0)):
            assert checked(start)[0].get() is None
