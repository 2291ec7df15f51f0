"""`root` against optimistix's Newton method on Bratu's problem, with the same linear solver."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxcg
import jaxcg.lineax
from benchmarks import timing
from tests.problems import poisson, relative_error

_SOLVERS = {"cg": jaxcg.lineax.CG, "gmres": jaxcg.lineax.GMRES}


def bratu(u: jax.Array, args: Any) -> jax.Array:
    A, strength = args
    return A @ u - strength * jnp.exp(u)


def ours(method: str, A: Any, M: Any, strength: jax.Array) -> jax.Array:
    start = jnp.zeros(A.shape[0], A.dtype)
    return jaxcg.root(bratu, start, ((A, strength),), method=method, M=M)[0]


def peer(method: str, inner_rtol: float, A: Any, M: Any, strength: jax.Array) -> jax.Array:
    # Its test is on the changes of x and of f, and in float32 f is all rounding near the root.
    tolerance = 1e-7 if A.dtype == np.float64 else 1e-4
    solver = _SOLVERS[method](inner_rtol, preconditioner=M)
    newton = optimistix.Newton(tolerance, tolerance**0.5, linear_solver=solver)
    start, scale = jnp.zeros(A.shape[0], A.dtype), 1 / A.shape[0]
    return optimistix.root_find(
        lambda u, args: scale * bratu(u, args), newton, start, (A, strength), throw=False
    ).value


def main(side: int = 256) -> None:
    columns = "jaxcg", "its error", "optimistix", "its error", "its inner tolerance", "×"
    timing.table(f"Bratu's problem on {side}² with amg, ms", "dtype", "solver", *columns)
    K, exact = poisson(side) * (side + 1) ** 2, None
    for dtype in ("float64", "float32"):
        jax.config.update("jax_enable_x64", dtype == "float64")
        given = jaxcg.sparse(K), jaxcg.precond.amg(K), jnp.asarray(6.0)
        if exact is None:
            arguments = bratu, np.zeros(side**2), ((given[0], 6.0),)
            exact = np.asarray(jaxcg.root(*arguments, M=given[1], rtol=1e-11)[0])
        for method in _SOLVERS:
            theirs = jax.jit(functools.partial(peer, method))
            calls = {"": functools.partial(jax.jit(functools.partial(ours, method)), *given)}
            calls |= {
                str(rtol): functools.partial(theirs, rtol, *given) for rtol in (0.1, 1e-2, 1e-4)
            }
            errors = {name: relative_error(call(), exact) for name, call in calls.items()}
            seconds = timing.race(calls, 5)
            sound = [name for name in calls if name and errors[name] < max(10 * errors[""], 1e-7)]
            best = min(sound or list(calls)[1:], key=seconds.__getitem__)
            figures = [v for name in ("", best) for v in (1e3 * seconds[name], errors[name])]
            timing.row(dtype, method, *figures, best, seconds[best] / seconds[""])


if __name__ == "__main__":
    main()
