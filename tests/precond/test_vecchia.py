"""`vecchia` against dense factors."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status, precond
from jaxcg.precond._neighbours import earlier_neighbours
from tests.problems import random, relative_error


def covariance(points, scales=0.3, ridge=1e-2, size=1.0):
    def matern(p, q):
        r = jnp.sqrt(3 * jnp.sum(((p - q) / scales) ** 2))
        return size * (1 + r) * jnp.exp(-r)

    return jaxcg.kernel(matern, points, size * ridge)


def cube(n, dimensions):
    return np.random.default_rng(0).uniform(size=(n, dimensions))


@pytest.mark.parametrize("n, count", [(1, 0), (5, 4), (300, 7)])
def test_the_neighbours_are_the_nearest_earlier_ones(n, count):
    points, order = cube(n, 3), np.random.default_rng(0).permutation(n)
    found = earlier_neighbours(points, count)
    for k, i in enumerate(order):
        distances = np.linalg.norm(points[order[:k]] - points[i], axis=1)
        assert set(found[i]) - {-1} == {i, *order[np.argsort(distances)[:count]]}


@pytest.mark.parametrize("neighbours, rank", [(39, 0), (0, 40), (39, 7), (6, 7)])
@pytest.mark.essential("6-7")
def test_its_determinant_and_root_are_its_own_and_either_part_can_be_exact(neighbours, rank):
    A = covariance(cube(40, 2), ridge=np.linspace(0.01, 0.1, 40))
    M, identity = precond.vecchia(A, neighbours, rank), np.eye(40)
    inverse, root = M @ identity, jax.vmap(M._root, 1, 1)(identity)
    assert relative_error(root @ root.T, inverse) < 1e-12
    assert abs(M._logdet() - np.linalg.slogdet(inverse)[1]) < 1e-8
    assert relative_error(inverse @ (A @ identity), identity) < (0.3 if neighbours == 6 else 1e-7)


@pytest.mark.defaults
@pytest.mark.parametrize("units, size", [((1, 1), 1), ((1e5, 1e-4), 1e-12), ((3, 3), 1e14)])
def test_it_needs_few_steps_in_any_units(units, size):
    points, b = cube(800, 2) * units, random(800)
    A = covariance(points, 0.2 * np.array(units), size=size)
    x, info = jaxcg.cg(A, b, M=precond.vecchia(A, rank=20), rtol=1e-3)
    assert info.usable and info.iterations <= 6
    assert relative_error(x, np.linalg.solve(np.float64(A @ np.eye(800)), b)) < 1e-2


@pytest.mark.parametrize("points, ridge", [(np.tile(cube(20, 2), (2, 1)), 0.1), (cube(40, 2), 0)])
def test_it_takes_repeated_points_or_no_ridge(points, ridge):
    A = covariance(points, ridge=ridge)
    _, info = jaxcg.cg(A, random(40), M=precond.vecchia(A, 6, 7), rtol=1e-8)
    assert info.converged and info.iterations < 20


def test_an_update_in_a_scan_is_a_fresh_build_unless_it_is_kept():
    points, v = cube(40, 2), random(40)
    M = pickle.loads(pickle.dumps(precond.vecchia(covariance(points), 6, 7)))

    def step(M, given):
        M = M.update(covariance(points, *given), drift=0.25)
        return M, M @ v

    run = np.array([[0.31, 0.011], [0.6, 0.01], [0.6, 0.02]])
    computed_at = [(0.3, 0.01), *run[1:]]
    for found, given in zip(jax.lax.scan(step, M, run)[1], computed_at, strict=True):
        assert relative_error(found, precond.vecchia(covariance(points, *given), 6, 7) @ v) < 1e-8


@pytest.mark.nans
@pytest.mark.parametrize("size, status", [(np.nan, "NON_FINITE"), (-1.0, "BAD_PRECONDITIONER")])
def test_bad_entries_end_in_a_status(size, status):
    points = cube(40, 2)
    M, A = precond.vecchia(covariance(points), 6, 7), covariance(points, size=size)
    assert jaxcg.cg(A, random(40), M=M.update(A), x0=np.ones(40))[1].status == Status[status]


def test_it_says_what_it_needs():
    with pytest.raises(TypeError, match="jaxcg.kernel"):
        precond.vecchia(np.eye(3))
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda points: precond.vecchia(covariance(points)))(cube(40, 2))


@pytest.mark.defaults
def test_it_takes_a_kernel_that_only_its_ridge_makes_definite():
    def function(p, q):
        r = 3**0.5 * abs(p - q).sum() / 0.2  # Matérn's function is not definite in this distance
        return (1 + r) * jnp.exp(-r)

    points, b = np.random.default_rng(0).uniform(size=(200, 2)), random(200)
    A = jaxcg.kernel(function, points, ridge=0.3)
    dense = np.float64(A @ np.eye(200))
    assert 0 < np.linalg.eigvalsh(dense)[0] < 0.2
    x, info = jaxcg.cg(A, b, M=precond.vecchia(A))
    assert info.usable and relative_error(x, np.linalg.solve(dense, b)) < 1e-3


def test_equal_points_find_equal_neighbours():
    points = np.random.default_rng(0).integers(2, size=(30_000, 1)).astype(float)
    rows = earlier_neighbours(points, 30)
    assert (rows < 0).sum() == 30 * 31 // 2
    assert (points[rows, 0] == points).mean() > 0.999
