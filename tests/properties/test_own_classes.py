"""A user's own pytree class serves as a vector."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import precond
from tests.problems import every_solver_and_family

pytestmark = pytest.mark.defaults


@jax.tree_util.register_pytree_node_class
class Field:
    def __init__(self, values):
        self.values = values

    def __eq__(self, other):
        raise AssertionError("the library must not compare the user's objects")

    def tree_flatten(self):
        return (self.values,), None

    @classmethod
    def tree_unflatten(cls, _, leaves):
        return cls(*leaves)


def doubled(field):
    return Field(2 * field.values)


@every_solver_and_family
def test_a_class_that_cannot_be_compared_is_a_vector(solver):
    np.testing.assert_allclose(solver(doubled, Field(jnp.ones(2)))[0].values, 0.5, rtol=1e-6)


def test_such_a_class_serves_the_other_functions_too():
    b = Field(jnp.array([1.0, -1.0]))
    x, _ = jaxcg.deflated_cg(
        doubled, b, null_space=Field(jnp.zeros(2)), M=precond.jacobi(doubled, b)
    )
    found = x, jaxcg.lstsq(doubled, b)[0], jaxcg.steihaug(doubled, b, 9.0)[0]
    np.testing.assert_allclose([x.values for x in found], [[0.5, -0.5]] * 3, rtol=1e-6)
