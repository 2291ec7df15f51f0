"""`minimize` within bounds, against SciPy's L-BFGS-B and jaxopt's."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import scipy.optimize

from benchmarks import cutest, timing
from benchmarks.cutest import CAP, GTOL, LARGE, Objective

_JAXOPT_CAP = 1000  # its steps are dear on large problems


def stationarity(x: Any, gradient: Any, bounds: Any) -> jax.Array:
    return abs(x - jnp.clip(x - gradient, *bounds)).max()


def with_jaxopt(fun: Objective, x0: jax.Array, bounds: Any) -> tuple[jax.Array, Any]:
    solver = jaxopt.LBFGSB(fun)
    x, state = jax.lax.while_loop(
        lambda c: (c[1].iter_num < _JAXOPT_CAP) & (stationarity(c[0], c[1].grad, bounds) > GTOL),
        lambda c: tuple(solver.update(*c, bounds)),
        tuple(solver.update(x0, solver.init_state(x0, bounds), bounds)),
    )
    return x, state.num_fun_eval + state.num_grad_eval


def measure(fun: Objective, x0: jax.Array, bounds: Any) -> dict[str, tuple[float, float]]:
    """Evaluations and seconds, both infinite for a solver that fails."""
    x0, both = jnp.clip(x0, *bounds), jax.jit(jax.value_and_grad(fun))
    jax.block_until_ready(both(x0))

    def with_scipy() -> Any:
        options = {"gtol": GTOL, "ftol": 0, "maxiter": CAP, "maxfun": 2 * CAP}
        found = scipy.optimize.minimize(
            lambda x: tuple(map(np.asarray, both(x))),
            x0,
            method="L-BFGS-B",
            jac=True,
            bounds=box,
            options=options,
        )
        return found.x, found.nfev + found.njev

    box = scipy.optimize.Bounds(*bounds)
    compiled = {"jaxcg": lambda x0, bounds: cutest.ours(fun, x0, bounds=bounds)}
    if x0.size >= LARGE:
        compiled["jaxopt"] = functools.partial(with_jaxopt, fun)
    calls = {"SciPy": with_scipy} | {
        name: functools.partial(jax.jit(solve).lower(x0, bounds).compile(), x0, bounds)
        for name, solve in compiled.items()
    }
    costs = dict.fromkeys(("jaxcg", "SciPy", "jaxopt"), (np.inf, np.inf))
    for name, call in calls.items():
        (x, evaluations), seconds = timing.timed(call)
        if stationarity(x, both(x)[1], bounds) <= 1.01 * GTOL:
            costs[name] = (
                float(evaluations),
                seconds if seconds > 1 else timing.race({name: call}, 3)[name],
            )
    return costs


def main() -> None:
    problems = cutest.collection(cutest.parser(__doc__).parse_args().problems)
    warnings.simplefilter("ignore")
    timing.table("Evaluations / ms", "problem", "n", "jaxcg", "SciPy", "jaxopt")
    results, sizes = [], []
    for name in problems["BOUNDED"]:
        fun, x0, bounds = problems["load_bounded"](name)
        results.append(measure(fun, x0, bounds))
        sizes.append(x0.size)
        timing.row(name, x0.size, *(f"{e:.0f} / {s * 1e3:.3g}" for e, s in results[-1].values()))
        jax.clear_caches()
    cutest.summary({name: np.array([each[name] for each in results]) for name in results[0]}, sizes)


if __name__ == "__main__":
    main()
