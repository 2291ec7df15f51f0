"""A singular system that is consistent to rounding keeps its best iterate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.sparse

import jaxcg
from tests import boundary_problems as models
from tests.problems import random, relative_error

pytestmark = pytest.mark.defaults


def centred(v):
    return np.asarray(v, float) - np.mean(v, dtype=float)


def shortest(A, b):
    """One unknown is held, and the mean removed."""
    held = A + scipy.sparse.csr_array(([1.0], ([0], [0])), A.shape)
    return centred(models.exact(held, centred(b)))


@pytest.mark.parametrize("side", [64, 256])
@pytest.mark.parametrize("edges", ["edge", "wrap"])
@pytest.mark.essential
def test_a_pressure_solve_has_its_gradient(side, edges):
    def laplacian(u):
        v = jnp.pad(u, 1, edges)
        return (v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2] - 4 * u) * side**2

    def exact(v):
        angles = (np.pi if edges == "edge" else 2 * np.pi) * np.arange(side) / side
        line = (2 * np.cos(angles) - 2) * side**2
        values = line[:, None] + line
        values[0, 0] = np.inf
        if edges == "edge":
            return scipy.fft.idctn(scipy.fft.dctn(v) / values)
        return scipy.fft.ifftn(scipy.fft.fftn(v) / values).real

    @jax.jit
    def run(b, cotangent):
        x, pull, info = jax.vjp(lambda b: jaxcg.cg(laplacian, b, tol=1e-6), b, has_aux=True)
        return x, pull(cotangent)[0], info

    s, t = np.meshgrid(*[2 * np.pi * (np.arange(side) + 0.5) / side] * 2)
    fields = [np.cos(s) * np.cos(t), np.exp(np.sin(s) + np.cos(2 * t)), np.sin(s) * np.cos(3 * t)]
    for b, cotangent in zip(fields, fields[1:] + fields[:1], strict=True):
        b, cotangent = (jnp.asarray(v) - jnp.asarray(v).mean() for v in (b, cotangent))
        x, pulled, info = run(b, cotangent)
        assert info.usable
        for found, given in (x, b), (pulled, cotangent):
            assert relative_error(found, exact(np.asarray(given, float))) < 1e-3


@pytest.mark.parametrize(
    ("build", "sigmas"), [(jaxcg.precond.amg, [1, 1, 2, 2]), (jaxcg.precond.jacobi, [1, 1])]
)
def test_a_neumann_problem_with_rounded_entries_is_usable(build, sigmas):
    for seed, sigma in enumerate(sigmas):
        A = models.conduction((50, 50), models.log_normal(sigma, seed))
        M = build(A)
        for b in centred(random(2500, seed=seed)), centred(np.linspace(0, 1, 2500) ** 2):
            x, info = jaxcg.cg(A, b, M=M)
            assert info.usable and relative_error(centred(x), shortest(A, b)) < 2e-3, info
            assert abs(x.mean()) < x.std()


@pytest.mark.parametrize("solver", [jaxcg.cg, jaxcg.minres])
def test_a_load_just_outside_the_range_does_not_drift_or_is_not_usable(solver):
    for shape in (100,), (10, 10):
        A = models.conduction(shape, models.log_normal(0.5))
        for seed, outside in enumerate([0, 1e-6, 1e-5, 3e-5, 1e-4, 1e-4, 1e-3, 1e-2]):
            b = centred(random(100, seed=seed)) + outside
            x, info = solver(A.toarray(), b)
            if info.usable:
                assert relative_error(x, shortest(A, b)) < 2e-2, (shape, outside, info)
            else:
                assert outside > 1e-6 and "deflated_cg(null_space=)" in info.message


def test_a_negative_semidefinite_failure_names_the_null_space_too():
    A = -models.conduction((100,)).toarray()
    assert "deflated_cg(null_space=)" in jaxcg.cg(A, 1 + random(100))[1].message
