"""A Gaussian process's predictions at 2,000 points in float32, against Cholesky's.

Both sides start from the points, so jaxcg's time includes its kernel and `vecchia`. The errors are
against Cholesky in float64.
"""

import argparse
import functools
import resource
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

import jaxcg
from benchmarks import timing
from benchmarks.gaussian_process import rough, smooth

_PREDICTED, _SAMPLES, _ROUNDS, _JITTER = 2000, 32, 3, 1e-4
KERNELS = {  # the profile, the dimensions, the length scale and the noise
    "Matérn 3/2, 2-D": (rough, 2, 0.2, 1e-2),
    "Matérn 3/2, 4-D": (rough, 4, 0.2, 1e-2),
    "Matérn 3/2, 10-D": (rough, 10, 1.0, 1e-2),
    "squared exponential, 4-D": (smooth, 4, 0.4, 0.2),
    "the same, noise 1e-3": (smooth, 4, 0.4, 1e-3),
}


def _data(name: str, n: int) -> tuple[Any, ...]:
    (_, dimensions, _, noise), random = KERNELS[name], np.random.default_rng(0)
    X, new = (random.uniform(size=(k, dimensions)).astype("f") for k in (n, _PREDICTED))
    y = np.sin(4 * X).sum(axis=1) + noise**0.5 * random.standard_normal(n, np.float32)
    return tuple(map(jnp.asarray, (X, y, new)))


def _dense(name: str, left: Array, right: Array) -> Array:
    profile, dimensions, scale, _ = KERNELS[name]
    squares: Any = sum((left[:, None, i] - right[None, :, i]) ** 2 for i in range(dimensions))
    return profile(squares, scale)  # type: ignore[arg-type]


@functools.partial(jax.jit, static_argnums=0)
def _factor(name: str, X: Array) -> Array:
    matrix = _dense(name, X, X) + KERNELS[name][3] * jnp.eye(len(X))
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@functools.partial(jax.jit, static_argnums=(0, 5))
def _by_factor(name: str, factor: Array, X: Array, y: Array, new: Array, samples: bool) -> Any:
    solved = solve_triangular(factor, jnp.c_[_dense(name, X, new), y], lower=True)
    cross, mean = solved[:, :-1], solved[:, -1] @ solved[:, :-1]
    if not samples:
        return mean, 1 - (cross**2).sum(axis=0)
    root = jnp.linalg.cholesky(
        _dense(name, new, new) - cross.T @ cross + _JITTER * jnp.eye(len(new))
    )
    return mean + jax.random.normal(jax.random.key(0), (_SAMPLES, len(new))) @ root.T


def _model(name: str, X: Array, y: Array) -> tuple[Any, Any]:
    profile, _, scale, noise = KERNELS[name]
    A = jaxcg.kernel(lambda p, q: profile(jnp.sum((p - q) ** 2), scale), X, noise)  # type: ignore[arg-type]
    return jaxcg.posterior(A, y)


def _exact(name: str, *data: Array) -> tuple[np.ndarray, np.ndarray]:
    (profile, _, scale, noise), (X, y, new) = KERNELS[name], (np.asarray(v, float) for v in data)
    with jax.enable_x64():
        K, cross = (np.array(profile(cdist(X, v, "sqeuclidean"), scale)) for v in (X, new))  # type: ignore[arg-type]
    K[np.diag_indices(len(K))] += noise
    factor = scipy.linalg.cholesky(K.T, lower=True, overwrite_a=True, check_finite=False)
    solved = scipy.linalg.solve_triangular(factor, np.c_[cross, y], lower=True, check_finite=False)
    return solved[:, -1] @ solved[:, :-1], np.sqrt(1 - (solved[:, :-1] ** 2).sum(axis=0))


def measure(name: str, n: int) -> None:
    X, y, new = data = _data(name, n)
    (model, info), factor = _model(name, X, y), _factor(name, X)
    calls = {
        "model": lambda: _model(name, X, y),
        "factor": lambda: _factor(name, X),
        "means": lambda: model.mean(new),
        "variances": lambda: model.variance(new),
        "peer's both": lambda: _by_factor(name, factor, *data, False),
        "samples": lambda: model.sample(new, key=jax.random.key(0), count=_SAMPLES),
        "peer's samples": lambda: _by_factor(name, factor, *data, True),
    }
    found = {k: jax.block_until_ready(call()) for k, call in calls.items() if k != "factor"}
    rounds = [[timing.seconds(call) for call in calls.values()] for _ in range(_ROUNDS)]
    built, factored, means, variances, peer_both, samples, peer_samples = np.median(rounds, axis=0)
    whole = built + means + variances
    mean, deviation = _exact(name, *data)
    errors = [
        f"{abs((m - mean) / deviation).max():.2g}, {100 * abs(v**0.5 / deviation - 1).max():.2g}"
        for m, v in ((found["means"], found["variances"]), found["peer's both"])
    ]
    timing.row(
        *(name, f"{info.rank}, {info.neighbours}", whole),
        *((factored + peer_both) / whole, peer_both / variances),
        *((factored + peer_samples) / (built + samples), *errors, bool(info.usable)),
    )


def large(n: int) -> None:
    X, y, new = _data(name := "Matérn 3/2, 4-D", n)
    (model, info), built = timing.timed(lambda: _model(name, X, y))
    _, predicted = timing.timed(lambda: (model.mean(new), model.variance(new)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"{info.message} Rank {info.rank}, {info.neighbours} neighbours.")
    print(f"The model {built:.0f} s, predictions {predicted:.1f} s, the process {peak:.0f} MB.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", nargs="?", type=int, default=12_000)
    parser.add_argument("--large", action="store_true", help="predict once, without the peer")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", False)
    if options.large:
        return large(options.size)
    timing.table(
        "Predictions",
        *("kernel", "rank, neighbours", "model, means and variances, s", "×", "× variances alone"),
        *("× model and 32 samples", "errors: means in deviations, deviations in %", "Cholesky's"),
        "usable",
    )
    for name in KERNELS:
        measure(name, options.size)


if __name__ == "__main__":
    main()
