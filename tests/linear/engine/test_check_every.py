"""Testing the loop's condition less often changes no result."""

import functools

import jax
import numpy as np
import pytest

import jaxcg
from tests.problems import FAMILIES, INDEFINITE, each_of, random, spd

SOLVERS = {
    "cg": jaxcg.cg,
    "pipelined": functools.partial(jaxcg.cg, variant="pipelined"),
    "lstsq": jaxcg.lstsq,
    **FAMILIES,
    **INDEFINITE,
    "gmres": functools.partial(jaxcg.gmres, restart=4),
}


@pytest.mark.nans
@each_of(SOLVERS)
@pytest.mark.essential
def test_the_answer_the_status_and_the_count_stay(solver):
    A, b = spd(condition=5), random(20)
    cases = [(A, 999), (A, 0), (A, 2), (A, 7), (np.eye(20), 9), (0 * A, 9), (np.nan * A, 9)]
    for matrix, cap in cases:
        (x, info), (other, other_info) = (
            solver(matrix, b, maxiter=cap, check_every=k) for k in (1, 5)
        )
        assert (info.status, info.iterations) == (other_info.status, other_info.iterations)
        np.testing.assert_allclose(other, x, atol=1e-12)


def test_masked_steps_are_made_but_not_seen():
    products, steps, A = [], [], jax.numpy.asarray(spd())

    def product(v):
        jax.debug.callback(lambda: products.append(1))
        return A @ v

    options = {"maxiter": 7, "history": True, "callback": steps.append}
    _, info = jaxcg.cg(product, random(20), check_every=5, **options)
    jax.effects_barrier()
    assert (len(products), len(steps)) == (11, 7)
    plain = jaxcg.cg(product, random(20), **options)[1]
    np.testing.assert_allclose(info.history.residual_norms, plain.history.residual_norms)


def test_it_must_be_a_positive_constant():
    with pytest.raises(ValueError, match="check_every"):
        jaxcg.cg(spd(), random(20), check_every=0)
