"""Loads a collection of minimisation problems, and runs jaxcg on one."""

import argparse
import functools
import runpy
from collections.abc import Callable
from typing import Any

import jax

import jaxcg

GTOL, CAP = 1e-6, 20_000
Objective = Callable[[jax.Array], jax.Array]


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("problems", help="a Python file with NAMES and load(name) -> (fun, x0)")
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
