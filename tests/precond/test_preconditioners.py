"""Every preconditioner is a positive definite pytree that cuts the iterations."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import pytest
import scipy.sparse
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

import jaxcg
from jaxcg import precond
from tests.problems import OPERATORS, laplacian, poisson, random, relative_error, spd, with_spectrum

TRACEABLE = {
    "jacobi": precond.jacobi,
    "block_jacobi": functools.partial(precond.block_jacobi, block_size=7),
    "chebyshev": precond.chebyshev,
    "nystrom": functools.partial(precond.nystrom, rank=20),
    "pivoted_cholesky": functools.partial(precond.pivoted_cholesky, rank=20),
    "auto": precond.auto,
}
ALL = {**TRACEABLE, "fsai": precond.fsai, "amg": precond.amg}
LOW_RANK = pytest.mark.parametrize("build", [precond.nystrom, precond.pivoted_cholesky])


_times_identity = jax.jit(lambda M: M @ jnp.eye(M.shape[0], dtype=M.dtype))


def as_dense(M):
    return np.asarray(_times_identity(M))


def iterations(A, M, rtol=1e-8):
    _, info = jaxcg.cg(A, A @ random(A.shape[0], A.dtype), M=M, rtol=rtol)
    assert info.converged
    return int(info.iterations)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize(("dtype", "scale"), [(np.float32, 1e-20), (np.complex128, 1e20)])
def test_each_is_hermitian_positive_definite_and_serves_both_solvers(name, dtype, scale):
    phases = sp.diags_array(
        np.exp(0.01j * np.arange(729)) if dtype == np.complex128 else np.ones(729)
    )
    A = (scale * phases @ poisson(27) @ phases.conj()).astype(dtype)
    M, op, b = ALL[name](A), jaxcg.sparse(A), random(729, dtype)
    dense = as_dense(M).astype(np.result_type(dtype, float)) * scale
    assert M.dtype in (dtype, np.finfo(dtype).dtype)
    assert relative_error(dense, dense.conj().T) < 100 * np.finfo(dtype).eps
    assert np.linalg.eigvalsh(dense).min() > 0

    @jax.jit
    def solves(M):
        return jaxcg.cg(op, b, M=M, rtol=1e-4)[0], jax.scipy.sparse.linalg.cg(op, b, M=M, tol=1e-4)[
            0
        ]

    for x in solves(M):
        assert relative_error(A @ np.asarray(x), b) < 2e-4
    text = solves.lower(M).as_text()
    assert "callback" not in text and "lapack" not in text


@pytest.mark.parametrize("name", TRACEABLE)
@pytest.mark.parametrize("kind", ["with_values", "function"])
def test_those_built_inside_jit_leave_the_gradient_right(name, kind):
    A, b = spd(30), random(30)

    def total(t):
        operator = OPERATORS[kind](A + t * np.eye(30))
        return jaxcg.cg(operator, b, M=TRACEABLE[name](operator, b), rtol=1e-11)[0].sum()

    inverse = np.linalg.inv(A + np.eye(30))
    np.testing.assert_allclose(jax.jit(jax.grad(total))(1.0), -(inverse @ inverse @ b).sum())


@pytest.mark.parametrize("name", ["jacobi", "block_jacobi", "chebyshev", "nystrom"])
def test_a_function_of_a_tree_gets_a_preconditioner_for_trees(name):
    weights = {"u": np.geomspace(1, 50, 6).reshape(2, 3), "z": np.full(2, 7 + 0j)}
    b = {"u": random((2, 3)), "z": random(2, complex)}

    def A(v):
        return jax.tree.map(jnp.multiply, weights, v)

    x, info = jaxcg.cg(A, b, M=TRACEABLE[name](A, b), rtol=1e-7)
    assert info.iterations <= (7 if name == "chebyshev" else 1)
    np.testing.assert_allclose(x["z"], b["z"] / 7, rtol=1e-5)
    with pytest.raises(TypeError, match="`b` must be given"):
        TRACEABLE[name](A)


@pytest.mark.parametrize(
    "name", ["jacobi", "block_jacobi", "chebyshev", "fsai", "amg", "auto", "pivoted_cholesky"]
)
def test_a_negative_diagonal_gets_advice(name):
    with pytest.raises(ValueError, match="entry 1 is -2.*check its sign"):
        ALL[name](sp.diags_array([1.0, -2.0, 3.0]))


@pytest.mark.parametrize("build", [precond.block_jacobi, precond.fsai])
def test_an_indefinite_block_is_refused(build):
    with pytest.raises(ValueError, match="positive definite.*diagnose"):
        build(np.array([[1.0, 2], [2, 1]]))


@pytest.mark.parametrize("build", [precond.fsai, precond.amg])
def test_set_up_on_the_host_refuses_traced_entries(build):
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(build)(spd())


def test_a_few_probes_find_the_diagonal_of_a_band_and_stay_positive_otherwise():
    A = laplacian(50).toarray() + np.diag(np.arange(50.0))
    np.testing.assert_allclose(precond.jacobi(lambda v: A @ v, A[0], probes=3) @ np.diag(A), 1)
    assert np.all(precond.jacobi(lambda v: spd(50, 1e6) @ v, A[0], probes=2) @ np.ones(50) > 0)


@pytest.mark.parametrize("kind", ["dense", "scipy", "function"])
@pytest.mark.essential
def test_block_jacobi_inverts_each_block(kind):
    A = spd(dtype=complex)
    same_block = np.equal.outer(np.arange(20) // 7, np.arange(20) // 7)
    M = precond.block_jacobi(OPERATORS[kind](A), A[0], block_size=7)
    np.testing.assert_allclose(as_dense(M), np.linalg.inv(A * same_block), atol=1e-10)


@pytest.mark.essential
def test_chebyshev_is_the_optimal_polynomial_and_definite_with_wrong_bounds():
    values = np.linspace(1, 9, 30)
    T5 = np.polynomial.Chebyshev.basis(5)
    M = precond.chebyshev(np.diag(values), degree=3, bounds=(1, 9))
    np.testing.assert_allclose(
        1 - values * (M @ np.ones(30)), T5((5 - values) / 4) / T5(5 / 4), atol=1e-14
    )
    assert np.all(precond.chebyshev(np.diag(values), degree=3, bounds=(3, 5)) @ np.ones(30) > 0)
    A = poisson(30)
    assert iterations(A, precond.chebyshev(A)) < iterations(A, None) / 4


def test_fsai_meets_its_defining_equations_on_each_pattern():
    A = poisson(8) + sp.diags_array(np.linspace(0, 3, 64))
    steps = []
    for options in (
        {"max_row_length": 2},
        {},
        {"pattern": 2},
        {"pattern": sp.csr_array(np.ones((64, 64))), "max_row_length": 64},
    ):
        M = precond.fsai(A, **options)
        G = np.asarray(M._factor @ np.eye(64))
        np.testing.assert_allclose(np.diag(G @ A @ G.T), 1)
        np.testing.assert_allclose((G @ A)[np.tril(G, -1) != 0], 0, atol=1e-10)
        assert not np.triu(G, 1).any() and (G != 0).sum(axis=1).max() <= options.get(
            "max_row_length", 32
        )
        steps.append(iterations(A, M))
    assert steps[0] > steps[1] > steps[2] > steps[3] == 1


@pytest.mark.essential
def test_fsai_stays_sparse_beside_a_dense_row():
    n = 20_000
    arrow = sp.csr_array((np.full(n, 1e-3), (np.full(n, n // 2), np.arange(n))), (n, n))
    assert precond.fsai(arrow + arrow.T + sp.eye_array(n), pattern=2)._factor.nnz <= 32 * n


def test_multigrid_iterations_hardly_grow_with_the_mesh():
    coarse, fine = (iterations(poisson(side), precond.amg(poisson(side))) for side in (50, 200))
    assert fine <= 1.5 * coarse < 30


@pytest.mark.parametrize("angle", [0, 0.45, 0.8])
def test_multigrid_follows_an_anisotropy_at_any_angle(angle):
    stencil = pyamg.gallery.diffusion_stencil_2d(2e-3, angle, "FE")
    A = pyamg.gallery.stencil_grid(stencil, (70, 60), format="csr")
    assert iterations(A, precond.amg(A)) <= 30


def test_multigrid_uses_the_rigid_body_modes_and_a_higher_degree():
    A, modes = pyamg.gallery.linear_elasticity((40, 40))
    plain, informed = iterations(A, precond.amg(A)), iterations(A, precond.amg(A, modes))
    assert informed < min(plain, iterations(A, precond.amg(A, modes, degree=1)))


@pytest.mark.parametrize(
    "A",
    [sp.diags_array(np.arange(1.0, 3001)), poisson(40) - sp.diags_array(poisson(40).sum(axis=1))],
    ids=["uncoupled", "neumann"],
)
def test_multigrid_copes_with_degenerate_matrices(A):
    assert iterations(A, precond.amg(A)) < 25


@LOW_RANK
@pytest.mark.essential
def test_a_low_rank_preconditioner_tames_the_digits_kernel(build):
    X = load_digits().data / 16
    K = np.exp(-cdist(X, X, "sqeuclidean") / 32)
    M = build(K, rank=100, ridge=0.01)
    _, info = jaxcg.cg(K + 0.01 * np.eye(len(X)), random(len(X)), M=M, rtol=1e-8)
    assert info.converged and info.iterations <= 70


@LOW_RANK
@pytest.mark.parametrize("true_rank", [0, 3])
def test_too_high_a_rank_is_sound_in_float32(build, true_rank):
    K = with_spectrum([*[100.0] * true_rank, *[0] * (40 - true_rank)], np.float32)
    for ridge in (0.1, 1e-9):
        M = build(K, rank=500, ridge=ridge)
        assert np.linalg.eigvalsh(as_dense(M).astype(float)).min() > 0
    assert iterations(K + np.eye(40, dtype="f4") / 10, build(K, rank=500, ridge=0.1), 1e-4) <= 3


@pytest.mark.essential
def test_auto_chooses_by_size_and_structure():
    narrow, wide = (pyamg.gallery.linear_elasticity((side, side))[0] for side in (30, 220))
    choices = {
        "direct(1 block": spd(),
        "direct": narrow,
        "jacobi": sp.eye_array(2000) + poisson(50)[:2000, :2000] / 100,
        "fsai": jaxcg.sparse(wide),
        "amg": poisson(150),
        "nystrom": np.eye(1001) + 1,
    }
    for name, A in choices.items():
        assert repr(precond.auto(A)).startswith(name)


def test_without_pyamg_auto_falls_back_and_amg_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    assert repr(precond.auto(poisson(300))) == "fsai"
    with pytest.raises(ImportError, match="pip install pyamg"):
        precond.amg(poisson(3))


@pytest.mark.defaults
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr"])
def test_no_argument_is_written_to(form):
    A = poisson(26).astype(np.float32)
    backwards = np.concatenate([np.arange(*A.indptr[i : i + 2])[::-1] for i in range(676)])
    A = scipy.sparse.csr_array((A.data[backwards], A.indices[backwards], A.indptr)).asformat(form)
    arrays = [A.data, *(A.coords if form == "coo" else (A.indices, A.indptr))]
    before = [array.copy() for array in arrays]
    for build in (jaxcg.sparse, precond.amg, precond.jacobi, precond.auto):
        build(A)
    precond.fsai(A, pattern=A)
    assert all(map(np.array_equal, arrays, before))


@pytest.mark.defaults
def test_multigrid_is_not_random():
    np.random.seed(0)
    first, second = (jax.tree.leaves(precond.amg(poisson(40))) for _ in range(2))
    assert all(map(np.array_equal, first, second))
    assert np.random.rand() == np.random.RandomState(0).rand()
