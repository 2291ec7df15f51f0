"""`assembler` sums contributions in the caller's order, by gathers in both directions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import skfem
from skfem.models import laplace

import jaxcg
from tests.problems import random, relative_error


def dense(rows, columns, values, shape):
    kept = (rows >= 0) & (columns >= 0)
    return scipy.sparse.coo_array((values[kept], (rows[kept], columns[kept])), shape).toarray()


def scattered(count, shape, seed=0):
    generator = np.random.default_rng(seed)
    return generator.integers(-1, shape[0], count), generator.integers(-1, shape[1], count)


@pytest.mark.parametrize(
    ("count", "shape", "dtype"),
    [
        (40, (5, 7), np.float32),
        (3000, (2, 2), np.complex128),
        (300, (60, 60), np.float64),
        (0, (2, 3), np.float64),
    ],
)
def test_it_sums_repeats_and_drops_held_unknowns(count, shape, dtype):
    (rows, columns), values = scattered(count, shape), random(count, dtype)
    values[(rows < 0) | (columns < 0)] = 1e30
    A = jaxcg.assembler(rows, columns, shape)(values)
    assert A.dtype == dtype
    expected = dense(rows, columns, values, shape)
    np.testing.assert_allclose(
        A @ np.eye(shape[1], dtype=dtype), expected, atol=1e3 * np.finfo(dtype).eps
    )


def test_it_matches_scikit_fem():
    basis = skfem.Basis(skfem.MeshTri.init_circle(3), skfem.ElementTriP2())
    free = basis.complement_dofs(basis.get_dofs())
    numbers = np.full(basis.N, -1)
    numbers[free] = np.arange(len(free))
    unknowns = numbers[basis.element_dofs.T]
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
    A = jaxcg.assembler(rows, columns, (len(free),) * 2)(laplace.elemental(basis).tolocal())
    v = random(len(free))
    assert relative_error(A @ v, laplace.assemble(basis)[free][:, free] @ v) < 1e-13


@pytest.mark.essential
def test_it_is_differentiable_and_batchable_without_a_scatter():
    (rows, columns), v = scattered(40, (5, 5)), random(5)
    assemble = jaxcg.assembler(rows, columns, (5, 5))
    jacobian = np.stack([dense(rows, columns, e, (5, 5)) @ v for e in np.eye(40)], axis=1)

    def loss(values, assemble):
        return ((assemble(values) @ v) ** 2).sum() / 2

    gradients = jax.jit(jax.vmap(jax.grad(loss), (0, None))).lower(random((3, 40)), assemble)
    assert "scatter" not in gradients.as_text()
    found = gradients.compile()(random((3, 40)), assemble)
    assert relative_error(found, random((3, 40)) @ jacobian.T @ jacobian) < 1e-13
    assert (
        relative_error(jax.jit(jax.hessian(loss))(random(40), assemble), jacobian.T @ jacobian)
        < 1e-13
    )


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (
            lambda: jaxcg.assembler([0, 2], [0, 1], (2, 2)),
            ValueError,
            "`rows`.*got 2 at position 1",
        ),
        (lambda: jaxcg.assembler([0, 1], [-2, 1], (2, 2)), ValueError, "`columns`.*got -2"),
        (lambda: jaxcg.assembler([0.0], [0], (2, 2)), TypeError, "`rows` must hold integers"),
        (lambda: jaxcg.assembler([0, 1], [0], (2, 2)), ValueError, "one shape"),
        (lambda: jaxcg.assembler([0], [0], 2), ValueError, "`shape`"),
        (lambda: jaxcg.assembler([0], [0], (2, 2))(np.ones(2)), ValueError, r"`values`.*\(1,\)"),
        (
            lambda: jax.jit(lambda i: jaxcg.assembler(i, i, (2, 2)))(jnp.arange(2)),
            TypeError,
            "traced",
        ),
    ],
)
def test_mistakes_are_named(call, error, text):
    with pytest.raises(error, match=text):
        call()
