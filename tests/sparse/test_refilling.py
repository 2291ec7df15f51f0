"""Large operators take new entries by gathers, and banded ones give their slopes directly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

import jaxcg
from tests.problems import convection, poisson, random, relative_error
from tests.sparse.test_operator import power_law, scattered


def band_with_gaps(shape, count):
    full = sp.diags_array([1.0] * count, offsets=3 * np.arange(count) - 20, shape=shape).tocoo()
    kept = (random(full.nnz) > -0.8) & (full.row % 50 != 49)
    return sp.csr_array((full.data[kept], (full.row[kept], full.col[kept])), shape)


def nearly_even(n):
    rng = np.random.default_rng(0)
    rows = np.repeat(np.arange(n), rng.choice([5, 7, 8, 12], n, p=[0.1, 0.7, 0.15, 0.05]))
    return sp.csr_array((np.ones(len(rows)), (rows, rng.integers(n, size=len(rows)))), (n, n))


PATTERNS = {
    "half stored": (lambda: poisson(110), "half stored"),
    "gaps": (lambda: band_with_gaps((9000, 8900), 9), "9 diagonals"),
    "two words of bits": (lambda: band_with_gaps((2000, 2200), 38), "38 diagonals"),
    "headed": (lambda: nearly_even(8000), "the rest"),
    "power law": (lambda: power_law(9000), "groups"),
    "folded": (lambda: scattered((500, 3000), 0.04), "'rows"),
    "empty rows": (
        lambda: sp.vstack([sp.csr_array((90_000, 700)), scattered((900, 700), 0.1)]),
        "",
    ),
    "strips": (lambda: sp.kron(scattered((400, 400), 0.03), np.ones((6, 6))), "strips"),
}


@pytest.mark.parametrize(("pattern", "layout"), PATTERNS.values(), ids=PATTERNS)
def test_every_layout_takes_new_entries(pattern, layout):
    A = pattern().tocsr().sorted_indices()
    op, v = jaxcg.sparse(A), random(A.shape[1])
    assert layout in repr(op) and A.nnz > 50_000
    A.data = random(A.nnz, seed=1)
    new = jax.jit(lambda op, values: op.with_values(values))(op, A.data)
    np.testing.assert_array_equal(new.values, A.data)
    np.testing.assert_allclose(new @ v, A @ v, atol=1e-11)
    np.testing.assert_allclose(new.diagonal(), A.diagonal())


@pytest.mark.parametrize("solver", [jaxcg.cg, jaxcg.gmres], ids=["cg", "gmres"])
def test_a_large_banded_solve_has_the_slopes_of_a_direct_one(solver):
    A = poisson(110) if solver is jaxcg.cg else convection(110, 0.5)
    A = (A + 4 * sp.eye_array(110**2)).tocsr().sorted_indices()
    op, (b, w), (rows, columns) = jaxcg.sparse(A), random((2, A.shape[0])), A.tocoo().coords
    move = random(A.shape[0], seed=1)[(rows + columns) // 2]
    change, solve = (
        sp.csr_array((move, A.indices, A.indptr)),
        scipy.sparse.linalg.splu(A.tocsc()).solve,
    )

    def loss(values):
        return w @ solver(op.with_values(values), b, rtol=1e-11)[0]

    both = jax.jit(lambda v: jax.jvp(jax.value_and_grad(loss), (v,), (jnp.asarray(move),)))
    (_, slope), (along, curvature) = both(A.data)
    x, pull = solve(b), solve(w, "T")
    dx, dpull = -solve(change @ x), -solve(change.T @ pull, "T")
    assert relative_error(slope, -pull[rows] * x[columns]) < 1e-8
    assert along == pytest.approx(w @ dx)
    assert relative_error(curvature, -dpull[rows] * x[columns] - pull[rows] * dx[columns]) < 1e-8


@pytest.mark.defaults
def test_a_long_warm_start_is_updated_in_place_and_still_extrapolates():
    A = (poisson(200) + 0.05 * sp.eye_array(40_000)).tocsr().astype(np.float32)
    op, (b, drift) = jaxcg.sparse(A), random((2, 40_000), np.float32)

    def step(warm, op, b):
        x, info = jaxcg.cg(op, b, warm_start=warm, rtol=1e-4)
        return info.warm_start, x, info.iterations

    warm = jaxcg.WarmStart(b)
    compiled, counts = jax.jit(step, donate_argnums=0).lower(warm, op, b).compile(), []
    for t in range(5):
        warm, x, iterations = compiled(warm, op, b + t * drift)
        counts.append(int(iterations))
    assert relative_error(A @ x, b + 4 * drift) < 2e-4 and counts[-1] < counts[0] / 2
