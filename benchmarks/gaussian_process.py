"""A Gaussian process against Cholesky: a training step."""

import argparse
import functools
import resource
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxcg
from benchmarks import timing

DIMENSIONS = 4
Profile = Callable[[Array, Array], Array]  # of the squared distance and the length scale


def smooth(squares: Array, scale: Array) -> Array:
    return jnp.exp(squares * (-0.5 / scale**2))


def rough(squares: Array, scale: Array) -> Array:
    """Matérn 3/2."""
    scaled = jnp.sqrt(3 * squares) / scale
    return (1 + scaled) * jnp.exp(-scaled)


KERNELS = {"smooth": (smooth, 0.4, 0.2), "rough": (rough, 0.2, 1e-2)}  # length scale and noise


def covariance(profile: Profile, logs: Array, X: Array) -> Any:
    scale, noise = jnp.exp(logs)
    return jaxcg.kernel(lambda p, q: profile(jnp.sum((p - q) ** 2), scale), X, noise)


def dense(profile: Profile, logs: Array, X: Array, others: Array) -> Array:
    squares = sum((X[:, None, i] - others[None, :, i]) ** 2 for i in range(DIMENSIONS))
    return profile(squares, jnp.exp(logs[0]))


def iterative(profile: Profile, logs: Array, X: Array, y: Array, M: Any, key: Array) -> Any:
    def loss(logs: Array) -> tuple[Array, Any]:
        A = covariance(profile, logs, X)
        return jaxcg.log_density(A, y, key=key, M=M.update(A))

    return jax.grad(loss, has_aux=True)(logs)


def cholesky(profile: Profile, logs: Array, X: Array, y: Array) -> Array:
    """With the gradient in closed form, which is quicker and smaller than differentiating it."""

    def matrix(logs: Array) -> Array:
        return dense(profile, logs, X, X) + jnp.exp(logs[1]) * jnp.eye(len(X))

    factor = lax.linalg.cholesky(matrix(logs), symmetrize_input=False)
    x, inverse = (jax.scipy.linalg.cho_solve((factor, True), b) for b in (y, jnp.eye(len(X))))
    weights = (jnp.outer(x, x) - inverse) / 2
    return jax.grad(lambda logs: (weights * matrix(logs)).sum())(logs)


def _compiled(function: Any, profile: Profile, *given: Any) -> tuple[Any, float, float]:
    """The call, the seconds to compile it, and the megabytes of its scratch memory."""
    jitted = jax.jit(functools.partial(function, profile))
    program, seconds = timing.timed(lambda: jitted.lower(*given).compile())
    megabytes = program.memory_analysis().temp_size_in_bytes / 1e6
    return functools.partial(program, *given), seconds, megabytes


def _in_turns(calls: list[Any], rounds: int) -> tuple[list[Any], np.ndarray]:
    runs = [[timing.timed(call) for call in calls] for _ in range(rounds)]
    return [result for result, _ in runs[0]], np.median([[t for _, t in run] for run in runs], 0)


def _problem(name: str, n: int, dtype: str) -> tuple[Any, ...]:
    """The profile, the parameters and data, and M with the seconds that it took."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    random, (profile, *sizes) = np.random.default_rng(0), KERNELS[name]
    X = jnp.asarray(random.uniform(size=(n, DIMENSIONS)), dtype)
    y = jnp.sin(4 * X).sum(axis=1) + 0.3 * jnp.asarray(random.standard_normal(n), dtype)
    logs = jnp.log(jnp.array(sizes, dtype))
    built = timing.timed(lambda: jaxcg.precond.vecchia(covariance(profile, logs, X)))
    return profile, (logs, X, y), *built


def measure(name: str, n: int, dtype: str) -> None:
    profile, given, M, set_up = _problem(name, n, dtype)
    own = _compiled(iterative, profile, *given, M, jax.random.key(0))
    peer = _compiled(cholesky, profile, *given)
    ((gradient, info), exact), seconds = _in_turns([own[0], peer[0]], 1 + 2 * (n < 8000))
    error = 100 * float(jnp.linalg.norm(gradient - exact) / jnp.linalg.norm(exact))
    first = (peer[1] + seconds[1]) / (set_up + own[1] + seconds[0])
    timing.row(
        *(name, dtype, f"{n:,}", int(info.iterations), error, *seconds, seconds[1] / seconds[0]),
        *(first, own[2], peer[2]),
    )


def large(n: int) -> None:
    profile, given, M, set_up = _problem("rough", n, "float32")
    call, _, megabytes = _compiled(iterative, profile, *given, M, jax.random.key(0))
    (_, info), seconds = timing.timed(call)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"{n:,} points in float32: {info.message} Set-up {set_up:.1f} s, step {seconds:.0f} s,")
    print(f"{megabytes:.0f} MB of scratch memory, and {peak:.0f} MB for the whole process.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[1000, 4000])
    parser.add_argument("--large", type=int, help="take one step on so many points, in float32")
    options = parser.parse_args()
    if options.large:
        return large(options.large)
    timing.table(
        "A training step",
        *("kernel", "dtype", "n", "iterations", "gradient's error, %", "jaxcg, s", "Cholesky, s"),
        *("×", "× at a first call", "jaxcg, MB", "Cholesky, MB"),
    )
    for size in options.sizes:
        for name, dtype in ("smooth", "float64"), ("rough", "float64"), ("rough", "float32"):
            measure(name, size, dtype)


if __name__ == "__main__":
    main()
