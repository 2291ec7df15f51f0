"""`M.update(A)` gives the preconditioner of the new entries, inside `jit`."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jaxcg
from jaxcg import Status, precond
from tests import meshes
from tests.problems import poisson, random, relative_error, smooth_kernel

BUILDERS = {
    "jacobi": precond.jacobi,
    "block_jacobi": precond.block_jacobi,
    "chebyshev": precond.chebyshev,
    "nystrom": functools.partial(precond.nystrom, rank=5, ridge=0.1),
    "pivoted_cholesky": functools.partial(precond.pivoted_cholesky, rank=5, ridge=0.1),
    "fsai": functools.partial(precond.fsai, updatable=True),
    "amg": functools.partial(precond.amg, updatable=True),
    "direct": precond.direct,
    "auto": functools.partial(precond.auto, updatable=True),
}


def weighted(A, spread, seed=0):
    """A's graph with log-normal weights. Rows that sum to zero still do."""
    upper = scipy.sparse.triu(A, 1).tocsr()
    upper.data *= np.exp(spread * random(upper.nnz, seed=seed))
    links = upper + upper.T
    return (links + scipy.sparse.diags_array(A.sum(axis=1) - links.sum(axis=1))).tocsr()


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return A[order][:, order]


@jax.jit
def solve(M, A, b, rtol=1e-8):
    return jaxcg.cg(A, b, M=M.update(A), rtol=rtol)


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_an_update_is_a_fresh_build_that_a_scan_can_carry(build):
    old, new = (jaxcg.sparse(weighted(poisson(6), spread)) for spread in (0, 1))
    M, v = build(old), random(36)

    def last(values):
        def step(M, values):
            return M.update(old.with_values(values)), None

        return jax.lax.scan(step, M, values)[0]

    lowered = jax.jit(last).lower(values := jnp.stack([old.values, new.values]))
    assert "callback" not in lowered.as_text()
    updated = pickle.loads(pickle.dumps(lowered.compile()(values)))
    assert relative_error(updated @ v, build(new) @ v) < 1e-8
    assert not np.asarray(
        jax.grad(lambda t: (M.update(old.with_values(t)) @ v).sum())(new.values)
    ).any()


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
@pytest.mark.essential("fsai")
def test_with_a_drift_it_is_kept_until_the_changes_add_up(build):
    A, v = jaxcg.sparse(poisson(6)), random(36)

    def step(M, factor):
        M = M.update(A.with_values(factor * A.values), drift=0.25)
        return M, M @ v

    factors, computed_at = np.array([1.1, 0.9, 1.2, 1.4, 1.5, 1.0]), [1, 1, 1, 1.4, 1.4, 1]
    M = build(A)
    for found, factor in zip(jax.lax.scan(step, M, factors)[1], computed_at, strict=True):
        assert relative_error(found, M.update(A.with_values(factor * A.values)) @ v) < 1e-8
    assert M.update(A, drift=0.25) is M


@pytest.mark.parametrize("name", sorted(BUILDERS.keys() - {"chebyshev", "auto"}))
def test_a_step_that_is_given_its_own_results_compiles_once(name):
    A, b = jaxcg.sparse(poisson(6)), jnp.asarray(random(36))

    @functools.partial(jax.jit, donate_argnums=0)
    def step(M, A):
        traces.append(M)
        return M.update(A, drift=0.25)

    M, traces = BUILDERS[name](A), []
    for factor in 1.0, 2.0, 2.1:
        M = step(M, A.with_values(factor * A.values))
    assert len(traces) == 1 and step._cache_size() == 1
    assert relative_error(M @ b, M.update(A.with_values(2 * A.values)) @ b) < 1e-8


@pytest.mark.parametrize("name", ["amg", "fsai", "direct"])
@pytest.mark.nans
def test_one_entry_that_drifts_or_goes_bad_is_noticed(name):
    A, b = jaxcg.sparse(poisson(6)), random(36)
    M = BUILDERS[name](A)
    for place, factor, status in (1, 0.5, None), (0, -1, "BAD_PRECONDITIONER"), (1, np.nan, None):
        changed = A.with_values(A.values.at[place].multiply(factor))
        assert M.update(changed, drift=0.25) is not M
        if status:
            assert jaxcg.cg(changed, b, M=M.update(changed, drift=0.25))[1].status == Status[status]


def test_an_entry_that_cancels_may_move_by_a_share_of_the_diagonal():
    host = poisson(6)
    host.data[1] = host.data[3] = 0
    M, A = precond.direct(host), jaxcg.sparse(host)
    assert M.update(A.with_values(A.values.at[1].set(0.01)), drift=0.25) is M
    assert M.update(A.with_values(A.values.at[1].set(0.1)), drift=0.25) is not M


def elasticity():
    A, modes = pyamg.gallery.linear_elasticity((24, 24))
    return scipy.sparse.csr_array(A), modes


def hermitian():
    phases = scipy.sparse.diags_array(np.exp(1j * random(900)))
    return (phases @ poisson(30) @ phases.conj()).tocsr(), phases.diagonal()


HIERARCHIES = {
    "banded": lambda: (poisson(70), None),
    "gathered": lambda: (shuffled(poisson(30)), None),
    "blocks": elasticity,
    "complex": hermitian,
}


@pytest.mark.parametrize("problem", HIERARCHIES.values(), ids=HIERARCHIES)
@pytest.mark.essential
def test_multigrid_recomputes_what_the_host_did(problem):
    """The same aggregates serve a multiple of the matrix, whose hierarchy is that multiple."""
    A, modes = problem()
    M, v = precond.amg(A, modes, updatable=True), random(A.shape[0], A.dtype)
    assert "1 levels" not in repr(M)
    assert relative_error(3e20 * (M.update(3e20 * A) @ v), M @ v) < 1e-5


def test_multigrid_follows_entries_that_defeat_a_kept_one():
    field = np.exp(
        4 * np.sin(np.linspace(0, 9, 70))[:, None] * np.cos(np.linspace(0, 7, 70))
    ).ravel()
    upper = scipy.sparse.triu(poisson(70), 1).multiply(field[:, None])
    A = (upper + upper.T).tocsr()
    A += scipy.sparse.diags_array(poisson(70).sum(axis=1) - A.sum(axis=1))
    M, op, b = precond.amg(poisson(70), updatable=True), jaxcg.sparse(A), random(4900)
    x, info = solve(M, op, b)
    assert relative_error(x, scipy.sparse.linalg.spsolve(A.tocsc(), b)) < 1e-6
    assert info.iterations < 20 < 200 < jaxcg.cg(op, b, M=M, rtol=1e-8)[1].iterations


@pytest.mark.defaults
@pytest.mark.parametrize("name", ["amg", "fsai"])
def test_it_stays_definite_in_float32_or_ends_with_a_status(name):
    grid, b = poisson(26), random(676, np.float32)
    M, op = BUILDERS[name](grid), jaxcg.sparse(grid)
    values = np.stack([jaxcg.sparse(weighted(grid, spread)).values for spread in (1, 3, 5)])
    matrices = jax.jit(jax.vmap(lambda v: M.update(op.with_values(v)) @ jnp.eye(676)))(values)
    for dense in np.asarray(matrices, float):
        scales = np.diag(dense) ** -0.5
        assert np.linalg.eigvalsh(scales[:, None] * (dense + dense.T) * scales)[0] > 0
    for spoilt in -op.values, op.values.at[0].set(np.nan), jnp.where(op.values > 0, 2, op.values):
        x, info = solve(M, op.with_values(spoilt), b, 1e-5)
        assert info.status > Status.STAGNATED and np.isfinite(x).all()


@pytest.mark.defaults
def test_a_null_space_is_not_amplified():
    A = poisson(26) - scipy.sparse.diags_array(poisson(26).sum(axis=1))
    b = random(676, np.float32)
    x, info = solve(
        precond.amg(A, updatable=True), jaxcg.sparse(weighted(A, 1)), b - b.mean(), 1e-5
    )
    assert info.converged and info.iterations < 25 and np.abs(x).max() < 100


def test_a_large_float64_system_gets_a_float32_cycle_at_any_scale():
    A, b = poisson(150), 1e-70 * random(150**2)
    x, info = solve(precond.amg(A, updatable=True), jaxcg.sparse(1e60 * A), b, 1e-11)
    assert info.converged and info.iterations < 20
    assert relative_error(1e60 * (A @ np.asarray(x)), b) < 1.1e-11


def test_functions_and_split_rows_are_updated_too():
    K, tree = jnp.asarray(smooth_kernel(30, 0.0)), {"u": jnp.ones(30)}
    M = precond.nystrom(lambda v: {"u": K @ v["u"]}, tree, rank=5, ridge=0.1)
    twice = M.update(lambda v: {"u": 2 * K @ v["u"]}, ridge=0.2)
    np.testing.assert_allclose(2 * twice(tree)["u"], M(tree)["u"], rtol=1e-8)
    op = jaxcg.sparse(poisson(3), sharding=meshes.rows())
    M = precond.block_jacobi(op)
    np.testing.assert_allclose(
        2 * (M.update(op.with_values(2 * op.values)) @ np.ones(9)), M @ np.ones(9)
    )


@pytest.mark.parametrize("name", ["amg", "fsai", "auto"])
def test_an_update_that_was_not_planned_is_refused(name):
    with pytest.raises(ValueError, match=rf"{name}\(A, updatable=True\)"):
        getattr(precond, name)(poisson(6)).update(poisson(6))


@pytest.mark.parametrize("name", ["amg", "fsai"])
def test_another_pattern_is_refused(name):
    A = shuffled(poisson(6))
    M = BUILDERS[name](A)
    for other in poisson(7), A @ A, shuffled(A):
        with pytest.raises(ValueError, match="pattern"):
            M.update(other)
    assert solve(M, jaxcg.sparse(shuffled(A)), random(36))[1].status == Status.BAD_PRECONDITIONER
