"""Objectives with known minima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

BETA_RULES = ["fletcher-reeves", "polak-ribiere", "hestenes-stiefel", "dai-yuan", "hager-zhang"]
METHODS = ["steepest-descent", *BETA_RULES, "takahashi", "sloboda", "newton-cg"]
every_method = pytest.mark.parametrize("method", METHODS)
# One method for each way of stepping; the β rules share theirs.
KINDS = ["polak-ribiere", "hager-zhang", "takahashi", "sloboda", "newton-cg"]
every_kind = pytest.mark.parametrize("method", KINDS)

ROSENBROCK_START = np.array([-1.2, 1.0])


def rosenbrock(x):
    return jnp.sum((1 - x[:-1]) ** 2 + 100 * (x[1:] - x[:-1] ** 2) ** 2)


def quadratic(x, A, b):
    return jnp.real(jnp.vdot(x, A @ x / 2 - b))


def bowl(x, A, b):
    """Strictly convex and not quadratic."""
    return quadratic(x, A, b) + jnp.sum(jnp.abs(x) ** 4) / 4


def model():
    """Parameters among leaves that are none."""
    return {
        "w": jnp.zeros(2),
        "count": jnp.array(16777217),
        "index": np.array([1, 0]),
        "key": jax.random.key(0),
        "act": jnp.tanh,
        "mask": jnp.array([True, True]),
    }


def model_loss(p):
    return (p["mask"] * (p["act"](p["w"][p["index"]]) - jnp.array([0.5, 0.0])) ** 2).sum()
