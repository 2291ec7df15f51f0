"""From a function to a preconditioner, in float32: planning, a gradient's step, and Stokes flow.

The problems come from a Python file, as docs/benchmarks.md describes.
"""

import argparse
import functools
import itertools
import pathlib
import resource
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg

import jaxcg
from benchmarks import timing
from benchmarks.dense import stencil
from jaxcg import precond
from tests.problems import relative_error


def planning() -> None:
    timing.table("Planning a five-point stencil", "unknowns", "colours", "s", "peak GB")
    for side in 500, 1000, 1414:
        product, u = functools.partial(stencil, 1.0), jnp.ones((side, side))
        plan, seconds = timing.timed(functools.partial(jaxcg.jacobian, product, u))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        timing.row(f"{side}²", plan.colours, seconds, peak)


def _links(grid: Any) -> list[Any]:
    """Return the two ends of each link between neighbours, in a grid that has a wall around it."""
    ends: list[list[Any]] = [[], []]
    for axis, (end, part) in itertools.product(
        range(grid.ndim), enumerate([np.s_[:-1], np.s_[1:]])
    ):
        ends[end].append(
            grid[tuple(part if k == axis else np.s_[1:-1] for k in range(grid.ndim))].ravel()
        )
    return [jnp.concatenate(parts) for parts in ends]


def _entries(log_k: jax.Array) -> jax.Array:
    """Those of the same problem, for one who assembles it by hand."""
    first, second = _links(jnp.pad(jnp.exp(-log_k), 1, "edge"))
    faces = 2 / (first + second)
    return jnp.stack([faces, faces, -faces, -faces])


def _gradients(problems: Any, shape: tuple[int, ...]) -> list[Any]:
    product, log_k = problems.diffusion(shape)
    b, first = jnp.ones(shape), functools.partial(product, log_k=0.9 * log_k)
    M, set_up = timing.timed(lambda: precond.auto(first, b, updatable=True))
    i, j = _links(np.pad(np.arange(b.size).reshape(shape), 1, constant_values=-1))
    assemble = jaxcg.assembler([i, j, i, j], [i, j, j, i], (b.size, b.size))
    M_of_matrix = precond.auto(assemble(_entries(0.9 * log_k)), updatable=True)

    def theirs(log_k: jax.Array) -> Any:
        return jax.scipy.sparse.linalg.cg(lambda u: product(u, log_k), b)[0].mean(), None

    def ours(log_k: jax.Array, M: Any) -> Any:
        A = functools.partial(product, log_k=log_k)
        x, info = jaxcg.cg(A, b, M=M.update(A))
        return x.mean(), info

    def assembled(log_k: jax.Array, assemble: Any, M: Any) -> Any:
        A = assemble(_entries(log_k))
        x, info = jaxcg.cg(A, b.ravel(), M=M.update(A))
        return x.mean(), info

    works: dict[str, Any] = {
        "ours": (ours, log_k, M),
        "theirs": (theirs, log_k),
        "assembled": (assembled, log_k, assemble, M_of_matrix),
    }
    calls: dict[str, Any] = {
        name: functools.partial(jax.jit(jax.grad(loss, has_aux=True)), *arguments)
        for name, (loss, *arguments) in works.items()
    }
    ((slope, info), own_first), ((other, _), their_first) = map(
        timing.timed, list(calls.values())[:2]
    )
    assert relative_error(calls["assembled"]()[0], slope) < 1e-3
    own, peer = timing.race({k: calls[k] for k in ("ours", "theirs")}, rounds=5).values()
    # These two are quick and close, so they get many more turns.
    again, on_matrix = timing.race({k: calls[k] for k in ("ours", "assembled")}, rounds=31).values()
    steps = f"{M}, {int(info.iterations)} steps" + ", not usable" * (not info.usable)
    first_step = their_first / (set_up + own_first)
    return [
        steps,
        1e3 * own,
        peer / own,
        again / on_matrix,
        first_step,
        relative_error(other, slope),
    ]


def gradients(problems: Any) -> None:
    columns = "M", "ms", "× jax.scipy", "over the assembled step", "first step, ×", "they differ by"
    timing.table("A gradient in log k", "grid", *columns)
    for shape in (256, 256), (48, 48, 48):
        timing.row(" × ".join(map(str, shape)), *_gradients(problems, shape))


def _flows(problems: Any, cells: int, pinned: bool) -> list[Any]:
    K, b, is_pressure = problems.stokes(cells)
    exact, found = scipy.sparse.linalg.spsolve(K.tocsc(), b), []
    exact = exact if pinned else np.insert(exact, (~is_pressure).sum(), 0)
    for viscosity in 1e-3, 1.0, 1e3:
        K, b, is_pressure = problems.stokes(cells, viscosity, pinned)
        for solver, definite in (jaxcg.minres, "absolute"), (jaxcg.gmres, False):
            x, info = solver(jaxcg.sparse(K), b, M=precond.auto(K, definite=definite))
            x, expected = np.array(x, float), np.where(is_pressure, viscosity, 1) * exact
            x[is_pressure] -= (x - expected)[is_pressure].mean() * (not pinned)
            error = max(relative_error(x[v], expected[v]) for v in (is_pressure, ~is_pressure))
            found.append((int(info.iterations), bool(info.usable), error))
    steps, usable, errors = zip(*found, strict=True)
    return [len(b), max(steps[::2]), max(steps[1::2]), all(usable), f"{max(errors):.0e}"]


def flows(problems: Any) -> None:
    columns = "unknowns", "`minres`, steps", "`gmres`, steps", "usable", "error of the worse field"
    timing.table("Stokes flow by `auto`, the worst of three viscosities", "mesh", *columns)
    for cells, pinned in itertools.product((16, 32, 64, 128), (True, False)):
        timing.row(f"{cells}²" + ", pinned" * pinned, *_flows(problems, cells, pinned))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", type=pathlib.Path)
    problems = timing.imported(parser.parse_args().problems)
    jax.config.update("jax_enable_x64", False)
    planning()
    gradients(problems)
    flows(problems)


if __name__ == "__main__":
    main()
