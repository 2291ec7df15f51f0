"""One training step of a Gaussian process: the likelihood and its gradient, against Cholesky."""

import argparse
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxcg
from benchmarks import timing

DIMENSIONS, RANK, PROBES, ROWS_AT_ONCE = 4, 200, 8, 100


def kernel(scale: Array, left: Array, right: Array) -> Array:
    distances = sum((left[:, None, i] - right[None, :, i]) ** 2 for i in range(DIMENSIONS))
    return jnp.exp(distances * (-0.5 / scale**2))


def kernel_product(scale: Array, X: Array) -> Callable[[Array], Array]:
    """A few rows at a time. The checkpoint keeps the backward pass from storing them."""

    def product(v: Array) -> Array:
        rows = jax.checkpoint(lambda part: kernel(scale, part, X) @ v)
        return lax.map(rows, X.reshape(-1, ROWS_AT_ONCE, DIMENSIONS)).ravel()

    return product


@jax.jit
def iterative(logs: Array, X: Array, y: Array, key: Array) -> tuple[Array, Array, Array]:
    def loss(logs: Array) -> tuple[Array, Array]:
        scale, noise = jnp.exp(logs)
        K, (sketch_key, probe_key) = kernel_product(scale, X), jax.random.split(key)
        M = jaxcg.precond.nystrom(K, y, rank=RANK, ridge=noise, key=sketch_key)

        def A(v: Array) -> Array:
            return K(v) + noise * v

        x, solve = jaxcg.cg(A, y, M=M, rtol=1e-3, on_failure="nan")
        logdet, probes = jaxcg.logdet(A, y, key=probe_key, probes=PROBES, M=M, on_failure="nan")
        return (y @ x + logdet) / 2, jnp.maximum(solve.iterations, probes.iterations)

    (value, iterations), gradient = jax.value_and_grad(loss, has_aux=True)(logs)
    return value, gradient, iterations


@jax.jit
def cholesky(logs: Array, X: Array, y: Array) -> tuple[Array, Array]:
    """With the gradient in closed form, which is quicker and smaller than differentiating it."""

    def matrix(logs: Array) -> Array:
        return kernel(jnp.exp(logs[0]), X, X) + jnp.exp(logs[1]) * jnp.eye(len(X))

    factor = lax.linalg.cholesky(matrix(logs), symmetrize_input=False), True
    x, inverse = (jax.scipy.linalg.cho_solve(factor, b) for b in (y, jnp.eye(len(X))))
    weights = (inverse - jnp.outer(x, x)) / 2
    value = y @ x / 2 + jnp.log(jnp.diagonal(factor[0])).sum()
    return value, jax.grad(lambda logs: (weights * matrix(logs)).sum())(logs)


def measure(n: int) -> None:
    random = np.random.default_rng(0)
    X = jnp.asarray(random.uniform(size=(n, DIMENSIONS)))
    y = jnp.sin(4 * X).sum(axis=1) + 0.3 * random.standard_normal(n)
    given = jnp.log(jnp.array([0.4, 0.2])), X, y
    results, seconds, megabytes = [], [], []
    for step, arguments in ((iterative, (*given, jax.random.key(0))), (cholesky, given)):
        compiled = step.lower(*arguments).compile()
        runs = [
            timing.timed(lambda f=compiled, a=arguments: f(*a)) for _ in range(1 + 2 * (n < 3000))
        ]
        results.append(runs[0][0])
        seconds.append(float(np.median([time for _, time in runs])))
        megabytes.append(compiled.memory_analysis().temp_size_in_bytes / 1e6)
    (_, gradient, iterations), (_, exact) = results
    error = 100 * float(jnp.linalg.norm(gradient - exact) / jnp.linalg.norm(exact))
    timing.row(f"{n:,}", int(iterations), error, *seconds, seconds[1] / seconds[0], *megabytes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[500 * 2**k for k in range(6)])
    columns = "jaxcg, s", "Cholesky, s", "×", "jaxcg, MB", "Cholesky, MB"
    timing.table("A training step", "n", "iterations", "gradient's error, %", *columns)
    for size in parser.parse_args().sizes:
        measure(size)
