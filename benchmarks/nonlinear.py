"""The default minimiser against CG_DESCENT, optax's L-BFGS, jaxopt, optimistix and SciPy."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxopt
import matplotlib.figure
import numpy as np
import optax
import optimistix
import pycgdescent
import scipy.optimize

from benchmarks import cutest, timing
from benchmarks.cutest import CAP, GTOL, Objective

_REPEATED_BELOW = 1.0  # seconds; slower runs are timed once


def with_lbfgs(fun: Objective, x0: jax.Array) -> tuple[jax.Array, Any]:
    optimiser = optax.lbfgs()

    def step(carry: Any) -> Any:
        x, state, k, trials = carry
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + updates, state, k + 1, trials + optax.tree.get(state, "num_linesearch_steps")

    def unfinished(carry: Any) -> jax.Array:
        _, state, k, _ = carry
        return (k == 0) | (k < CAP) & (abs(optax.tree.get(state, "grad")).max() > GTOL)

    x, _, _, trials = jax.lax.while_loop(unfinished, step, (x0, optimiser.init(x0), 0, 1))
    return x, 2 * trials


def with_jaxopt(fun: Objective, x0: jax.Array) -> tuple[jax.Array, Any]:
    # Its own loop tests the 2-norm, which would make it work for longer than the others.
    solver = jaxopt.NonlinearCG(fun)
    x, state = jax.lax.while_loop(
        lambda carry: (carry[1].iter_num < CAP) & (abs(carry[1].grad).max() > GTOL),
        lambda carry: tuple(solver.update(*carry)),
        tuple(solver.update(x0, solver.init_state(x0))),
    )
    return x, state.num_fun_eval + state.num_grad_eval


def with_optimistix(fun: Objective, x0: jax.Array) -> tuple[jax.Array, Any]:
    # It has no test on the gradient, so it runs until its steps vanish.
    solver = optimistix.NonlinearCG(rtol=1e-13, atol=1e-13)
    found = optimistix.minimise(lambda x, _: fun(x), solver, x0, max_steps=CAP, throw=False)
    return found.value, np.nan


def host_solvers(fun: Objective, x0: np.ndarray) -> dict[str, Callable[[], Any]]:
    value, both = jax.jit(fun), jax.jit(jax.value_and_grad(fun))
    jax.block_until_ready((value(x0), both(x0)))

    def fill(gradient: np.ndarray, x: np.ndarray) -> float:
        found, gradient[:] = both(x)
        return float(found)

    def cg_descent() -> Any:
        found = pycgdescent.minimize(
            lambda x: float(value(x)),
            x0.copy(),
            jac=lambda g, x: fill(g, x) and None,
            funjac=fill,
            tol=GTOL,
            options={"maxit": CAP},
        )
        return found.x, found.nfev + found.njev

    def with_scipy() -> Any:
        options = {"gtol": GTOL, "maxiter": CAP}
        found = scipy.optimize.minimize(
            lambda x: tuple(map(np.asarray, both(x))), x0, method="CG", jac=True, options=options
        )
        return found.x, found.nfev + found.njev

    return {"CG_DESCENT": cg_descent, "SciPy": with_scipy}


COMPILED = {
    "jaxcg": cutest.ours,
    "optax.lbfgs": with_lbfgs,
    "jaxopt": with_jaxopt,
    "optimistix": with_optimistix,
}


class Cost(NamedTuple):
    """Infinite if the problem was not solved."""

    evaluations: float
    seconds: float


def measure(fun: Objective, x0: jax.Array) -> dict[str, Cost]:
    calls = {
        name: functools.partial(jax.jit(functools.partial(solve, fun)).lower(x0).compile(), x0)
        for name, solve in COMPILED.items()
    } | host_solvers(fun, np.asarray(x0))
    solved, costs = cutest.checker(fun), {}
    for name, call in calls.items():
        (x, evaluations), seconds = timing.timed(call)
        costs[name] = Cost(float(evaluations), seconds) if solved(x) else Cost(np.inf, np.inf)
    quick = {name: calls[name] for name, cost in costs.items() if cost.seconds < _REPEATED_BELOW}
    for name, seconds in timing.race(quick, rounds=3).items():
        costs[name] = costs[name]._replace(seconds=seconds)
    return costs


def first_call() -> float:
    def rosenbrock(x: jax.Array) -> jax.Array:
        return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2

    jax.clear_caches()
    return timing.seconds(lambda: cutest.ours(rosenbrock, jnp.array([-1.2, 1.0])))


def draw_profiles(costs: dict[str, np.ndarray], path: str) -> None:
    figure = matplotlib.figure.Figure(figsize=(10, 4), layout="constrained")
    factors = np.geomspace(1, 100, 300)
    for column, (axes, title) in enumerate(
        zip(figure.subplots(1, 2), ("evaluations", "compiled time"), strict=True)
    ):
        best = np.nanmin([rows[:, column] for rows in costs.values()], axis=0)
        for index, (name, rows) in enumerate(costs.items()):
            if not np.isnan(rows[:, column]).any():
                shares = [np.mean(rows[:, column] / best <= factor) for factor in factors]
                axes.semilogx(
                    factors, shares, f"C{index}", label=name, linewidth=1.3 + (index == 0)
                )
        axes.set(
            xlabel=f"{title}, over the best solver's",
            ylabel="share of problems solved",
            ylim=(0, 1.02),
        )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = cutest.parser(__doc__)
    parser.add_argument("--picture", default="docs/profile.png", help="where to save the profiles")
    arguments = parser.parse_args()
    problems = cutest.collection(arguments.problems)
    warnings.simplefilter("ignore")
    timing.table("Evaluations / ms", "problem", "n", *COMPILED, "CG_DESCENT", "SciPy")
    results, sizes = [], []
    for name in problems["NAMES"]:
        fun, x0 = problems["load"](name)
        results.append(measure(fun, x0))
        sizes.append(x0.size)
        timing.row(name, x0.size, *(f"{e:.0f} / {s * 1e3:.3g}" for e, s in results[-1].values()))
        jax.clear_caches()

    costs = {name: np.array([result[name] for result in results]) for name in results[0]}
    cutest.summary(costs, sizes)
    print(f"\nFirst call on Rosenbrock: {np.median([first_call() for _ in range(3)]):.2f} s")
    draw_profiles(costs, arguments.picture)


if __name__ == "__main__":
    main()
