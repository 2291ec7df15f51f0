"""One training step of a Gaussian process: the likelihood and its gradient, against Cholesky."""

import argparse
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxcg
from benchmarks import timing

DIMENSIONS, RANK, PROBES, ROWS_AT_ONCE = 4, 200, 8, 100


def smooth(scale: Array, left: Array, right: Array) -> Array:
    distances = sum((left[:, None, i] - right[None, :, i]) ** 2 for i in range(DIMENSIONS))
    return jnp.exp(distances * (-0.5 / scale**2))


def rough(scale: Array, left: Array, right: Array) -> Array:
    """Matérn 3/2."""
    distances = sum((left[:, None, i] - right[None, :, i]) ** 2 for i in range(DIMENSIONS))
    scaled = jnp.sqrt(3 * distances) / scale
    return (1 + scaled) * jnp.exp(-scaled)


Kernel = Callable[[Array, Array, Array], Array]
KERNELS = {"smooth": (smooth, 0.4, 0.2), "rough": (rough, 0.2, 1e-2)}  # length scale and noise


def kernel_product(kernel: Kernel, scale: Array, X: Array) -> Callable[[Array], Array]:
    """A few rows at a time. The checkpoint keeps the backward pass from storing them."""

    def product(v: Array) -> Array:
        rows = jax.checkpoint(lambda part: kernel(scale, part, X) @ v)
        return lax.map(rows, X.reshape(-1, ROWS_AT_ONCE, DIMENSIONS)).ravel()

    return product


@functools.partial(jax.jit, static_argnums=0)
def iterative(
    kernel: Kernel, logs: Array, X: Array, y: Array, key: Array
) -> tuple[Array, Array, Array]:
    def loss(logs: Array) -> tuple[Array, Array]:
        scale, noise = jnp.exp(logs)
        K, (sketch_key, probe_key) = kernel_product(kernel, scale, X), jax.random.split(key)
        M = jaxcg.precond.nystrom(K, y, rank=RANK, ridge=noise, key=sketch_key)

        def A(v: Array) -> Array:
            return K(v) + noise * v

        x, solve = jaxcg.cg(A, y, M=M, rtol=1e-3, on_failure="nan")
        logdet, probes = jaxcg.logdet(A, y, key=probe_key, probes=PROBES, M=M, on_failure="nan")
        return (y @ x + logdet) / 2, jnp.maximum(solve.iterations, probes.iterations)

    (value, iterations), gradient = jax.value_and_grad(loss, has_aux=True)(logs)
    return value, gradient, iterations


@functools.partial(jax.jit, static_argnums=0)
def cholesky(kernel: Kernel, logs: Array, X: Array, y: Array) -> tuple[Array, Array]:
    """With the gradient in closed form, which is quicker and smaller than differentiating it."""

    def matrix(logs: Array) -> Array:
        return kernel(jnp.exp(logs[0]), X, X) + jnp.exp(logs[1]) * jnp.eye(len(X))

    factor = lax.linalg.cholesky(matrix(logs), symmetrize_input=False), True
    x, inverse = (jax.scipy.linalg.cho_solve(factor, b) for b in (y, jnp.eye(len(X))))
    weights = (inverse - jnp.outer(x, x)) / 2
    value = y @ x / 2 + jnp.log(jnp.diagonal(factor[0])).sum()
    return value, jax.grad(lambda logs: (weights * matrix(logs)).sum())(logs)


def measure(name: str, n: int) -> None:
    random, (kernel, *sizes) = np.random.default_rng(0), KERNELS[name]
    X = jnp.asarray(random.uniform(size=(n, DIMENSIONS)))
    y = jnp.sin(4 * X).sum(axis=1) + 0.3 * random.standard_normal(n)
    given = jnp.log(jnp.array(sizes)), X, y
    results, seconds, firsts, megabytes = [], [], [], []
    for step, arguments in ((iterative, (*given, jax.random.key(0))), (cholesky, given)):
        compiled, compiling = timing.timed(
            lambda f=step, a=arguments: f.lower(kernel, *a).compile()
        )
        runs = [
            timing.timed(lambda f=compiled, a=arguments: f(*a)) for _ in range(1 + 2 * (n < 3000))
        ]
        results.append(runs[0][0])
        seconds.append(float(np.median([time for _, time in runs])))
        firsts.append(compiling + runs[0][1])
        megabytes.append(compiled.memory_analysis().temp_size_in_bytes / 1e6)
    (_, gradient, iterations), (_, exact) = results
    error = 100 * float(jnp.linalg.norm(gradient - exact) / jnp.linalg.norm(exact))
    ratios = seconds[1] / seconds[0], firsts[1] / firsts[0]
    timing.row(name, f"{n:,}", int(iterations), error, *seconds, *ratios, *megabytes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[1000, 2000, 4000])
    columns = "jaxcg, s", "Cholesky, s", "×", "× at a first call", "jaxcg, MB", "Cholesky, MB"
    timing.table("A training step", "kernel", "n", "iterations", "gradient's error, %", *columns)
    for name in KERNELS:
        for size in parser.parse_args().sizes:
            measure(name, size)
