"""`jaxcg.jacobian` against JAX's dense Jacobians."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from jax.flatten_util import ravel_pytree

import jaxcg
from jaxcg._operators.sparsity.colouring import colours_of
from jaxcg._sparse.pattern import Pattern
from tests.problems import laplacian, poisson, random, relative_error

pytestmark = pytest.mark.defaults
N = 144
SOME = np.random.default_rng(0).integers(N, size=(N, 2))
SCATTERED = scipy.sparse.random_array((N, N), density=0.02, rng=0, dtype="f").tocsr()
TAPS = random((4, 1, 3, 2), np.float32)


def grid(u):
    return u.reshape(12, 12)


@jax.custom_vjp
def reverse_only(u):
    return jnp.diff(u) ** 2


reverse_only.defvjp(
    lambda u: (reverse_only(u), jnp.diff(u)),
    lambda d, pull: (-jnp.diff(2 * d * pull, prepend=0, append=0),),
)


def smoothed(u):
    return u + jnp.sin(jnp.roll(u, 1))


def blocks(u):
    return u[:108].reshape(12, 3, 3) + 5 * np.eye(3), u[108:].reshape(12, 3, 1)


def pooled(u):
    return lax.reduce_window(grid(u), -np.inf, lax.max, (2, 2), (2, 2), "VALID")


def convolved(u):
    image = u.reshape(1, 2, 9, 8)
    return lax.conv_general_dilated(image, TAPS, (2, 1), ((1, 0), (2, 1)), (1, 2), (2, 1), None, 2)


def by_rows(u):
    def step(k, rows):
        return rows.at[k].set(grid(u)[k] * grid(u)[k - 1])

    return lax.fori_loop(1, 12, step, jnp.zeros((12, 12)))


# A function, and whether its pattern holds no more than the entries that can differ from zero.
FUNCTIONS = {
    "slices": (lambda u: jnp.pad(grid(u), 1)[2:, 1:-1] + grid(u)[::-1].T, True),
    "rolls": (
        lambda u: jnp.roll(grid(u), 1, 1) - jnp.pad(grid(u), 1, "edge")[:-2, 1:-1] ** 2,
        True,
    ),
    "stacks": (lambda u: jnp.stack(jnp.split(u, 3)[::-1], 1) * jnp.tile(u[:16], 3)[:, None], True),
    "gathers": (lambda u: u[SOME].prod(1) + jnp.take(u, SOME[:, 0] + 99, fill_value=0), True),
    "scatters": (
        lambda u: u.at[:63:7].set(u[:9] ** 2).at[SOME[:, 1] + 9].add(u**2),
        True,
    ),
    "diagonals": (lambda u: jnp.diag(jnp.diag(u**2)), True),
    "segments": (lambda u: jax.ops.segment_sum(u**2, SOME[:, 0] // 2, 80), True),
    "an energy": (jax.grad(lambda u: (jnp.diff(u[SOME]) ** 4).sum() + (u**2).sum()), False),
    "convolution": (convolved, True),
    "its transpose": (jax.grad(lambda u: (convolved(u) ** 2).sum()), True),
    "SciPy's": (lambda u: jax.scipy.signal.convolve2d(grid(u), TAPS[0, 0], "same"), True),
    "pooling": (pooled, False),
    "its gradient": (jax.grad(lambda u: (pooled(u) ** 2).sum()), False),
    "products": (lambda u: jnp.einsum("eij,ejk->kei", *blocks(u)), True),
    "solves": (lambda u: jnp.linalg.solve(*blocks(u)), True),
    "determinants": (lambda u: jnp.linalg.slogdet(blocks(u)[0])[1], True),
    "short axes": (
        lambda u: jnp.sort(jnp.cumsum(u.reshape(-1, 4), 1)) + jnp.fft.fft(u[:4]).real,
        False,
    ),
    "BCOO": (lambda u: BCOO.from_scipy_sparse(SCATTERED) @ u**2, True),
    "BCSR": (lambda u: BCSR.from_scipy_sparse(SCATTERED) @ u**2, True),
    "our gathers": (lambda u: jaxcg.sparse(SCATTERED) @ u**2, False),
    "our diagonals": (lambda u: jaxcg.sparse(poisson(12)) @ u**2, False),
    "our assembly": (lambda u: jaxcg.assembler(*SOME.T, (N, N))(u) @ u, False),
    "steps": (lambda u: lax.scan(lambda u, _: (smoothed(u), u[:2]), u, length=3), True),
    "many steps": (lambda u: lax.fori_loop(0, 9999, lambda _, v: v / 2 + u, u), True),
    "a map": (lambda u: lax.map(lambda row: row * row[0], grid(u)), True),
    "a recurrence": (
        lambda u: lax.scan(lambda c, r: (r, c * r), u[:12], grid(u), reverse=True),
        True,
    ),
    "by rows": (by_rows, True),
    "a while loop": (
        lambda u: lax.while_loop(lambda v: v[0] > 0.1, lambda v: v * u[0] / 9, u),
        False,
    ),
    "branches": (lambda u: lax.cond(u[0] > 9, smoothed, jnp.flip, u), False),
    "rules": (lambda u: jax.checkpoint(jax.nn.softplus)(u) * lax.stop_gradient(u.mean()), True),
    "a reverse rule": (reverse_only, True),
    "a constant": (lambda u: jnp.ones(3), True),
}


def dense_jacobian(f, x):
    mode = jax.jacrev if f is reverse_only else jax.jacfwd
    vector, unravel = ravel_pytree(x)
    return np.asarray(jax.jit(mode(lambda v: ravel_pytree(f(unravel(v)))[0]))(vector))


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.essential("rolls", "scatters", "a recurrence", "BCOO", "solves", "convolution")
def test_it_is_the_dense_jacobian_wherever_it_was_planned(name):
    (f, is_tight), x = FUNCTIONS[name], 1 + random(N, np.float32) / 4
    plan = jaxcg.jacobian(f, 0 * x + 2)
    J, expected = jax.jit(lambda plan, x: plan(f, x))(plan, x), dense_jacobian(f, x)
    np.testing.assert_allclose(J.todense(), expected, atol=1e-5 * max(abs(expected).max(), 1))
    assert J.nnz == np.count_nonzero(expected) if is_tight else J.nnz < expected.size / 8


def test_what_is_off_or_zero_at_the_point_stays_in_the_pattern():
    def f(u, k):
        return jnp.where(u > 0, jnp.roll(u, 1), 0) + jax.nn.relu(u[::-1]) + k * jnp.roll(u, 5)

    x = random(N, np.float32)
    plan = jaxcg.jacobian(functools.partial(f, k=jnp.zeros(N)), -abs(x))
    other = functools.partial(f, k=jnp.ones(N))
    np.testing.assert_allclose(plan(other, x).todense(), dense_jacobian(other, x))


@pytest.mark.essential
def test_trees_derivatives_and_storage():
    def f(fields, k):
        return {"T": k * jnp.diff(fields["T"] ** 3, axis=0), "c": fields["c"] * fields["T"][0, 0]}

    x, v = {"T": random((9, 5), np.float32), "c": np.ones(7, "f")}, random(52, np.float32)
    plan = jaxcg.jacobian(functools.partial(f, k=1.0), x)
    saved = jaxcg.storage.from_arrays(None, jaxcg.storage.to_arrays(plan))

    def by_plan(plan, x, k):
        return ((plan(functools.partial(f, k=k), x) @ v) ** 2).sum()

    def by_jax(x, k):
        pushed = jax.jvp(functools.partial(f, k=k), (x,), (ravel_pytree(x)[1](v),))[1]
        return (ravel_pytree(pushed)[0] ** 2).sum()

    expected = ravel_pytree(jax.grad(by_jax, (0, 1))(x, 2.0))[0]
    for each in saved, pickle.loads(pickle.dumps(plan)):
        found = ravel_pytree(jax.jit(jax.grad(by_plan, (1, 2)))(each, x, 2.0))[0]
        assert relative_error(found, expected) < 1e-5
    with pytest.raises(ValueError, match="sizes that this was planned for"):
        plan(jnp.sin, v)


def test_complex_functions_must_be_holomorphic():
    z, A = random(N, np.complex64), jaxcg.sparse(1j * laplacian(N))
    J = jaxcg.jacobian(lambda z: A @ z**2, z)(lambda z: A @ z**2, z)
    np.testing.assert_allclose(J.todense(), A.todense() * 2 * z, 1e-5)
    with pytest.raises(ValueError, match="holomorphic"):
        jaxcg.jacobian(jnp.conj, z)


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda u: u - u.mean(), "`reduce_sum` at .*test_jacobian.py"),
        (lambda u: jnp.fft.ifft(jnp.fft.fft(u)).real, "`fft`"),
        (lambda u: u[jnp.argsort(u)], "`gather` .*may point anywhere"),
        (lambda u: jax.image.resize(u[:2000], (9,), "linear"), "`dot_general` at .*test_jacobian"),
        (lambda u: lax.while_loop(lambda v: v[0] < 9, smoothed, u), "`while`"),
    ],
)
@pytest.mark.essential
def test_a_dense_jacobian_is_refused_by_its_cause(f, words):
    with pytest.raises(ValueError, match=f"dense, because of {words}"):
        jaxcg.jacobian(f, jnp.ones(200_000))


def test_a_given_pattern_is_taken_and_checked():
    A, x = laplacian(N).toarray(), np.ones(N)
    for pattern in laplacian(N), A, jaxcg.sparse(laplacian(N)):
        plan = jaxcg.jacobian(lambda u: A @ u, x, pattern)
        assert plan.colours == 3 and (plan(lambda u: 2 * A @ u, x).todense() == 2 * A).all()
    with pytest.raises(ValueError, match="`pattern` must hold every entry"):
        jaxcg.jacobian(lambda u: A @ u, x, np.tril(A))
    with pytest.raises(ValueError, match="the indices that it was planned with"):
        plan(jnp.flip, x)
    with pytest.raises(ValueError, match="`pattern` must have the Jacobian's shape"):
        jaxcg.jacobian(lambda u: A @ u, x, A[1:])


@pytest.mark.parametrize("seed", range(6))
def test_no_row_holds_a_colour_twice(seed):
    rng = np.random.default_rng(seed)
    shape, density = rng.integers(50, 3000, 2), 10 ** rng.uniform(-3.5, -1.3)
    A = scipy.sparse.random_array(shape, density=density, rng=rng).tolil()
    A[:, seed] = seed % 2  # an unknown that every equation holds
    for matrix in A.tocsr(), poisson(5 + 7 * seed):
        colours = colours_of(Pattern(matrix.shape, matrix.indptr, matrix.indices))
        pairs = matrix.tocoo().row.astype(int) * len(colours) + colours[matrix.indices]
        assert len(np.unique(pairs)) == matrix.nnz
    assert colours.max() < 8
