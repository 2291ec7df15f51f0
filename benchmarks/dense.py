"""What safety costs: dense, matrix-free and batched solves against jax.scipy and lineax.

Every solver takes the same number of steps, and jaxcg returns its `info` as well.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np

import jaxcg
from benchmarks import timing

_SCALE = 1e4  # lineax takes curvature below an absolute threshold for a breakdown


def ours(A: Any, b: jax.Array, steps: int) -> tuple[jax.Array, Any]:
    return jaxcg.cg(A, b, rtol=0.0, maxiter=steps)


def jax_scipy(A: Any, b: jax.Array, steps: int) -> tuple[jax.Array, Any]:
    return jax.scipy.sparse.linalg.cg(A, b, tol=0.0, maxiter=steps)


def lineax_operator(A: Any, b: jax.Array) -> Any:
    tag = lineax.positive_semidefinite_tag
    if callable(A):
        return lineax.FunctionLinearOperator(A, jax.ShapeDtypeStruct(b.shape, b.dtype), tag)
    return lineax.MatrixLinearOperator(A, tag)


def with_lineax(A: Any, b: jax.Array, steps: int) -> tuple[jax.Array, Any]:
    solver = lineax.CG(rtol=0.0, atol=0.0, max_steps=steps, stabilise_every=None)
    return lineax.linear_solve(lineax_operator(A, b), b, solver, throw=False).value, None


SOLVERS = {"jaxcg": ours, "jax.scipy": jax_scipy, "lineax": with_lineax}


def stencil(shift: jax.Array, u: jax.Array) -> jax.Array:
    edged = jnp.pad(u, 1)
    neighbours = edged[2:, 1:-1] + edged[:-2, 1:-1] + edged[1:-1, 2:] + edged[1:-1, :-2]
    return _SCALE * ((4 + shift) * u - neighbours)


def dense_matrix(rng: np.random.Generator, n: int) -> np.ndarray:
    """Condition number near 1e4, so that no solver finishes early."""
    factor = rng.standard_normal((n, n))
    return _SCALE * (factor @ factor.T / n + 4e-4 * np.eye(n))


Case = tuple[str, Callable[[Any], Any], tuple[np.ndarray, np.ndarray]]


def cases() -> Iterator[Case]:
    """A name, a function from a solver to a solve, and that solve's arguments."""
    rng = np.random.default_rng(0)
    for n, steps in ((32, 32), (512, 100), (4096, 50)):
        arguments = dense_matrix(rng, n), rng.standard_normal(n)
        yield f"dense {n}", functools.partial(functools.partial, steps=steps), arguments
    yield (
        "stencil 256²",
        lambda solver: lambda shift, b: solver(functools.partial(stencil, shift), b, 100),
        (np.array(1e-3), rng.standard_normal((256, 256))),
    )
    batch = np.stack([dense_matrix(rng, 16) for _ in range(1000)])
    yield (
        "vmap, 1,000 of 16",
        lambda solver: jax.vmap(functools.partial(solver, steps=14)),
        (batch, rng.standard_normal((1000, 16))),
    )


def gradient(solve: Callable[..., Any]) -> Callable[..., Any]:
    return jax.grad(lambda A, b: jnp.sum(solve(A, b)[0] ** 2), argnums=(0, 1))


def main() -> None:
    timing.table("Equal steps, µs a call", "work", *SOLVERS, "× jax.scipy", "× lineax")
    for name, bind, host_arguments in cases():
        for dtype, mode in itertools.product(("float64", "float32"), ("forward", "grad")):
            arguments = [jnp.asarray(argument, dtype) for argument in host_arguments]
            solves = {key: bind(solver) for key, solver in SOLVERS.items()}
            calls: dict[str, Callable[[], Any]] = {
                key: functools.partial(jax.jit(gradient(f) if mode == "grad" else f), *arguments)
                for key, f in solves.items()
            }
            own, *peers = timing.race(calls, rounds=5 if name == "dense 4096" else 15).values()
            micros = [seconds * 1e6 for seconds in (own, *peers)]
            timing.row(f"{name}, {dtype}, {mode}", *micros, *(peer / own for peer in peers))


if __name__ == "__main__":
    main()
