"""`direct` against dense inverses, and `auto` on matrices that need it."""

import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jaxcg
from jaxcg import precond
from jaxcg.precond import _auto
from jaxcg.precond._band import ordering
from jaxcg.precond._direct import needed_bytes
from tests.problems import laplacian, poisson, random, relative_error

N = 150


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return scipy.sparse.csr_array(A)[order][:, order]


def banded(dtype, definite, seed=0):
    """Its rows and unknowns span twelve decades. Unless it is definite, its diagonal is zero."""
    offsets = [-7, -2, -1, 1, 2, 6]
    diagonals = [random(N - abs(k), dtype, seed + 9 + k) for k in offsets]
    A = scipy.sparse.diags_array(diagonals, offsets=offsets)
    rows, columns = (scipy.sparse.diags_array(10 ** (2 * random(N, seed=k))) for k in (1, 2))
    if definite:
        A, columns = A @ A.conj().T + scipy.sparse.eye_array(N) / 100, rows
    return shuffled(rows @ A @ columns)


@pytest.mark.parametrize("kind", ["sparse", "dense"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("definite", [True, False])
@pytest.mark.essential("True-float-sparse", "False-float-sparse")
def test_it_is_the_inverse_as_built_and_as_updated(definite, dtype, kind):
    as_given = jaxcg.sparse if kind == "sparse" else lambda A: A.toarray()
    first, second, v = banded(dtype, definite), banded(dtype, definite, 1), random(N, dtype)
    M = precond.direct(as_given(first), definite=definite)
    assert (kind == "dense") == ("1 block " in repr(M))
    updated = jax.jit(lambda M, A: M.update(A))(pickle.loads(pickle.dumps(M)), as_given(second))
    for each, A in (M, first), (updated, second):
        assert relative_error(each @ v, np.linalg.solve(A.toarray(), v)) < 1e-8


@pytest.mark.defaults
@pytest.mark.parametrize("definite", [True, False])
def test_a_training_step_in_float32_takes_few_iterations_both_ways(definite):
    A = shuffled(poisson(20) + (not definite) * scipy.sparse.eye_array(400, k=1))
    op, b, solver = jaxcg.sparse(A), random(400), jaxcg.cg if definite else jaxcg.gmres

    def loss(t, monitor):
        matrix = op.with_values(t * op.values)
        x, info = solver(matrix, b, M=precond.direct(matrix, definite=definite), monitor=monitor)
        return x.sum(), info

    (slope, seen), info = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(2.0, jaxcg.Monitor())
    assert info.usable and info.iterations <= 4 and seen.failures == 0 and seen.iterations <= 6
    np.testing.assert_allclose(slope, -np.linalg.solve(A.toarray(), b).sum() / 4, rtol=1e-3)


@pytest.mark.defaults
def test_rows_in_other_units_and_a_dense_row():
    A = np.array([[1, 0, 2], [1e9, 0, 1], [1e6, 1, 1]])
    for build in precond.direct, precond.auto:
        found = build(A, definite=False) @ jnp.eye(3)
        np.testing.assert_allclose(found, np.linalg.inv(A), rtol=1e-4, atol=1e-12)
    arrow = scipy.sparse.lil_array(laplacian(N))
    arrow[0] = 1
    M = precond.direct(arrow, definite=False)
    assert "1 block " in repr(M) and relative_error(M @ (arrow @ np.ones(N)), np.ones(N)) < 1e-2


def test_it_gives_logdet_the_determinant():
    A = banded(float, True)
    value, info = jaxcg.logdet(A, key=jax.random.key(0), M=precond.direct(A), probes=2)
    assert info.usable
    np.testing.assert_allclose(value, np.linalg.slogdet(A.toarray())[1], rtol=1e-8)


@pytest.mark.defaults
@pytest.mark.parametrize("side", [12, 70])
def test_a_neumann_problem_keeps_its_answer(side):
    A = poisson(side)
    A = A - scipy.sparse.diags_array(A.sum(axis=1))
    expected = random(side**2)
    x, info = jaxcg.cg(A, A @ expected, M=precond.auto(A))
    assert info.usable and relative_error(x - x.mean(), expected - expected.mean()) < 1e-2


@pytest.mark.defaults
def test_bad_entries_end_in_a_status():
    op = jaxcg.sparse(poisson(12))
    for definite, solver in (True, jaxcg.cg), (False, jaxcg.gmres):
        M = precond.direct(op, definite=definite)
        for entry in [np.nan, -4.0][: 1 + definite]:
            bad = op.with_values(op.values.at[0].set(entry))
            assert not solver(op, np.ones(144), M=M.update(bad))[1].usable


def test_what_it_cannot_take_is_refused_at_once():
    n = 100_000
    with pytest.raises(ValueError, match=r"would need [\d,.]+ GiB.*pure_callback"):
        precond.direct(
            laplacian(n) + scipy.sparse.coo_array((np.ones(n), ([0] * n, range(n))), (n, n))
        )
    with pytest.raises(TypeError, match="M.update"):
        jax.jit(precond.direct)(jaxcg.sparse(poisson(4)))
    with pytest.raises(TypeError, match="`b` must be given"):
        precond.direct(lambda v: v)
    with pytest.raises(TypeError, match="dense or sparse"):
        precond.direct(jaxcg.kernel(jnp.minimum, jnp.arange(3.0)))
    with pytest.raises(ValueError, match="positive"):
        precond.direct(-np.eye(2))


def test_auto_prefers_no_preconditioner_to_one_that_does_harm(monkeypatch):
    monkeypatch.setattr(_auto, "_CHEAP", 0)
    monkeypatch.setattr(_auto, "_BEARABLE", 0)
    n = 1200
    # Its eigenvalues are ±1, while the diagonal spans many decades.
    angles = 10 ** (-abs(3 * random(600)))
    A = scipy.sparse.diags_array(np.r_[np.sin(angles), -np.sin(angles)]) + scipy.sparse.diags_array(
        [np.cos(angles)] * 2, offsets=[-600, 600]
    )
    M = precond.auto(A, updatable=True, definite=False)
    assert repr(M) == "none" and jaxcg.gmres(A, random(n), M=M.update(A))[1].iterations == 2


def test_a_native_solver_serves_as_a_preconditioner_in_both_passes():
    A = shuffled(poisson(12) + scipy.sparse.eye_array(144, k=1)).tocsc()
    factor, b = scipy.sparse.linalg.splu(A), random(144)

    def on_host(v, mode):
        return jax.pure_callback(lambda v: factor.solve(np.asarray(v), mode), v, v)

    M = jax.custom_vjp(lambda v: on_host(v, "N"))
    M.defvjp(lambda v: (M(v), None), lambda _, pull: (on_host(pull, "T"),))

    def loss(b, monitor):
        return jaxcg.gmres(A, b, M=M, monitor=monitor)[0].sum()

    slope, seen = jax.grad(loss, (0, 1))(b, jaxcg.Monitor())
    assert seen.iterations == 1 and relative_error(slope, factor.solve(np.ones(144), "T")) < 1e-10


def test_a_hub_does_not_spoil_the_ordering():
    size = 6000
    star = scipy.sparse.csr_array((np.ones(1200), ([0] * 1200, range(1, 1201))), (size, size))
    shuffle = np.random.default_rng(0).permutation(size)
    graph = (star + scipy.sparse.eye_array(size, k=1)).tocsr()[shuffle][:, shuffle]
    band = ordering.band(graph)
    places, entries = np.argsort(band.order), graph.tocoo()
    assert sorted(band.order) == list(range(size)) and band.length > 2
    assert abs(places[entries.row] - places[entries.col]).max() <= band.size


@pytest.mark.defaults
def test_the_limit_counts_the_peak_of_the_set_up():
    A = jaxcg.sparse(poisson(100).astype(np.float32))
    tracemalloc.start()
    M = jaxcg.precond.direct(A)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    band = ordering.Band(np.arange(A.shape[0]), M._factor._order.shape[1])
    assert 0.4 < peak / needed_bytes(band, np.float32, True) < 1


@pytest.mark.parametrize("size", [31, 32, 100, 257])
def test_an_update_factors_blocks_of_any_size_and_notices_a_bad_one(size):
    root = random((size, size), complex)
    A = root @ root.conj().T / size + np.eye(size)
    update = jax.jit(precond.direct(np.eye(size) + 0j + 0.001).update)
    v = random(size, complex)
    assert relative_error(update(A) @ v, np.linalg.solve(A, v)) < 1e-10
    A[size // 2, 0] = A[0, size // 2] = 9
    with jax.debug_nans(False):
        assert not jaxcg.cg(A, v, M=update(A))[1].usable
