"""`jaxcg.sparse` agrees with SciPy on every pattern, in memory proportional to the nonzeros."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

import jaxcg
from tests.problems import compilations, poisson, random, relative_error


def scattered(shape, density, seed=0):
    return sp.random_array(shape, density=density, rng=np.random.default_rng(seed)).tocsr()


def power_law(n):
    rng = np.random.default_rng(0)
    rows = np.repeat(np.arange(n), np.minimum(rng.zipf(1.9, n), n // 2))
    return sp.csr_array((np.ones(len(rows)), (rows, rng.integers(n, size=len(rows)))), (n, n))


def arrow(n):
    return (
        sp.eye_array(n) + sp.csr_array((np.ones(n), (np.full(n, 7), np.arange(n))), (n, n))
    ).tocsr()


def hermitian_band(n):
    above = sp.diags_array([random(n - 3, complex)], offsets=[3])
    return (above + above.conj().T + sp.eye_array(n)).tocsr()


PATTERNS = {
    "symmetric band": (poisson(80), "half stored"),
    "hermitian band": (hermitian_band(11_000), "half stored"),
    "complex symmetric band": (1j * poisson(80), "5 diagonals'"),
    "small symmetric band": (poisson(7), "5 diagonals'"),
    "lopsided band": (sp.triu(poisson(7), 1).tocsr(), "2 diagonals'"),
    "tall band": (poisson(7)[:, :40], "diagonals"),
    "wide band": (poisson(7)[9:], "diagonals"),
    "scattered": (scattered((90, 70), 0.1), "'rows"),
    "empty rows": (
        sp.vstack([sp.csr_array((5000, 60)), scattered((40, 60), 0.3)]).tocsr(),
        "'rows",
    ),
    "long rows": (scattered((9, 900), 0.2), "'rows"),
    "power law": (power_law(4000), "'rows"),
    "blocks": (sp.kron(scattered((100, 100), 0.1), np.ones((3, 3)), "csr")[:-1], "strips of 3"),
    "many blocks": (sp.kron(scattered((400, 400), 0.03), np.ones((6, 6)), "csr"), "strips of 6"),
    "no entries": (sp.csr_array((4, 3)), "'rows"),
    "one entry": (sp.csr_array([[2.0]]), "diagonals"),
}


@pytest.mark.parametrize(("A", "layout"), PATTERNS.values(), ids=PATTERNS)
@pytest.mark.essential("power law", "blocks")
def test_every_layout_agrees_with_scipy(A, layout):
    op, v, columns = jaxcg.sparse(A), random(A.shape[1]), random((A.shape[1], 2), complex)
    assert layout in repr(op) and op.shape == A.shape and op.nnz == A.nnz
    close = np.testing.assert_allclose
    close(op @ v, A @ v, atol=1e-11)
    close(op @ columns, A @ columns, atol=1e-11)
    close(op.values, A.sorted_indices().data)
    close(op.diagonal(), A.diagonal())
    w = random(A.shape[0])
    close(op.T @ w, A.T @ w, atol=1e-11)
    close(jax.jit(lambda op: op.T @ w)(op), A.T @ w, atol=1e-11)


@pytest.mark.parametrize("A", [A for A, _ in PATTERNS.values()], ids=PATTERNS)
def test_new_values_are_taken_and_differentiated_in_csr_order(A):
    A, values, v, w = A.sorted_indices(), random(A.nnz), random(A.shape[1]), random(A.shape[0])

    def form(values, op):
        return w @ (op.with_values(values) @ v)

    value, gradient = jax.jit(jax.value_and_grad(form))(values, jaxcg.sparse(A))
    np.testing.assert_allclose(
        value, w @ (sp.csr_array((values, A.indices, A.indptr), A.shape) @ v)
    )
    np.testing.assert_allclose(gradient, w[A.tocoo().row] * v[A.indices])


@pytest.mark.parametrize("traced_pattern", [False, True])
def test_the_transpose_has_its_own_csr_order(traced_pattern):
    A = scattered((12, 9), 0.3)
    op, transposed = jaxcg.sparse(A), A.T.tocsr()

    def rebuild(op, values):
        return op.T.values, op.T.with_values(values) @ np.ones(12)

    call = (
        jax.jit(rebuild) if traced_pattern else lambda op, v: jax.jit(lambda v: rebuild(op, v))(v)
    )
    values, product = call(op, 2 * transposed.data)
    np.testing.assert_allclose(values, transposed.data)
    np.testing.assert_allclose(product, 2 * transposed @ np.ones(12))


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("name", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
def test_every_scipy_format_is_taken(name, kind):
    A = poisson(4)
    op = jaxcg.sparse(getattr(sp, f"{name}_{kind}")(A.astype(int)))
    assert op.dtype == np.float64
    np.testing.assert_allclose(op @ random(16), A @ random(16))


def test_duplicates_are_summed_and_the_input_is_left_alone():
    data, columns = np.array([100, 2, 100, 0], np.int8), np.array([1, 0, 1, 1])
    for dtype in (np.int8, float):
        A = sp.csr_array((data.astype(dtype), columns.copy(), [0, 3, 4]), (2, 2))
        np.testing.assert_array_equal(jaxcg.sparse(A).values, [2, 200, 0])
        np.testing.assert_array_equal(A.indices, columns)


@pytest.mark.parametrize("traced", ["nothing", "values", "everything"])
@pytest.mark.parametrize("form", ["bcoo", "bcsr", "batched bcoo"])
def test_jax_matrices_with_duplicates_and_padding_are_taken(form, traced):
    dense, data = np.array([[5.0, 0, 3], [0, 7, 0]]), jnp.array([1.0, 5, 2, 7, 9])
    if form == "bcoo":
        A = BCOO((data, jnp.array([[0, 2], [0, 0], [0, -1], [1, 1], [2, 3]])), shape=(2, 3))
    elif form == "bcsr":
        A = BCSR((data, jnp.array([2, 0, 2, 1, 3]), jnp.array([0, 3, 4])), shape=(2, 3))
    else:
        A = BCOO.fromdense(dense, n_batch=1)
    leaves, structure = jax.tree.flatten(A)

    def use(*given):
        op = jaxcg.sparse(structure.unflatten([*given, *leaves[len(given) :]]))
        return op @ np.arange(1.0, 4), op.T @ np.ones(2), op.diagonal()

    found = (
        use() if traced == "nothing" else jax.jit(use)(*leaves[: 1 if traced == "values" else 3])
    )
    np.testing.assert_allclose(np.concatenate(found), [14, 14, 5, 7, 3, 5, 7])


@pytest.mark.parametrize(
    "build",
    [arrow, power_law, lambda n: sp.vstack([sp.csr_array((n, n)), arrow(n)[:9]]).tocsr()],
    ids=["dense row", "power law", "empty rows"],
)
def test_memory_and_program_size_stay_proportional(build):
    A = build(200_000)
    op, v = jaxcg.sparse(A), random(200_000)
    product = jax.jit(lambda op, v: op @ v).lower(op, v)
    scratch = product.compile().memory_analysis().temp_size_in_bytes
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(op)) + scratch < 60 * (A.nnz + A.shape[0])
    assert product.as_text().count('"stablehlo.gather"') < 250
    assert relative_error(op @ v, A @ v) < 1e-13


def test_matrices_on_one_pattern_share_a_compilation():
    op = jaxcg.sparse(poisson(6))
    values, b = np.asarray(op.values), random(36)
    first, _ = jaxcg.cg(op.with_values(values), b)
    with compilations() as seen:
        second, _ = jaxcg.cg(op.with_values(2 * values), b)
    assert not seen
    np.testing.assert_allclose(first, 2 * second)


def test_mistakes_are_named():
    op = jaxcg.sparse(poisson(3))
    with pytest.raises(ValueError, match=r"`values` must have shape \(33,\).*\(5,\)"):
        op.with_values(np.ones(5))
    with pytest.raises(ValueError, match=r"\(9,\).*got \(4,\)"):
        op @ np.ones(4)
    with pytest.raises(TypeError, match="SciPy sparse.*ndarray"):
        jaxcg.sparse(np.eye(2))
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda A: jaxcg.sparse(A).with_values(A.data))(BCOO.fromdense(np.eye(2)))


@pytest.mark.defaults
def test_constant_indices_inside_jit_are_ordered_on_the_host():
    A = poisson(5).tocoo()

    @jax.jit
    def solve(t):
        coo = BCOO((t * A.data, np.stack(A.coords, 1)), shape=A.shape)
        csr = BCSR((t * A.data, A.col, A.tocsr().indptr), shape=A.shape)
        assert "diagonals" in repr(jaxcg.sparse(coo)) and "diagonals" in repr(jaxcg.sparse(csr))
        return jaxcg.cg(coo, A @ np.ones(25))[0]

    np.testing.assert_allclose(solve(2.0), 0.5, rtol=1e-4)


@pytest.mark.parametrize("density", [0.1, None], ids=["gathered", "banded"])
def test_it_has_the_usual_arithmetic(density):
    shape, v = (30, 20), random((2, 30))
    matrix = scipy.sparse.eye_array(*shape, k=1) * 1.5
    matrix = matrix if density is None else scipy.sparse.random_array(shape, density=density, rng=0)
    A, dense = jaxcg.sparse(matrix), matrix.toarray()

    def combined(A, c):
        return (c * A + A * 2 - (-A) / 4).todense(), v @ A, jnp.asarray(v[0]) @ A

    for found in combined(A, np.float64(3)), jax.jit(combined)(A, 3.0):
        for one, expected in zip(found, (5.25 * dense, v @ dense, v[0] @ dense), strict=True):
            np.testing.assert_allclose(one, expected, atol=1e-12)
    with pytest.raises(ValueError, match="on one pattern"):
        A + jaxcg.sparse(matrix.tocsr()[::-1])
    with pytest.raises(TypeError, match="use `@`"):
        A * v
