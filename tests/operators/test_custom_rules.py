"""Operators may have derivative rules of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import precond
from jaxcg._core.fingerprints import fingerprint
from tests.problems import compilations, random, relative_error
from tests.rules import twice

pytestmark = pytest.mark.defaults


WITH_A_RULE = {
    "cg": jaxcg.cg,
    "lstsq": jaxcg.lstsq,
    "wide": lambda A, b: jaxcg.lstsq(lambda v: A(v[:2]), b, jnp.zeros(3)),
    "block": lambda A, b: jaxcg.block_cg(A, b[:, None]),
    "shifted": lambda A, b: jaxcg.shifted_cg(A, b, [0.0]),
    "null space": lambda A, b: jaxcg.deflated_cg(A, b, null_space=0 * b, M=precond.jacobi(A, b)),
    "minimize": lambda A, b: jaxcg.minimize(
        lambda x: ((A(x) - b) ** 2).sum(), b, method="newton-cg"
    ),
}


@pytest.mark.parametrize("solve", WITH_A_RULE.values(), ids=WITH_A_RULE)
@pytest.mark.essential
def test_an_operator_with_a_custom_vjp_works_in_reverse_mode(solve):
    total = jax.value_and_grad(lambda t: solve(lambda v: twice(t * v), jnp.ones(2))[0].sum())
    np.testing.assert_allclose(jax.jit(total)(2.0), [0.5, -0.25], rtol=1e-4)


def test_logdet_differentiates_only_what_has_a_tangent():
    def value(t, w=jnp.array([0.0, 1, 4])):  # noqa: B008
        A = lambda v: twice(v) * 0 + (t + jnp.sqrt(w)) * v  # noqa: E731
        return jaxcg.logdet(A, jnp.ones(3), key=jax.random.key(0))[0]

    np.testing.assert_allclose([jax.jacfwd(value)(2.0), jax.grad(value)(2.0)], 13 / 12, rtol=1e-4)
    assert np.isnan(jax.value_and_grad(value)(np.nan)).all()


@pytest.mark.parametrize("rule", [jax.nn.relu, jax.nn.softplus, twice])
def test_a_gradient_through_a_custom_rule_compiles_once(rule):
    gradient = jax.grad(lambda t: jaxcg.cg(lambda v: rule(t) * v, np.ones(3))[0].sum())
    gradient(jnp.full(3, 1.0))
    t = jnp.full(3, 2.0)
    with compilations() as seen:
        found = gradient(t)
    assert not seen
    np.testing.assert_allclose(found, jax.grad(lambda t: (1 / rule(t)).sum())(t), rtol=1e-5)


@pytest.mark.parametrize("solver", [jaxcg.gmres, jaxcg.lstsq])
def test_a_corrected_backward_rule_is_used(solver):
    shear = np.float32([[1, 1], [0, 1]])

    def gradient(transpose):
        product = jax.custom_vjp(lambda v: v.at[0].add(v[1]))
        product.defvjp(lambda v: (product(v), None), lambda _, pull: (transpose(pull),))
        return jax.grad(lambda b: solver(product, b)[0][0])(jnp.ones(2))

    gradient(lambda y: y.at[0].add(y[1]))
    found = gradient(lambda y: y.at[1].add(y[0]))
    np.testing.assert_allclose(found, np.linalg.inv(shear)[0], atol=1e-5)


def by_rule(forward, backward):
    product = jax.custom_vjp(lambda v: forward @ v)
    product.defvjp(lambda v: (forward @ v, None), lambda _, pull: (backward().T @ pull,))
    return product


def slope_through(product):
    return jax.grad(lambda b: jaxcg.gmres(product, b, rtol=1e-6)[0].sum())(np.ones(6))


@pytest.mark.essential
def test_a_backward_rule_that_closes_over_a_matrix_never_goes_stale():
    base, changed = random((6, 6)) + 6 * np.eye(6), np.empty((6, 6))
    for shift in 0, 1:
        A = jnp.asarray(base + shift)
        changed[:] = A
        for backward in lambda A=A: A, lambda: changed:
            found = slope_through(by_rule(A, backward))
            assert relative_error(found, np.linalg.solve(A.T, np.ones(6))) < 1e-5
    with compilations() as seen:
        slope_through(by_rule(A, lambda: A))
    assert not seen


def test_a_rule_that_cannot_be_read_is_never_taken_for_another():
    def refusing():
        raise RuntimeError("no derivative")

    keys = [fingerprint(jax.make_jaxpr(by_rule(np.eye(2), refusing))(np.ones(2))) for _ in "ab"]
    assert keys[0] != keys[1]
    assert (jaxcg.cg(by_rule(2 * np.eye(2), refusing), np.ones(2))[0] == 0.5).all()
