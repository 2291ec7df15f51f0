"""`least_squares` against SciPy's and optimistix's Levenberg–Marquardt."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
import scipy.sparse

import jaxcg
from benchmarks import cutest, timing

_TIGHT = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)


def with_optimistix(residual: Any, x0: jax.Array, tolerance: float) -> tuple[jax.Array, jax.Array]:
    solver = optimistix.LevenbergMarquardt(tolerance, tolerance)
    found = optimistix.least_squares(
        lambda x, _: residual(x), solver, x0, max_steps=2000, throw=False
    )
    return found.value, found.result == optimistix.RESULTS.successful


def collection(problems: dict[str, Any]) -> None:
    timing.table("Sums of squares", "problem", "n", "SciPy's tightest", "jaxcg", "optimistix")
    solved = np.zeros(2, int)
    for name in problems["RESIDUALS"]:
        residual, x0 = problems["load_residuals"](name)
        value, jacobian = jax.jit(residual), jax.jit(jax.jacfwd(residual))
        best = (
            2
            * scipy.optimize.least_squares(
                value, np.array(x0), jacobian, max_nfev=5000, **_TIGHT
            ).cost
        )
        x, info = jaxcg.least_squares(residual, x0)
        ends = (x, info.converged), with_optimistix(residual, x0, 1e-10)
        sums = [float((value(x) ** 2).sum()) for x, _ in ends]
        solved += [
            bool(end[1]) and v <= best * (1 + 1e-6) + 1e-20
            for end, v in zip(ends, sums, strict=True)
        ]
        timing.row(name, x0.size, *(f"{v:.8g}" for v in (best, *sums)))
        jax.clear_caches()
    timing.row("converged, within 1e-6", "", "", *solved)


def many_small_fits(count: int = 10_000) -> None:
    random, t = np.random.default_rng(0), np.linspace(0, 4, 50)
    a, k, c = random.uniform(0.5, 2, (3, count, 1))
    data = a * np.exp(-k * t) + c + 0.02 * random.normal(size=(count, len(t)))

    def misfit(x: jax.Array, y: jax.Array) -> jax.Array:
        return x[0] * jnp.exp(-x[1] * t.astype(x.dtype)) + x[2] - y

    def ours(y: jax.Array, **options: Any) -> jax.Array:
        return jaxcg.least_squares(misfit, jnp.ones(3, y.dtype), (y,), **options)[0]

    def peer(y: jax.Array, tolerance: float) -> jax.Array:
        return with_optimistix(functools.partial(misfit, y=y), jnp.ones(3, y.dtype), tolerance)[0]

    exact = np.asarray(jax.vmap(functools.partial(ours, ftol=0, xtol=1e-14))(data))
    timing.table(
        f"{count:,} fits of 3 unknowns to 50 points", "dtype", "solver", "largest error", "seconds"
    )
    for dtype, tolerance in (("float64", 1e-8), ("float32", 1e-4)):
        jax.config.update("jax_enable_x64", dtype == "float64")
        solves = {"jaxcg": ours, "optimistix": functools.partial(peer, tolerance=tolerance)}
        calls = {
            k: functools.partial(jax.jit(jax.vmap(f)), jnp.asarray(data, dtype))
            for k, f in solves.items()
        }
        for name, seconds in timing.race(calls, 1).items():
            timing.row(dtype, name, float(abs(np.asarray(calls[name]()) - exact).max()), seconds)
    jax.config.update("jax_enable_x64", True)


def a_large_fit(side: int = 316) -> None:
    """An image, from its blurred and saturated copy, with a penalty on its roughness."""
    n, line = (
        side**2,
        scipy.sparse.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(side, side)),
    )
    step = scipy.sparse.eye_array(side - 1, side, k=1) - scipy.sparse.eye_array(side - 1, side)
    blur, identity = scipy.sparse.kron(line, line, format="csr"), scipy.sparse.eye_array(side)
    rough = 0.05 * scipy.sparse.vstack(
        [scipy.sparse.kron(step, identity), scipy.sparse.kron(identity, step)], "csr"
    )
    random = np.random.default_rng(0)
    y = np.tanh(blur @ random.normal(size=n)) + 0.01 * random.normal(size=n)

    def residual(x: jax.Array, blur: Any, y: jax.Array) -> Any:
        image = x.reshape(side, side)
        return (
            jnp.tanh(blur @ x) - y,
            0.05 * jnp.diff(image, axis=0),
            0.05 * jnp.diff(image, axis=1),
        )

    def theirs() -> float:
        def jacobian(x: np.ndarray) -> Any:
            slopes = scipy.sparse.diags_array(1 - np.tanh(blur @ x) ** 2)
            return scipy.sparse.vstack([slopes @ blur, rough], "csr")

        def misfit(x: np.ndarray) -> np.ndarray:
            return np.r_[np.tanh(blur @ x) - y, rough @ x]

        return scipy.optimize.least_squares(misfit, np.zeros(n), jacobian, tr_solver="lsmr").cost

    given = jnp.zeros(n), (jaxcg.sparse(blur), jnp.asarray(y))
    timing.table(f"A fit of {n:,} unknowns", "solver", "cost", "seconds", "vectors")
    solve = jax.jit(functools.partial(jaxcg.least_squares, residual)).lower(*given).compile()
    calls = {"SciPy": theirs, "jaxcg": lambda: solve(*given)[1].value}
    vectors = {"SciPy": "", "jaxcg": solve.memory_analysis().temp_size_in_bytes / (8 * n) + 1}
    for name, seconds in timing.race(calls, 3).items():
        timing.row(name, f"{float(calls[name]()):.10g}", seconds, vectors[name])


if __name__ == "__main__":
    path = cutest.parser(__doc__).parse_args().problems
    warnings.simplefilter("ignore")
    a_large_fit()
    many_small_fits()
    collection(cutest.collection(path))
