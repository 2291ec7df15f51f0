"""`kernel` against its dense matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tinygp

import jaxcg
from jaxcg import precond
from tests.problems import random, relative_error

X, Y, V = random(74).reshape(37, 2), random(22, seed=1).reshape(11, 2), random(37, seed=2)
RIDGE = np.linspace(0.1, 1, 37)
MEMORIES = pytest.mark.parametrize("memory", [2**20, 30_000 // 3], ids=["stored", "blocks"])


def matern(scales, skew=0.0):
    def function(p, q):
        squares = jnp.sum(((p - q) / scales) ** 2)
        r = jnp.sqrt(3 * jnp.where(squares > 0, squares, 1)) * (squares > 0).astype(squares.dtype)
        return (1 + r) * jnp.exp(-r) + skew * p @ jnp.sin(q)

    return function


def dense(function, left, right):
    return jax.vmap(lambda p: jax.vmap(lambda q: function(p, q))(right))(left)


@MEMORIES
@pytest.mark.essential("blocks")
def test_a_solve_and_its_derivatives_in_everything(memory):
    def own(scales, points, ridge):
        A = jaxcg.kernel(matern(scales), points, ridge, memory=memory)
        return jnp.sin(jaxcg.cg(A, V, rtol=1e-11)[0]).sum()

    def exact(scales, points, ridge):
        return jnp.sin(
            jnp.linalg.solve(dense(matern(scales), points, points) + jnp.diag(ridge), V)
        ).sum()

    given = np.array([0.7, 2.0]), X, RIDGE
    found, expected = (jax.jit(jax.grad(f, (0, 1, 2)))(*given) for f in (own, exact))
    assert max(map(relative_error, found, expected)) < 1e-8


@MEMORIES
def test_second_derivatives_in_a_scan_and_batches(memory):
    def slopes(product):
        def total(scale):
            return jax.lax.scan(lambda v, _: (product(scale, v), None), V, length=2)[0] @ V

        return jax.jit(jax.vmap(jax.hessian(total)))(np.array([0.5, 0.9]))

    found = slopes(lambda s, v: jaxcg.kernel(matern(s), X, s, memory=memory) @ v)
    assert relative_error(found, slopes(lambda s, v: dense(matern(s), X, X) @ v + s * v)) < 1e-10


@MEMORIES
def test_a_function_need_not_be_symmetric_nor_the_matrix_square(memory):
    function = matern(1.0, skew=0.05)
    cross, K = jaxcg.kernel(function, X, others=Y, memory=memory // 4), dense(function, X, Y)
    assert cross.shape == (37, 11) and relative_error(cross @ Y, K @ Y) < 1e-13
    assert relative_error(cross.T @ V, V @ K) < 1e-13
    assert relative_error(jaxcg.lstsq(cross, V, rtol=1e-11)[0], np.linalg.lstsq(K, V)[0]) < 1e-6
    A, K = jaxcg.kernel(function, X, RIDGE, memory=memory), dense(function, X, X) + np.diag(RIDGE)
    slope = jax.grad(lambda b: jaxcg.gmres(A, b, rtol=1e-10)[0] @ V)(V)
    assert relative_error(slope, np.linalg.solve(K.T, V)) < 1e-7


def test_neither_pass_holds_more_than_its_memory():
    points, memory = np.zeros((3000, 2)), 2**22

    def loss(scales, points):
        A = jaxcg.kernel(matern(scales), points, 0.1, memory=memory)
        return jaxcg.cg(A, points[:, 0])[0].sum()

    program = jax.jit(jax.grad(loss, (0, 1))).lower(np.ones(2), points).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1.5 * memory < 3000**2


@pytest.mark.parametrize("name", ["jacobi", "block_jacobi", "pivoted_cholesky"])
def test_preconditioners_read_its_entries(name):
    build, A = getattr(precond, name), jaxcg.kernel(matern(1.0), X, RIDGE, memory=0)
    K = dense(matern(1.0), X, X) + np.diag(RIDGE)
    assert relative_error(build(A) @ V, build(K) @ V) < 1e-8


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@pytest.mark.parametrize("count, memory", [(36, 0), (37, 2**20)])
def test_it_splits_by_rows(kind, count, memory):
    mesh = jax.make_mesh((4,), ("x",), axis_types=(getattr(jax.sharding.AxisType, kind),))
    split, points, y = jax.NamedSharding(mesh, jax.P("x")), X[:count], V[:count]
    M = precond.vecchia(jaxcg.kernel(matern(1.0), points, 0.1), 5, 5)

    def loss(scale, sharding):
        A = jaxcg.kernel(matern(scale), points, 0.1, memory=memory, sharding=sharding)
        density, _ = jaxcg.log_density(A, y, key=jax.random.key(0), probes=2, M=M.update(A))
        return density + jaxcg.cg(A, y, M=M, rtol=1e-9)[0].sum()

    slope = jax.jit(jax.value_and_grad(loss), static_argnums=1)
    expected = slope(0.8, None)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(slope(0.8, split), expected, rtol=1e-7)
    if count % 4 == 0:
        image = jaxcg.kernel(matern(1.0), jax.device_put(points, split)) @ y
        assert image.sharding.is_equivalent_to(split, 1)
        assert relative_error(image, dense(matern(1.0), points, points) @ y) < 1e-12


@pytest.mark.defaults
def test_a_kernel_of_tinygp_gives_its_likelihood():
    points, y = jnp.asarray(random(600).reshape(300, 2)), jnp.asarray(random(300, seed=1))

    def covariance(logs):
        inner = tinygp.kernels.Matern52(distance=tinygp.kernels.L2Distance())
        return jnp.exp(logs[0]) * tinygp.transforms.Linear(jnp.exp(logs[1:]), inner)

    logs = jnp.array([0.5, 0.0, 1.0])
    M = precond.auto(jaxcg.kernel(covariance(logs).evaluate, points, 0.3), updatable=True)

    def own(logs):
        A = jaxcg.kernel(covariance(logs).evaluate, points, 0.3)
        return jaxcg.log_density(A, y, key=jax.random.key(0), probes=128, M=M.update(A))[0]

    def exact(logs):
        return tinygp.GaussianProcess(covariance(logs), points, diag=0.3).log_probability(y)

    found, expected = (jax.jit(jax.value_and_grad(f))(logs) for f in (own, exact))
    assert "vecchia" in repr(M) and abs(found[0] - expected[0]) < 0.2
    assert relative_error(found[1], expected[1]) < 0.1


def test_points_may_be_a_tree_with_integers():
    points = {"t": X[:, 0], "task": np.arange(37) % 2}
    links = jnp.array([[1.0, 0.5], [0.5, 2.0]])

    def function(p, q):
        return links[p["task"], q["task"]] * jnp.exp(-abs(p["t"] - q["t"]))

    A = jaxcg.kernel(function, points, 0.1)
    K = dense(function, points, points) + 0.1 * np.eye(37)
    x, _ = jaxcg.cg(A, V, M=precond.vecchia(A, 10, 3), rtol=1e-9)
    assert relative_error(x, np.linalg.solve(K, V)) < 1e-7


def test_sums_over_a_point_are_unrolled():
    A = jaxcg.kernel(lambda p, q: jnp.exp(-jnp.linalg.norm(p - q)) + p @ q, X)
    assert not any(word in str(A._function.program.jaxpr) for word in ("reduce_sum", "dot_general"))
    expected = np.exp(-np.linalg.norm(X[:, None] - X[None], axis=2)) + X @ X.T
    assert relative_error(A @ V, expected @ V) < 1e-13


@pytest.mark.parametrize(
    "arguments, options, words",
    [
        ((lambda p, q: p * q, X), {}, "one number"),
        ((matern(1.0), X, np.ones(3)), {}, "`ridge`"),
        ((matern(1.0), X, 0.1), {"others": Y}, "cross-covariance"),
        ((matern(1.0), X[:0]), {}, "`points`"),
        ((matern(1.0), X), {"memory": -1}, "`memory`"),
    ],
)
def test_misuse_is_named(arguments, options, words):
    with pytest.raises(ValueError, match=words):
        jaxcg.kernel(*arguments, **options)


def test_one_point_is_not_read_as_several():
    points = random((5, 2))
    with pytest.raises(ValueError, match=r"`others`.*p\[None\]"):
        jaxcg.kernel(lambda p, q: ((p - q) ** 2).sum(), points, others=points[0])
