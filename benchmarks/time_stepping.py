"""A gradient through 200 implicit heat steps on 128², from a `WarmStart` and from `x0`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import timing


def misfit(log_capacity: jax.Array, monitor: jaxcg.Monitor, warm: Any, rtol: float) -> Any:
    line, capacity = np.linspace(0, 1, len(log_capacity)), jnp.exp(log_capacity)

    def A(u: jax.Array) -> jax.Array:
        p = jnp.pad(u, 1)
        return capacity * u + 10 * (4 * u - p[2:, 1:-1] - p[:-2, 1:-1] - p[1:-1, 2:] - p[1:-1, :-2])

    def step(carry: Any, _: None) -> Any:
        u, warm = carry
        options = {"warm_start": warm, "monitor": monitor, "rtol": rtol}
        u, info = jaxcg.cg(A, capacity * u, u if warm is None else None, **options)
        return (u, info.warm_start), None

    first = jnp.exp(-40 * ((line[:, None] - 0.4) ** 2 + (line - 0.5) ** 2))
    last = jax.lax.scan(step, (first, warm), length=200)[0][0]
    return ((last - np.outer(np.sin(3 * line), np.sin(3 * line)) / 10) ** 2).sum()


def main(side: int = 128) -> None:
    columns = "adjoint steps from `x0`", "with a `WarmStart`", "s", "× from `x0`"
    timing.table("Implicit heat steps", "dtype", "rtol", *columns)
    line = np.linspace(0, 1, side)
    for dtype, rtol in ("float32", 1e-5), ("float64", 1e-6), ("float64", 1e-8):
        jax.config.update("jax_enable_x64", dtype == "float64")
        field = jnp.asarray(np.outer(np.sin(7 * line), np.cos(5 * line)) / 2)
        gradient = functools.partial(jax.jit(jax.grad(misfit, (0, 1))), field, jaxcg.Monitor())
        starts = {"x0": None, "warm": jaxcg.WarmStart(field)}
        calls = {name: functools.partial(gradient, warm, rtol) for name, warm in starts.items()}
        cold, warm = timing.race(calls, 3).values()
        steps = (int(call()[1].iterations) for call in calls.values())
        timing.row(dtype, rtol, *steps, warm, cold / warm)


if __name__ == "__main__":
    main()
