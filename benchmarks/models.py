"""`root` and `fixed_point` on models, beside Newton's method on `splu`, MINPACK and optimistix.

The problems come from Python files, as docs/benchmarks.md describes.
"""

import argparse
import concurrent.futures
import functools
import multiprocessing
import pathlib
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
import scipy.sparse.linalg
from jax.flatten_util import ravel_pytree

import jaxcg
from benchmarks import timing
from jaxcg._sparse.convert import to_scipy
from tests.problems import relative_error

_SIZES = {
    "float32": {"rubber_beam": 140, "reactor": 71, "soap_film": 100},
    "float64": {"rubber_beam": 448, "reactor": 224, "soap_film": 316},
}
_QUICKEST = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.01,
    "options": {"SymmetricMode": True},
}
_LAYERS = {
    "jaxcg": lambda f, z0: jaxcg.fixed_point(f, z0)[0],
    "optimistix": lambda f, z0: (
        optimistix.fixed_point(
            lambda z, _: f(z), optimistix.FixedPointIteration(1e-5, 1e-5), z0, throw=False
        ).value
    ),
}


def _newton_on_splu(model: Any, searches: bool, wanted: float) -> Any:
    """Return a call that gives the gradient, and the seconds that it took without the Jacobians."""
    start, unravel = ravel_pytree(model.start)
    residual = jax.jit(lambda x, p: ravel_pytree(model.residual(unravel(x), p))[0])
    pull = jax.jit(jax.grad(lambda p, x, adjoint: -residual(x, p) @ adjoint))
    f, p = functools.partial(residual, p=model.parameter), model.parameter
    plan = jaxcg.jacobian(f, start)
    jacobian = jax.jit(lambda x: plan(f, x))

    def gradient() -> tuple[float, float]:
        x, began, given = np.asarray(start), time.perf_counter(), 0.0
        for _ in range(50):
            J, seconds = timing.timed(lambda x=x: to_scipy(jacobian(x)).tocsc())
            given += seconds
            factor, here = scipy.sparse.linalg.splu(J, **_QUICKEST), np.asarray(f(x))
            step, share = -factor.solve(here), 1.0
            is_last = abs(step).max() <= wanted**0.5 * abs(x).max()
            while searches and np.linalg.norm(f(x + share * step)) > np.linalg.norm(here):
                share /= 2
            x = x + share * step
            if is_last:
                break
        slope = pull(p, x, factor.solve(np.full_like(x, 1 / len(x)), "T"))
        return float(slope), time.perf_counter() - began - given

    return gradient


def with_multigrid(problems: Any) -> None:
    columns = "unknowns", "steps", "linear steps", "s", "gradients differ by", "× Newton on splu"
    timing.table("A root and its gradient with amg", "dtype", "model", *columns)
    for dtype, sizes in _SIZES.items():
        jax.config.update("jax_enable_x64", dtype == "float64")
        for name, size in sizes.items():
            timing.row(dtype, name, *_beside_splu(getattr(problems, name)(size), name, dtype))


def _beside_splu(model: Any, name: str, dtype: str) -> list[Any]:
    M = jaxcg.precond.amg(
        lambda x: model.residual(x, model.parameter),
        model.near_null_space,
        b=model.start,
        updatable=True,
        definite=model.energy is not None,
    )

    def mean(p: Any, M: Any) -> Any:
        x, info = jaxcg.root(model.residual, model.start, (p,), precondition=M)
        return ravel_pytree(x)[0].mean(), info

    ours = functools.partial(jax.jit(jax.grad(mean, has_aux=True)), model.parameter, M)
    # Full steps diverge on the film, so there the peer halves them.
    theirs = _newton_on_splu(model, name == "soap_film", 1e-7 if dtype == "float64" else 1e-5)
    (slope, info), expected = ours(), theirs()[0]
    assert info.usable, info
    own, peer = np.median([(timing.seconds(ours), theirs()[1]) for _ in range(3)], axis=0)
    counts = len(ravel_pytree(model.start)[0]), int(info.iterations), int(info.linear_iterations)
    return [*counts, own, relative_error(slope, expected), peer / own]


def _first_step(path: pathlib.Path, name: str) -> float:
    """In a new process, once a plain layer has loaded the data and compiled the optimiser."""
    training = timing.imported(path).equilibrium_training
    training(lambda f, z0: f(z0), steps=1)
    return timing.seconds(lambda: training(_LAYERS[name], steps=1)[1])


def training(path: pathlib.Path) -> None:
    jax.config.update("jax_enable_x64", False)
    columns = "mean of the last ten losses", "a late step, ms", "the first step, s"
    timing.table("Training an equilibrium layer, over four seeds", "solver", *columns)
    losses, late, first = ({name: [] for name in _LAYERS} for _ in range(3))
    for seed in range(4):
        steps, context = {}, multiprocessing.get_context("spawn")
        for name, layer in _LAYERS.items():
            steps[name], seen = timing.imported(path).equilibrium_training(layer, seed=seed)
            losses[name].append(np.mean(seen[-10:]))
            with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
                first[name].append(pool.submit(_first_step, path, name).result())
        for name, seconds in timing.race(steps, 15).items():
            late[name].append(1e3 * seconds)
    for name in _LAYERS:
        timing.row(name, *(float(np.mean(v[name])) for v in (losses, late, first)))


def square_systems(collection: Any) -> None:
    jax.config.update("jax_enable_x64", True)
    solved = []
    for name in collection.SQUARE:
        residual, x0 = collection.load_residuals(name)
        f = jax.jit(lambda x, residual=residual, x0=x0: residual(x.reshape(x0.shape)))
        ours = jax.jit(lambda x, goal, f=f: jaxcg.root(f, x, atol=goal)[0])
        for start in [factor * x0.ravel() for factor in ((1, 10, 100) if x0.any() else (1,))]:
            goal = 1e-6 * min(float(jnp.linalg.norm(f(start))), 1e3)
            minpack = scipy.optimize.root(f, start, jac=jax.jit(jax.jacfwd(f)), tol=1e-14).x
            solved.append([jnp.linalg.norm(f(x)) <= goal for x in (ours(start, goal), minpack)])
    timing.table("Square systems from CUTEst", "runs", "solved by jaxcg", "by MINPACK")
    timing.row(len(solved), *np.sum(solved, axis=0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("functions", type=pathlib.Path, help="a Python file of models")
    parser.add_argument("systems", nargs="?", type=pathlib.Path, help="one of square systems")
    arguments = parser.parse_args()
    training(arguments.functions)
    with_multigrid(timing.imported(arguments.functions))
    if arguments.systems:
        square_systems(timing.imported(arguments.systems))
