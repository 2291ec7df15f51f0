"""The main comparisons with jax.scipy, on whatever device JAX finds, and the best `check_every`.

It runs in float32, and needs only jaxcg. With PyAMG it times multigrid too.
"""

import argparse
import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.scipy.sparse import linalg

import jaxcg
from benchmarks import timing

_RTOL, _CHECKS = 1e-4, (1, 2, 4, 8, 16, 32)
_RANDOM = np.random.default_rng(0)


def grid(side: int, speed: float = 0.0) -> Any:
    """Diffusion with a little decay, and a flow."""
    line = scipy.sparse.diags_array(
        [-1 - speed, 2.001 + speed, -1], offsets=[-1, 0, 1], shape=(side, side)
    )
    return scipy.sparse.kronsum(line, line, format="csr").astype(np.float32)


def normal(*shape: int) -> jax.Array:
    return jnp.asarray(_RANDOM.normal(size=shape), np.float32)


def compare(work: str, ours: tuple[Any, ...], peer: tuple[Any, ...]) -> None:
    """Each is a function and its arguments."""
    calls = {
        name: functools.partial(jax.jit(f), *given)
        for name, (f, *given) in zip("ab", (ours, peer), strict=True)
    }
    first = [timing.seconds(call) for call in calls.values()]
    own, theirs = timing.race(calls, 3).values()
    difference = jnp.linalg.norm(calls["a"]() - calls["b"]()) / jnp.linalg.norm(calls["b"]())
    timing.row(work, 1e3 * own, 1e3 * theirs, theirs / own, first[1] / first[0], float(difference))


def solver(module: Any, name: str) -> Callable[..., jax.Array]:
    return lambda A, b, **options: getattr(module, name)(A, b, tol=_RTOL, **options)[0]


def comparisons(side: int) -> None:
    timing.table("ms", "work", "jaxcg", "jax.scipy", "×", "× at a first call", "difference")
    ours, peer = solver(jaxcg, "cg"), solver(linalg, "cg")
    for batch, n in ((), 4 * side), ((1000,), 16):
        F = np.asarray(normal(*batch, n, n))
        given = (
            jnp.asarray(F @ F.mT / n + np.float32(0.05) * np.eye(n, dtype="f4")),
            normal(*batch, n),
        )
        both = map(jax.vmap, (ours, peer)) if batch else (ours, peer)
        compare(f"dense {n}" + ", 1,000 times" * len(batch), *((f, *given) for f in both))
    b = normal(side**2)
    for name, speed in ("cg", 0.0), ("gmres", 0.5), ("bicgstab", 0.5):
        A = grid(side, speed)
        peers = solver(linalg, name), BCOO.from_scipy_sparse(A), b
        compare(f"{name}, grid {side}²", (solver(jaxcg, name), jaxcg.sparse(A), b), peers)
    if importlib.util.find_spec("pyamg"):
        training_step(grid(side), b)


def training_step(matrix: Any, b: jax.Array) -> None:
    def ours(values: jax.Array, A: Any, M: Any, b: jax.Array) -> jax.Array:
        A = A.with_values(values)
        return (solver(jaxcg, "cg")(A, b, M=M.update(A)) ** 2).sum()

    def peer(values: jax.Array, A: BCOO, b: jax.Array) -> jax.Array:
        return (solver(linalg, "cg")(BCOO((values, A.indices), shape=A.shape), b) ** 2).sum()

    A, values = jaxcg.sparse(matrix), jnp.asarray(matrix.data)
    compare(
        "a gradient, with multigrid",
        (jax.grad(ours), values, A, jaxcg.precond.amg(A, updatable=True), b),
        (jax.grad(peer), values, BCOO.from_scipy_sparse(matrix), b),
    )


def checks(sides: list[int]) -> None:
    timing.table("`cg` on a grid by `check_every`, µs a step", "grid", *map(str, _CHECKS), "best")
    for side in sides:
        solve = functools.partial(jaxcg.cg, jaxcg.sparse(grid(side)), normal(side**2), rtol=_RTOL)
        seconds = timing.race({str(k): functools.partial(solve, check_every=k) for k in _CHECKS}, 3)
        steps = int(solve()[1].iterations)
        timing.row(
            f"{side}²", *(1e6 * v / steps for v in seconds.values()), min(seconds, key=seconds.get)
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=512, help="of the grids (default: 512)")
    side = parser.parse_args().side
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_default_matmul_precision", "highest")
    print(jax.devices()[0].device_kind)
    comparisons(side)
    checks([max(side // 8, 2), side])
