"""Problems solved and evaluations spent by each of the nine methods. Nothing here is timed."""

import concurrent.futures
import functools
import multiprocessing
from typing import Any

import jax
import numpy as np

import jaxcg
from benchmarks import cutest, timing

_OTHERS = (
    "polak-ribiere",
    "hestenes-stiefel",
    "dai-yuan",
    "fletcher-reeves",
    "steepest-descent",
    "takahashi",
    "sloboda",
    "newton-cg",
)
_SETTINGS: dict[str, dict[str, Any]] = {
    "hager-zhang": {},
    "hager-zhang, memory=0": {"memory": 0},
    **{name: {"method": name} for name in _OTHERS},
}


def evaluations(path: str, name: str) -> list[float]:
    fun, x0 = cutest.collection(path)["load"](name)
    fun = jax.jit(fun)
    solved = cutest.checker(fun)
    runs = [cutest.ours(fun, x0, **options) for options in _SETTINGS.values()]
    counts = [float(count) if solved(x) else np.inf for x, count in runs]
    jax.clear_caches()
    return counts


def sloppy_searches() -> None:
    """Sloboda's case: searches that leave up to a tenth of the slope, on κ = 1000."""
    methods = ("sloboda", "polak-ribiere", "fletcher-reeves")
    timing.table("Iterations on ½ xᵀD x + ¼ Σx⁴ from ones", "n", *methods)
    for n in (20, 100):
        d = np.geomspace(1, 1000, n)
        runs = [
            jaxcg.minimize(
                lambda x, d: (d * x**2 / 2 + x**4 / 4).sum(),
                np.ones(n),
                (d,),
                method=m,
                gtol=cutest.GTOL,
            )
            for m in methods
        ]
        timing.row(n, *(int(info.iterations) for _, info in runs))


def main() -> None:
    path = cutest.parser(__doc__).parse_args().problems
    with concurrent.futures.ProcessPoolExecutor(
        mp_context=multiprocessing.get_context("spawn")
    ) as pool:
        counts = np.array(
            list(pool.map(functools.partial(evaluations, path), cutest.collection(path)["NAMES"]))
        )
    timing.table("All methods", "method", "solved", "evaluations over the default's")
    for name, column in zip(_SETTINGS, counts.T, strict=True):
        both = np.isfinite(column + counts[:, 0])
        timing.row(
            name, np.isfinite(column).sum(), timing.geometric_mean(column[both] / counts[both, 0])
        )
    sloppy_searches()


if __name__ == "__main__":
    main()
