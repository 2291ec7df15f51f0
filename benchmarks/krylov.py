"""MINRES, GMRES and BiCGStab against jax.scipy, SciPy and lineax, to a recomputed 1e-8."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import jaxcg
from benchmarks import timing
from tests.problems import convection, poisson

RTOL = 1e-8


def saddle_point(side: int) -> Any:
    """A step of Stokes flow: a diffusing velocity, held free of divergence."""
    identity = scipy.sparse.eye_array(side)
    difference = identity - scipy.sparse.eye_array(side, k=1)
    B = scipy.sparse.hstack(
        [scipy.sparse.kron(identity, difference), scipy.sparse.kron(difference, identity)]
    )
    K = scipy.sparse.block_diag([poisson(side) + scipy.sparse.eye_array(side**2) / 100] * 2)
    return scipy.sparse.block_array([[K, B.T], [B, None]], format="csr")


def problems() -> Iterator[tuple[str, Any, tuple[str, ...]]]:
    yield "steady flow 250²", convection(250, 0.5), ("gmres", "bicgstab")
    step = convection(1000, 0.5) + scipy.sparse.eye_array(10**6) / 20
    yield "time step 1000²", step.tocsr(), ("gmres", "bicgstab")
    yield "saddle point 3 × 150²", saddle_point(150), ("minres",)


def with_scipy(method: str, A: Any, b: np.ndarray, steps: int) -> tuple[Callable[[], Any], list]:
    """Its `minres` has no test on the residual, so it is told how many steps that takes."""
    products: list[None] = []

    def product(v: np.ndarray) -> np.ndarray:
        products.append(None)
        return A @ v

    def solve() -> Any:
        products.clear()
        operator = scipy.sparse.linalg.LinearOperator(A.shape, product, dtype=float)
        limits = {"rtol": 0, "maxiter": steps} if method == "minres" else {"rtol": RTOL}
        return getattr(scipy.sparse.linalg, method)(operator, b, **limits)

    return solve, products


def with_jax(method: str, cap: int | None = None) -> dict[str, Callable[..., Any]]:
    if method == "minres":
        return {}
    ways = [{"solve_method": v} for v in ("batched", "incremental")] if method == "gmres" else [{}]
    solve = getattr(jax.scipy.sparse.linalg, method)
    return {
        f"jax {k}": jax.jit(
            lambda A, b, way=way: solve(lambda v: A @ v, b, tol=RTOL, maxiter=cap, **way)
        )
        for k, way in enumerate(ways)
    }


def best(seconds: dict[str, float], peer: str) -> float:
    return min((value for name, value in seconds.items() if name.startswith(peer)), default=np.inf)


def sparse_solves() -> None:
    columns = "products", "SciPy's", "jaxcg", "SciPy", "jax.scipy", "× the faster", "compile"
    timing.table("Seconds", "matrix", "solver", *columns)
    for name, A, methods in problems():
        b = np.random.default_rng(0).normal(size=A.shape[0])
        op, on_device, peers_matrix = jaxcg.sparse(A), jnp.asarray(b), BCOO.from_scipy_sparse(A)
        for method in methods:
            solve = jax.jit(functools.partial(getattr(jaxcg, method), rtol=RTOL))
            ours, compiling = timing.timed(lambda f=solve, v=(op, on_device): f.lower(*v).compile())
            steps = int(ours(op, on_device)[1].iterations)
            theirs, counted = with_scipy(method, A, b, steps)
            calls = {"jaxcg": functools.partial(ours, op, on_device), "SciPy": theirs}
            for key, peer in with_jax(
                method, 2 * steps // (20 if method == "gmres" else 1)
            ).items():
                compiled = peer.lower(peers_matrix, on_device).compile()
                calls[key] = functools.partial(compiled, peers_matrix, on_device)
            seconds = {}
            for key, call in calls.items():
                (x, _), time = timing.timed(call)
                solved = np.linalg.norm(b - A @ np.asarray(x)) <= 1.05 * RTOL * np.linalg.norm(b)
                seconds[key] = time if solved else np.inf
            if max(seconds.values()) < 5:
                seconds = timing.race(calls, 3)
            products = {"gmres": steps + -(-steps // 20), "bicgstab": 2 * steps + 1}.get(
                method, steps + 1
            )
            times = seconds["jaxcg"], seconds["SciPy"], best(seconds, "jax ")
            timing.row(
                name, method, products, len(counted), *times, min(times[1:]) / times[0], compiling
            )


def multigrid() -> None:
    timing.table(
        "Steady flow with `amg(A, definite=False)`",
        "grid",
        "solver",
        "iterations",
        "set-up",
        "solve",
    )
    for side in (250, 1000):
        A, b = convection(side, 0.5), jnp.asarray(np.random.default_rng(0).normal(size=side**2))
        M, set_up = timing.timed(functools.partial(jaxcg.precond.amg, A, definite=False))
        solve = functools.partial(jaxcg.gmres, jaxcg.sparse(A), b, M=M, rtol=RTOL)
        _, info = solve()
        assert info.converged
        timing.row(f"{side}²", "gmres", int(info.iterations), set_up, timing.seconds(solve))


def with_lineax(method: str) -> Callable[..., Any]:
    # Its test is on each entry, so this `atol` asks for no more than the others do.
    solver = {"gmres": lineax.GMRES, "bicgstab": lineax.BiCGStab}[method](rtol=RTOL, atol=3 * RTOL)
    return lambda A, b: lineax.linear_solve(lineax.MatrixLinearOperator(A), b, solver).value


def dense_solves() -> None:
    timing.table(
        "Dense, ms", "n", "solver", "jaxcg", "jax.scipy", "lineax", "× jax.scipy", "× lineax"
    )
    random = np.random.default_rng(0)
    for n in (64, 512, 2048):
        A = jnp.asarray(random.normal(size=(n, n)) / n**0.5 + 1.3 * np.eye(n))
        b = jnp.asarray(random.normal(size=n))
        for method in ("gmres", "bicgstab"):
            ours = jax.jit(functools.partial(getattr(jaxcg, method), rtol=RTOL))
            solves = {"jaxcg": ours, "lineax": jax.jit(with_lineax(method)), **with_jax(method)}
            assert ours(A, b)[1].converged
            seconds = timing.race({k: functools.partial(f, A, b) for k, f in solves.items()})
            own, *peers = (
                1e3 * v for v in (seconds["jaxcg"], best(seconds, "jax "), seconds["lineax"])
            )
            timing.row(n, method, own, *peers, *(peer / own for peer in peers))


if __name__ == "__main__":
    dense_solves()
    sparse_solves()
    multigrid()
