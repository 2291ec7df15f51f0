"""Calls outside `jit` compile once per shape, and never use stale values."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._linear.methods.cg import ConjugateGradients
from jaxcg._linear.methods.steepest_descent import SteepestDescent
from tests.problems import OPERATORS, compilations, every_solver, random, spd


@pytest.mark.parametrize("kind", ["dense", "numpy", "function", "mv", "scipy"])
@pytest.mark.essential
def test_a_new_matrix_in_each_call_compiles_once_and_leaks_nothing(kind):
    A, b = spd(11), random(11)

    def call(i):
        matrix = OPERATORS[kind](A + i * np.eye(11))
        assert jaxcg.cg(matrix, b, rtol=1e-6 / (i + 1), maxiter=100 + i)[1].converged

    call(0)
    gc.collect()
    live = len(jax.live_arrays())
    with compilations() as seen:
        for i in range(1, 40):
            call(i)
    gc.collect()
    assert not seen
    assert len(jax.live_arrays()) <= live


@every_solver
def test_a_solve_is_one_program(solver):
    A, b = jnp.asarray(spd(13)), jnp.asarray(random(13))
    with compilations() as seen:
        solver(A, b)
    assert len(seen) == 1


@pytest.mark.parametrize("wrap", [float, np.asarray, jnp.asarray, lambda t: np.full(3, t)])
def test_a_function_is_read_afresh_at_each_call(wrap):
    def product(v):
        return jax.lax.fori_loop(0, 1, lambda _, u: factor * u, v)

    for value in (2.0, 2.0 + 1e-12, 4.0):
        factor = wrap(value)
        np.testing.assert_allclose(jaxcg.cg(product, np.ones(3))[0], 1 / value, rtol=1e-15)


def test_functions_that_differ_only_in_a_callback_are_told_apart():
    for factor in (2.0, 4.0):

        def product(v, factor=factor):
            return jax.pure_callback(lambda u: factor * np.asarray(u), v, v)

        np.testing.assert_allclose(jaxcg.cg(product, np.ones(3))[0], 1 / factor)


def test_custom_derivative_rules_neither_force_a_compilation_nor_go_stale():
    def total(t, slope):
        same = jax.custom_jvp(lambda t: t)
        same.defjvps(lambda tangent, *_: slope * tangent)
        return jaxcg.cg(lambda v: same(t) * jax.nn.relu(t) * v, np.ones(1))[0][0]

    t = jnp.ones(())
    total(t, 1.0)
    with compilations() as seen:
        total(t, 1.0)
    assert not seen
    np.testing.assert_allclose([jax.grad(total)(t, slope) for slope in (1.0, 5.0)], [-2, -6])


def test_methods_never_share_a_program():
    A, b = spd(), random(20)
    assert jax.tree.structure(ConjugateGradients()) != jax.tree.structure(SteepestDescent())
    assert jaxcg.cg(A, b)[1].iterations < 30 < jaxcg.steepest_descent(A, b)[1].iterations


def test_no_tracer_leaks():
    with jax.checking_leaks():
        slope = jax.jit(jax.grad(lambda t: jaxcg.cg(lambda v: t * v, np.ones(3))[0].sum()))(2.0)
    np.testing.assert_allclose(slope, -0.75)


def test_the_library_works_with_x64_off_and_leaves_it_off():
    with jax.enable_x64(False):
        x, info = jaxcg.cg(OPERATORS["scipy"](spd()), random(20), history=True, rtol=1e-4)
        assert x.dtype == np.float32 and info.status == jaxcg.Status.CONVERGED
        assert not jax.config.jax_enable_x64
