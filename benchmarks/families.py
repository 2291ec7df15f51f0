"""Block, shifted and recycled CG and log-determinants, on a kernel of scikit-learn's digits."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import matfree.decomp
import matfree.funm
import matfree.stochtrace
import numpy as np
import sklearn.datasets
import sklearn.metrics
from jax import Array, lax
from jax.scipy.sparse.linalg import cg as jax_cg

import jaxcg
from benchmarks import timing

RIDGE, RTOL, KEYS = 0.01, 1e-8, 10
_RANDOM = np.random.default_rng(0)


def squared_distances() -> Array:
    points = sklearn.datasets.load_digits().data / 16
    return jnp.asarray(sklearn.metrics.pairwise_distances(points, metric="sqeuclidean"))


def with_ridge(K: Array) -> Array:
    return K + RIDGE * jnp.eye(len(K))


def compare(work: str, ours: Callable, peer: Callable, *arguments: Array) -> None:
    ours, peer = jax.jit(ours), jax.jit(peer)
    (_, info), first = timing.timed(lambda: ours(*arguments))
    lead_at_first = timing.seconds(lambda: peer(*arguments)) / first
    assert info.converged.all()
    calls = {"ours": lambda: ours(*arguments), "peer": lambda: peer(*arguments)}
    times = timing.race(calls, rounds=1 if "recycl" in work else 3)
    steps = info.iterations[4:] if "recycl" in work else info.iterations
    timing.row(
        work, int(steps.max()), *times.values(), times["peer"] / times["ours"], lead_at_first
    )


def solves(distances: Array) -> None:
    K, n = jnp.exp(-distances / 32), len(distances)
    B = jnp.asarray(_RANDOM.standard_normal((30, n)))
    timing.table(
        "Seconds", "work", "most iterations", "jaxcg", "jax.scipy", "×", "× at a first call"
    )
    compare(
        "one solve",
        lambda A, b: jaxcg.cg(A, b, rtol=RTOL),
        lambda A, b: jax_cg(A, b, tol=RTOL),
        with_ridge(K),
        B[0],
    )
    compare(
        "block of 16, against vmap",
        lambda A, B: jaxcg.block_cg(A, B.T, rtol=RTOL),
        lambda A, B: jax.vmap(lambda b: jax_cg(A, b, tol=RTOL))(B),
        with_ridge(K),
        B[:16],
    )
    compare(
        "32 shifts, against vmap",
        lambda K, b, shifts: jaxcg.shifted_cg(K, b, shifts, rtol=RTOL),
        jax.vmap(lambda K, b, s: jax_cg(lambda v: K @ v + s * v, b, tol=RTOL), (None, None, 0)),
        K,
        B[0],
        jnp.geomspace(0.01, 100, 32),
    )

    def slopes(solve: Callable) -> Callable:
        def loss(shifts: Array, K: Array, B: Array) -> tuple[Array, jaxcg.Info]:
            X, info = solve(K, B[0], shifts)
            return (X * jnp.resize(B, X.shape)).sum(), info

        return jax.grad(loss, has_aux=True)

    def one(K: Array, b: Array, shift: Array) -> tuple[Array, jaxcg.Info]:
        return jaxcg.cg(lambda v: K @ v + shift * v, b, rtol=RTOL)

    compare(
        "their gradient, against vmap of jaxcg.cg",
        slopes(lambda K, b, shifts: jaxcg.shifted_cg(K, b, shifts, rtol=RTOL)),
        slopes(jax.vmap(one, (None, None, 0))),
        jnp.geomspace(0.01, 100, 32),
        K,
        B,
    )

    def recycled(distances: Array, scales: Array, B: Array) -> tuple[Array, jaxcg.Info]:
        def step(basis: Array, given: tuple[Array, Array]) -> tuple[Array, tuple]:
            A = with_ridge(jnp.exp(-distances / (2 * given[0] ** 2)))
            x, info = jaxcg.deflated_cg(A, given[1], basis=basis, rtol=RTOL)
            return info.basis, (x, jaxcg.Info(info.status, info.iterations, info.residual_norm))

        return lax.scan(step, jnp.zeros((n, 32)), (scales, B))[1]

    def afresh(distances: Array, scales: Array, B: Array) -> Array:
        def step(given: tuple[Array, Array]) -> Array:
            A = with_ridge(jnp.exp(-distances / (2 * given[0] ** 2)))
            return jax_cg(A, given[1], tol=RTOL)[0]

        return lax.map(step, (scales, B))

    scales = 4 * 0.99 ** jnp.arange(30)  # shrinking is the harder way to drift
    compare("30 recycled solves, from the fifth", recycled, afresh, distances, scales, B)


def log_determinants(K: Array) -> None:
    n, eigenvalues = len(K), np.linalg.eigvalsh(with_ridge(K))
    exact = np.log(eigenvalues).sum(), (1 / eigenvalues).sum()

    def ours(ridge: Array, K: Array, key: Array, rank: int = 0) -> tuple[Array, Array]:
        M = jaxcg.precond.pivoted_cholesky(K, rank=rank, ridge=ridge) if rank else None
        value, info = jaxcg.logdet(lambda v: K @ v + ridge * v, K[0], key=key, M=M)
        return value, info.standard_error

    def peer(ridge: Array, K: Array, key: Array, depth: int) -> tuple[Array, float]:
        lanczos = matfree.decomp.tridiag_sym(depth, reortho="full")  # or its gradient is NaN
        estimate = matfree.stochtrace.estimator_monte_carlo(
            matfree.funm.monte_carlo_funm_sym_logdet(lanczos),
            matfree.stochtrace.sampler_signs(K[0], num=32),
        )
        return estimate(lambda v, ridge: K @ v + ridge * v, key, ridge), np.nan

    runs = {
        "jaxcg": ours,
        "jaxcg, rank 100": lambda *given: ours(*given, 100),
        **{f"matfree, depth {d}": lambda *given, d=d: peer(*given, d) for d in (30, 60)},
    }
    runs = {name: jax.jit(jax.value_and_grad(run, has_aux=True)) for name, run in runs.items()}
    keys = jax.random.split(jax.random.key(0), KEYS)
    calls = {name: lambda run=run: run(RIDGE, K, keys[0]) for name, run in runs.items()}
    times = timing.race(calls, 3)
    columns = "error, %", "derivative's error, %", "standard error, %", "seconds"
    timing.table(f"log det and its derivative in the ridge, n = {n}", "estimator", *columns)
    for name, run in runs.items():
        values, errors, slopes = np.array([jax.tree.leaves(run(RIDGE, K, k)) for k in keys]).T
        misses = (
            100 * np.sqrt(np.mean((f / e - 1) ** 2))
            for f, e in zip((values, slopes), exact, strict=True)
        )
        timing.row(name, *misses, 100 * errors.mean() / abs(exact[0]), times[name])


if __name__ == "__main__":
    distances = squared_distances()
    solves(distances)
    log_determinants(jnp.exp(-distances / 32))
