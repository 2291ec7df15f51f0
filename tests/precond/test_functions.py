"""Preconditioners from a function and a point."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial

import jaxcg
from jaxcg import precond
from tests.problems import convection, poisson, random, relative_error

pytestmark = pytest.mark.defaults
SIDE = 36
LOAD, EVEN = jnp.ones((SIDE, SIDE)), jnp.zeros((SIDE + 1, SIDE + 1))
ROUGH = jnp.asarray(random(EVEN.shape, np.float32))
BUILDERS = {
    "auto": functools.partial(precond.auto, updatable=True),
    "amg": lambda f, b: precond.amg(f, b=b, updatable=True),
    "direct": lambda f, b: precond.direct(f, b=b),
    "fsai": lambda f, b: precond.fsai(f, b=b, updatable=True),
}


def energy(u, log_k, stiffening=0.0):
    u = jnp.pad(u, 1)
    slopes = jnp.diff(u, axis=0)[:, 1:] ** 2 + jnp.diff(u, axis=1)[1:] ** 2
    return (jnp.exp(log_k) * (slopes / 2 + stiffening * slopes**2)).sum()


def conduction(log_k):
    return functools.partial(jax.grad(energy), log_k=log_k)


def assembled(f):
    return scipy.sparse.csr_array(np.asarray(jax.jacfwd(f)(LOAD), float).reshape(SIDE**2, -1))


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.essential("amg")
def test_a_step_updates_it_from_a_function_of_a_grid(name):
    @jax.jit
    def step(log_k, M):
        def loss(log_k):
            A = conduction(log_k)
            x, info = jaxcg.cg(A, LOAD, M=(new := M.update(A, drift=0.1)))
            return x.sum(), (x, info, new)

        return jax.grad(loss, has_aux=True)(log_k)

    M = pickle.loads(pickle.dumps(BUILDERS[name](conduction(EVEN), LOAD)))
    slope, (x, info, new) = step(ROUGH, M)
    exact = scipy.sparse.linalg.spsolve(assembled(conduction(ROUGH)), np.ones(SIDE**2))
    assert info.usable and relative_error(x.ravel(), exact) < 1e-4
    assert relative_error(slope, -2 * jax.grad(energy, 1)(x, ROUGH)) < 1e-3
    assert info.iterations < (100 if name == "fsai" else 30)
    assert jax.tree.structure(new) == jax.tree.structure(M)


def test_one_that_was_built_from_a_matrix_takes_grids_trees_and_functions():
    A, v = assembled(conduction(EVEN)), random(SIDE**2, np.float32)
    M, tree = precond.direct(A), {"a": v[:96].reshape(2, 4, 12), "b": v[96:]}
    expected = np.asarray(M @ v)
    np.testing.assert_allclose(M(v.reshape(SIDE, SIDE)), expected.reshape(SIDE, SIDE))
    np.testing.assert_allclose(M(tree)["a"].ravel(), expected[:96])
    assert jaxcg.cg(conduction(ROUGH), LOAD, M=M.update(conduction(ROUGH), LOAD))[1].iterations < 5
    with pytest.raises(ValueError, match=r"`M` has shape \(1296, 1296\)"):
        jaxcg.cg(lambda u: u, LOAD[1:], M=M)
    with pytest.raises(TypeError, match="Build `M` from the function"):
        jax.jit(lambda M: M.update(conduction(ROUGH), LOAD))(M)


def test_the_backward_solve_of_a_flow_on_a_grid_has_its_adjoint():
    matrix = convection(SIDE, 3.0)
    A = jaxcg.sparse(matrix)

    def product(u):
        return (A @ u.ravel()).reshape(u.shape)

    M = precond.amg(product, b=LOAD, definite=False)
    slope, seen = jax.grad(
        lambda b, monitor: jaxcg.gmres(product, b, M=M, monitor=monitor)[0].sum(), (0, 1)
    )(LOAD, jaxcg.Monitor())
    expected = scipy.sparse.linalg.spsolve(matrix.T, np.ones(SIDE**2))
    assert relative_error(slope.ravel(), expected) < 1e-4 and seen.iterations < 25


@pytest.mark.parametrize("build", [precond.jacobi, precond.block_jacobi, precond.auto])
def test_a_pattern_gives_the_exact_diagonal_under_jit_without_a_loop(build):
    def applied(log_k):
        return build(conduction(log_k), LOAD)(LOAD)

    same = precond.jacobi if build is precond.auto else build
    expected = same(assembled(conduction(ROUGH))) @ LOAD.ravel()
    assert relative_error(jax.jit(applied)(ROUGH).ravel(), expected) < 1e-5
    assert "scan" not in str(jax.make_jaxpr(applied)(ROUGH))


def test_auto_takes_nystrom_only_for_what_has_no_sparse_definite_matrix():
    for other in (
        lambda u: u.mean(),
        lambda u: jax.pure_callback(np.asarray, u, u, vmap_method="sequential"),
    ):
        M = precond.auto(lambda u, other=other: conduction(EVEN)(u) + other(u), LOAD)
        assert "nystrom" in repr(M)
    assert "nystrom" in repr(precond.auto(lambda u: u.at[0].set(0), LOAD))
    with pytest.raises(ValueError, match="dense, because of `reduce_sum`"):
        precond.amg(lambda u: u + u.mean(), b=LOAD)


def test_an_updatable_auto_counts_the_factorisations():
    points = np.random.default_rng(0).normal(size=(1800, 8))
    near = scipy.spatial.KDTree(points).query(points, 9)[1][:, 1:]
    links = scipy.sparse.csr_array((np.ones(near.size), near.ravel(), 8 * np.arange(1801)))
    graph = scipy.sparse.csgraph.laplacian(links + links.T) + 0.1 * scipy.sparse.eye(1800)
    assert "direct" in repr(precond.auto(graph))
    assert repr(precond.auto(graph, updatable=True)) == "jacobi"
    assert "amg" in repr(precond.auto(poisson(128), updatable=True))


@pytest.mark.parametrize("method", ["root", "hager-zhang", "newton-cg", "maximize"])
@pytest.mark.essential("root")
def test_a_nonlinear_solver_updates_it_from_its_own_derivative(method):
    def total(u, load):
        return energy(u, ROUGH, stiffening=1.0) - load * u.sum()

    M = precond.direct(conduction(EVEN), b=LOAD)

    def solve(load, **options):
        if method == "root":
            u, info = jaxcg.root(jax.grad(total), 0 * LOAD, (load,), method="cg", **options)
            return u.sum(), (u, info.usable, info.linear_iterations)
        if method == "maximize":
            u, info = jaxcg.maximize(lambda u: -total(u, load), 0 * LOAD, **options)
        else:
            u, info = jaxcg.minimize(total, 0 * LOAD, (load,), method=method, **options)
        return u.sum(), (u, info.usable, info.gradient_evaluations)

    slope, (u, usable, work) = jax.grad(solve, has_aux=True)(0.3, precondition=M)
    residual = functools.partial(jax.grad(total), load=0.3)
    H = np.asarray(jax.jacfwd(residual)(u), float).reshape(SIDE**2, -1)
    assert usable and abs(np.linalg.solve(H, residual(u).ravel())).max() < 1e-3 * u.max()
    assert slope == pytest.approx(np.linalg.solve(H, np.ones(SIDE**2)).sum(), 1e-3)
    assert work < 0.7 * solve(0.3, M=M)[1][2]
