"""What `verify="none"` costs beside jax.scipy and a plain `scan`, in float32.

A solve's row is timed for `x` alone, which is all that jax.scipy gives, and with `info`. The last
table sets `verify="thorough"` beside the default.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxcg
from benchmarks import timing
from benchmarks.dense import dense_matrix, stencil

Solver = Callable[..., Any]
_LAYERS, _WIDTH, _UNROLLED = 12, 32, 10


def _solvers(name: str, **limits: Any) -> dict[str, Solver]:
    ours = functools.partial(getattr(jaxcg, name), **limits)
    return {
        "jax.scipy": lambda A, b: getattr(jax.scipy.sparse.linalg, name)(A, b, **limits)[0],
        "none": lambda A, b: ours(A, b, verify="none")[0],
        "none, with info": lambda A, b: ours(A, b, verify="none"),
        "estimate": lambda A, b: ours(A, b)[0],
    }


def _gauss_newton_step(solver: Solver, weights: Any, inputs: jax.Array) -> Any:
    def network(weights: Any) -> jax.Array:
        return functools.reduce(lambda h, layer: jnp.tanh(h @ layer[0] + layer[1]), weights, inputs)

    outputs, push = jax.linearize(network, weights)
    pull = jax.linear_transpose(push, weights)

    def product(v: Any) -> Any:
        return jax.tree.map(lambda a, b: a + 0.1 * b, pull(push(v))[0], v)

    return solver(product, pull(outputs)[0])


def _first_calls(rng: np.random.Generator) -> Iterator[tuple[str, dict[str, Solver], Any]]:
    for name, n in ("cg", 32), ("cg", 512), ("cg", 4096), ("gmres", 512), ("bicgstab", 512):
        yield f"`{name}`, dense {n}", _solvers(name), (dense_matrix(rng, n), np.ones(n))
    layers = [(rng.normal(size=(_WIDTH,) * 2) / 6, np.zeros(_WIDTH)) for _ in range(_LAYERS)]
    steps = {k: functools.partial(_gauss_newton_step, v) for k, v in _solvers("cg").items()}
    yield "`cg`, a network's 24 leaves", steps, (layers, rng.normal(size=(64, _WIDTH)))


def _compiled_calls(rng: np.random.Generator) -> Iterator[tuple[str, dict[str, Solver], Any]]:
    yield "dense 32", _solvers("cg", tol=0.0, maxiter=32), (dense_matrix(rng, 32), np.ones(32))
    batched = {k: jax.vmap(v) for k, v in _solvers("cg", tol=0.0, maxiter=14).items()}
    batch = np.stack([dense_matrix(rng, 16) for _ in range(1000)])
    yield "`vmap`, 1,000 of 16", batched, (batch, rng.normal(size=(1000, 16)))


def _by_scan(A: Callable[[jax.Array], jax.Array], b: jax.Array) -> jax.Array:
    def step(carry: Any, _: None) -> Any:
        x, r, p, rr = carry
        Ap = A(p)
        alpha = rr / jnp.vdot(p, Ap)
        r = r - alpha * Ap
        new_rr = jnp.vdot(r, r)
        return (x + alpha * p, r, r + new_rr / rr * p, new_rr), None

    return lax.scan(step, (0 * b, b, b, jnp.vdot(b, b)), length=_UNROLLED)[0][0]


def _unrolled_calls(rng: np.random.Generator) -> Iterator[tuple[str, dict[str, Solver], Any]]:
    def ours(verify: str, A: Any, b: jax.Array) -> Any:
        return jaxcg.cg(A, b, maxiter=_UNROLLED, derivative="unrolled", verify=verify)

    def undersampled(ridge: jax.Array, u: jax.Array) -> jax.Array:
        return jnp.fft.ifft2(mask * jnp.fft.fft2(u)).real + ridge * u

    def gradient(product: Any, solver: Solver) -> Solver:
        def loss(parameter: jax.Array, b: jax.Array) -> Any:
            x, info = solver(functools.partial(product, parameter), b)
            return jnp.sum(x**2), info

        return jax.grad(loss, (0, 1), has_aux=True)

    solvers: dict[str, Solver] = {
        "`scan`": lambda A, b: (_by_scan(A, b), None),
        "none": lambda A, b: (ours("none", A, b)[0], None),
        "none, with info": functools.partial(ours, "none"),
        "estimate": lambda A, b: (ours("estimate", A, b)[0], None),
    }
    mask, image = rng.random((256, 256)) ** 4, rng.normal(size=(256, 256))
    for name, product, arguments in (
        ("dense 512", jnp.matmul, (dense_matrix(rng, 512), np.ones(512))),
        ("stencil 256²", stencil, (np.array(1e-3), image)),
        ("Fourier mask 256²", undersampled, (np.array(1e-2), image)),
    ):
        yield name, {k: gradient(product, v) for k, v in solvers.items()}, arguments


def _first_call(solve: Solver, arguments: Any) -> float:
    jax.clear_caches()
    return timing.seconds(lambda: jax.jit(solve)(*arguments))


def _thorough(rng: np.random.Generator) -> None:
    def on_stencil(solver: Solver, shift: jax.Array, b: jax.Array) -> Any:
        return solver(functools.partial(stencil, shift), b)

    timing.table('The time of "thorough" over the default\'s', "work", "compiled", "first call")
    dense = dense_matrix(rng, 512), np.ones(512)
    grid = np.array(1e-2), rng.normal(size=(256, 256))
    for name, solver, call, arguments in (
        ("`cg`, dense 512", jaxcg.cg, operator.call, dense),
        ("`cg`, stencil 256²", jaxcg.cg, on_stencil, grid),
        ("`gmres`, stencil 256²", jaxcg.gmres, on_stencil, grid),
    ):
        arguments = jax.tree.map(jnp.asarray, arguments)
        solves = {
            verify: functools.partial(call, functools.partial(solver, verify=verify))
            for verify in ("thorough", "estimate")
        }
        first = [_first_call(solve, arguments) for solve in solves.values()]
        calls = {k: functools.partial(jax.jit(v), *arguments) for k, v in solves.items()}
        thorough, default = timing.race(dict(calls)).values()
        timing.row(name, thorough / default, first[0] / first[1])


def main() -> None:
    jax.config.update("jax_enable_x64", False)
    rng, columns = np.random.default_rng(0), list(_solvers("cg"))[1:]
    timing.table("First call, over the peer's time", "work", "jax.scipy, ms", *columns)
    for name, solves, arguments in _first_calls(rng):
        arguments = jax.tree.map(jnp.asarray, arguments)
        samples = [[_first_call(v, arguments) for v in solves.values()] for _ in range(7)]
        peer, *own = np.median(samples, axis=0).tolist()
        timing.row(name, 1e3 * peer, *(seconds / peer for seconds in own))
    timing.table("Compiled, speed over the peer's", "work", "peer, µs", *columns)
    for name, solves, arguments in itertools.chain(_compiled_calls(rng), _unrolled_calls(rng)):
        arguments = jax.tree.map(jnp.asarray, arguments)
        calls = {k: functools.partial(jax.jit(v), *arguments) for k, v in solves.items()}
        peer, *own = timing.race(dict(calls), rounds=21).values()
        label = f"{name}, beside {next(iter(solves))}"
        timing.row(label, 1e6 * peer, *(peer / seconds for seconds in own))
    _thorough(rng)


if __name__ == "__main__":
    main()
