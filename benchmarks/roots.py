"""`root` against optimistix's Newton method on Bratu's problem, with the same linear solver."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.sparse
import scipy.sparse.linalg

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


def peer(method: str, A: Any, M: Any, strength: jax.Array, tolerance: Any, inner: Any) -> jax.Array:
    solver = _SOLVERS[method](inner, preconditioner=M)
    # Its test is on the change of f too, which is scaled so that its rounding passes.
    start, scale = jnp.zeros(A.shape[0], A.dtype), 1 / A.shape[0]
    return optimistix.root_find(
        lambda u, args: scale * bratu(u, args),
        optimistix.Newton(tolerance, tolerance, linear_solver=solver),
        start,
        (A, strength),
        throw=False,
    ).value


def compare(method: str, given: tuple[Any, ...], exact: np.ndarray, wanted: float) -> list[float]:
    """The peer has its best inner tolerance, with our tolerance and then with any that will do."""
    calls = {"ours": functools.partial(jax.jit(functools.partial(ours, method)), *given)}
    for factor, inner in itertools.product((1, 1000), (0.1, 1e-2, 1e-4)):
        solve = functools.partial(peer, method, tolerance=factor * wanted, inner=inner)
        calls[f"{factor} {inner}"] = functools.partial(jax.jit(solve), *given)
    errors = {name: relative_error(call(), exact) for name, call in calls.items()}
    allowed = 2 * max(wanted, errors["ours"])  # float32's rounding is about what is wanted
    sound = {name: call for name, call in calls.items() if errors[name] <= allowed}
    seconds = timing.race(sound, 5)
    own, alike = seconds.pop("ours"), min(v for k, v in seconds.items() if k.startswith("1 "))
    return [1e3 * own, errors["ours"], alike / own, min(seconds.values()) / own]


def main(side: int = 256) -> None:
    columns = "jaxcg, ms", "its error", "× at the same tolerance", "× at the best tolerance"
    timing.table(f"Bratu's problem on {side}² with amg", "dtype", "solver", *columns)
    K = poisson(side) * (side + 1) ** 2
    exact = np.zeros(side**2)
    for _ in range(7):
        J = (K - scipy.sparse.diags_array(6 * np.exp(exact))).tocsc()
        exact -= scipy.sparse.linalg.spsolve(J, K @ exact - 6 * np.exp(exact))
    for dtype, wanted in ("float64", 1e-7), ("float32", 1e-5):
        jax.config.update("jax_enable_x64", dtype == "float64")
        given = jaxcg.sparse(K), jaxcg.precond.amg(K), jnp.asarray(6.0)
        for method in _SOLVERS:
            timing.row(dtype, method, *compare(method, given, exact, wanted))


if __name__ == "__main__":
    main()
