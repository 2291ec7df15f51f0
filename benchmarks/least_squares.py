"""Least squares on matrices with a `_rhs1` file, against SciPy's lsqr and lsmr and lineax's LSMR.

Each peer gets the loosest tolerance at which it comes as close to the dense answer as jaxcg does,
or, if it never does, the one at which it comes closest.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.io
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import jaxcg
from benchmarks import timing

_CAP = 50_000


@jax.jit
def with_lineax(A: Any, b: jax.Array, tol: float) -> jax.Array:
    operator = lineax.FunctionLinearOperator(lambda v: A @ v, jnp.zeros(A.shape[1]))
    solver = lineax.LSMR(rtol=tol, atol=tol, max_steps=_CAP, conlim=1e30)
    return lineax.linear_solve(operator, b, solver, throw=False).value


def compare(name: str, A: Any, b: np.ndarray) -> None:
    exact = np.linalg.lstsq(A.toarray(), b)[0]
    op, bcoo, device_b = jaxcg.sparse(A), BCOO.from_scipy_sparse(A), jnp.asarray(b)

    def error(call: Callable[[], Any]) -> float:
        return float(np.linalg.norm(call() - exact) / np.linalg.norm(exact))

    peers: dict[str, Callable[[float], Any]] = {
        "lsqr": lambda t: scipy.sparse.linalg.lsqr(A, b, 0, t, t, 0, _CAP)[0],
        "lsmr": lambda t: scipy.sparse.linalg.lsmr(A, b, 0, t, t, 0, _CAP)[0],
        "lineax": lambda t: with_lineax(bcoo, device_b, t),
    }
    calls: dict[str, Callable[[], Any]] = {
        "jaxcg": lambda: jaxcg.lstsq(op, device_b, rtol=1e-12)[0]
    }
    own_error = error(calls["jaxcg"])
    for peer, solve in peers.items():
        options = [functools.partial(solve, tol) for tol in np.logspace(-5, -15, 21)]
        calls[peer] = min(options, key=lambda call: max(error(call), own_error))
    times = timing.race(calls)
    for solver, call in calls.items():
        timing.row(name, solver, error(call), times[solver] * 1e3, times[solver] / times["jaxcg"])


def main() -> None:
    folder = timing.matrix_folder(__doc__)
    timing.table("Least squares", "matrix", "solver", "relative error", "ms", "× jaxcg's time")
    for path in sorted(folder.glob("*_rhs1.mtx*")) if folder else []:
        A = scipy.io.mmread(path.with_name(path.name.replace("_rhs1", ""))).tocsr()
        compare(path.name.split("_rhs1")[0], A, np.ravel(scipy.io.mmread(path)))


if __name__ == "__main__":
    main()
