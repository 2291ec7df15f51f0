"""Loads a collection of minimisation problems, and runs jaxcg on one."""

import argparse
import functools
import runpy
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxcg
from benchmarks import timing

GTOL, CAP, LARGE = 1e-6, 20_000, 500
Objective = Callable[[jax.Array], jax.Array]


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("problems", help="a Python file of problems: see docs/benchmarks.md")
    return result


@functools.cache
def collection(path: str) -> dict[str, Any]:
    return runpy.run_path(path)


def ours(fun: Objective, x0: jax.Array, **options: Any) -> tuple[jax.Array, jax.Array]:
    """The result, and the evaluations of the function and of its gradient together."""
    x, info = jaxcg.minimize(fun, x0, gtol=GTOL, maxiter=CAP, **options)
    return x, info.function_evaluations + info.gradient_evaluations


def checker(fun: Objective) -> Callable[[Any], bool]:
    """Every solver is judged by one recomputed gradient, whose own rounding gets 1% of slack."""
    gradient = jax.jit(jax.grad(fun))
    return lambda x: bool(abs(gradient(x)).max() <= 1.01 * GTOL)


def summary(costs: dict[str, np.ndarray], sizes: list[int]) -> None:
    """Each solver has a row of evaluations and seconds for each problem."""
    columns = ("solved", "jaxcg's evaluations over its", f"its time over jaxcg's, n ≥ {LARGE}")
    timing.table("Geometric means over the problems that both solve", "solver", *columns)
    own = costs["jaxcg"]
    for name, rows in costs.items():
        both = np.isfinite(rows[:, 1] + own[:, 1])
        large = both & (np.array(sizes) >= LARGE)
        evaluations = timing.geometric_mean(own[both, 0] / rows[both, 0])
        timing.row(
            name,
            np.isfinite(rows[:, 1]).sum(),
            evaluations,
            timing.geometric_mean(rows[large, 1] / own[large, 1]),
        )
