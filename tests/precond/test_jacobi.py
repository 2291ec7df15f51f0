import jax
import numpy as np
import pytest

import jaxcg
from tests.problems import OPERATORS, random, relative_error, spd


@pytest.mark.parametrize("kind", ["dense", "scipy", "sparse", "bcoo", "bcsr", "with_values"])
@pytest.mark.essential
def test_it_divides_by_the_diagonal(kind):
    A, v = spd(dtype=complex), random(20, complex)
    np.testing.assert_allclose(jaxcg.precond.jacobi(OPERATORS[kind](A)) @ v, v / np.diag(A))


def test_it_serves_jax_scipy_as_an_argument_of_jit():
    A, b = spd(), random(20)
    solve = jax.jit(lambda M: jax.scipy.sparse.linalg.cg(A, b, M=M, tol=1e-11)[0])
    assert relative_error(solve(jaxcg.precond.jacobi(A)), np.linalg.solve(A, b)) < 1e-9


@pytest.mark.parametrize("entry", [0.0, -1e6])
def test_a_diagonal_that_is_not_positive_is_an_error_or_a_status(entry):
    A = np.diag([1.0, entry, 2.0])
    with pytest.raises(ValueError, match="positive.*entry 1"):
        jaxcg.precond.jacobi(A)
    info = jax.jit(lambda A: jaxcg.cg(A, np.ones(3), M=jaxcg.precond.jacobi(A))[1])(A)
    assert info.status == jaxcg.Status.BAD_PRECONDITIONER
