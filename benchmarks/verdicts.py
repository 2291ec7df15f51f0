"""How often `usable` is wrong, on a seeded sweep in float32 at default tolerances.

Each system is given in float64, and its reference is a direct solve in float64.
"""

import argparse
import collections
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

import jaxcg
from benchmarks import timing
from jaxcg import precond
from tests import boundary_problems as models
from tests.problems import relative_error, smooth_kernel, spd, with_spectrum

GOOD, WRONG = 1e-4, 2e-2
_GRIDS = (100,), (32, 32)


class Case(NamedTuple):
    kind: str
    name: str
    A: Any
    b: np.ndarray


def _loads(A: Any, random: np.random.Generator) -> Iterator[tuple[str, np.ndarray]]:
    n, sizes = A.shape[0], abs(A.diagonal())
    yield "even load", sizes
    yield "random load", sizes * random.normal(size=n)
    yield "x = 1", A @ np.ones(n)
    yield "random x", A @ random.normal(size=n)


def _treated(name: str, model: models.Model, to_condense: models.Model) -> Iterator[Case]:
    yield Case("condensed", name, *models.condensed(to_condense))
    for penalty in (1e4, 1e10, 1e20):
        if penalty * model.K.diagonal().max() < 1e30:
            yield Case("penalised", f"{name}, {penalty:.0e}", *models.penalised(model, penalty))
    A, b = models.enforced(model)
    yield Case("enforced", name, A, b)
    yield Case("enforced, transposed", name, A.T.tocsr(), models.exact(A, b))


def _boundaries(seed: int) -> Iterator[Case]:
    for shape, unit, sigma in itertools.product(_GRIDS, (1e-4, 1, 2e11), (0, 1.5)):
        for source, edge in (0, 1), (unit / shape[0] ** 2, 0), (unit, 300):
            # Condensing removes two slices. Equal sizes share a compiled program.
            whole, longer = (
                models.heat(
                    unit * models.conduction(s, models.log_normal(sigma, seed)), s, source, edge
                )
                for s in (shape, (shape[0] + 2, *shape[1:]))
            )
            name = f"{shape} × {unit:.0e}, σ = {sigma}, source {source:.0e}"
            yield from _treated(name, whole, longer)
    for width in (0.25, 0.05):
        yield from _treated(f"beam {width}", *[models.beam(width=width)[0]] * 2)


def _held(shape: tuple[int, ...], **options: Any) -> Any:
    shape = shape[0] + 2, *shape[1:]
    return models.condensed(models.heat(models.conduction(shape, **options), shape))[0]


def _units(seed: int) -> Iterator[Case]:
    random = np.random.default_rng(seed)
    for shape, contrast in itertools.product(_GRIDS, (1e2, 1e5, 1e10)):
        K = _held(shape, conductivity=models.log_normal(0.5, seed))
        n = K.shape[0]
        scattered = scipy.sparse.diags_array(contrast ** random.random(n))
        halves = scipy.sparse.diags_array(np.where(np.arange(n) < n // 2, contrast, 1.0))
        half = _held((shape[0] // 2, *shape[1:]))
        fields = scipy.sparse.block_diag([contrast * half, half], format="csr")
        for (load, b), first in itertools.product(
            _loads(half, random), (contrast, contrast**0.5, 1)
        ):
            name = f"{shape} × {contrast:.0e}, {load} × {first:.0e}"
            yield Case("two fields", name, fields, np.r_[first * b, b])
        for load, b in _loads(K, random):
            name = f"{shape} × {contrast:.0e}, {load}"
            for where, S in ("scattered", scattered), ("halves", halves):
                root = S.sqrt()
                yield Case("rows in units", f"{name}, {where}", S @ K, S @ b)
                yield Case("unknowns in units", f"{name}, {where}", K @ S, b)
                yield Case("both in units", f"{name}, {where}", root @ K @ root, root @ b)


def _conditioning(seed: int) -> Iterator[Case]:
    random, n = np.random.default_rng(seed), 100
    for ratio in (1e-1, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4):
        A = _held((64, 64), weights=[ratio, 1])
        yield from (Case("anisotropic", f"{ratio}, {load}", A, b) for load, b in _loads(A, random))
    for condition in 10.0 ** np.arange(1, 9):
        for name, A in {
            "geometric": spd(n, condition, seed=seed + 1),
            "even": with_spectrum(np.linspace(1, condition, n), seed=seed + 1),
            "kernel": smooth_kernel(n, 25 / condition),
        }.items():
            for load, b in _loads(A, random):
                # Such a b can hide the low end of the spectrum from every step.
                is_hidden = "x" in load and name != "geometric" and condition >= 1e5
                yield Case(
                    "dense, b = A x, κ ≥ 1e5" if is_hidden else "dense",
                    f"{name} {condition:.0e}, {load}",
                    A,
                    b,
                )


def cases(seed: int) -> Iterator[Case]:
    return itertools.chain(_boundaries(seed), _units(seed), _conditioning(seed))


def runs(case: Case, verify: Any) -> Iterator[tuple[str, str, Any, jaxcg.Info]]:
    """The solver, the way that it is called, and its results."""
    is_dense = len(case.b) < 1000
    A = (
        jax.numpy.asarray(scipy.sparse.csr_array(case.A).toarray())
        if is_dense
        else jaxcg.sparse(case.A)
    )
    is_symmetric = abs(case.A - case.A.T).max() <= 1e-14 * abs(case.A).max()
    is_symmetric &= "enforced" not in case.kind
    M = precond.jacobi(A)
    ways = {"no M": (A, None), "jacobi": (A, M), "a function, jacobi": (lambda v: A @ v, M)}
    for solver in ("cg", "minres") * bool(is_symmetric) + ("gmres", "bicgstab"):
        cap = {"maxiter": 500 if solver == "gmres" else 10_000}
        for way, (operator, M) in ways.items():
            yield solver, way, *getattr(jaxcg, solver)(operator, case.b, M=M, verify=verify, **cap)
    if is_symmetric and len(case.b) > 4000:
        yield "cg", "amg", *jaxcg.cg(A, case.b, M=precond.amg(case.A), verify=verify)


def _counts(results: list[tuple[float, bool]]) -> list[Any]:
    errors, usable = map(np.array, zip(*results, strict=True))
    good = errors <= GOOD
    return [
        *(len(errors), int(good.sum()), f"{usable[good].mean():.1%}" if good.any() else ""),
        *(int(usable.sum()), int((errors[usable] > WRONG).sum())),
        f"{errors[usable].max(initial=0):.1e}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verify", default="estimate", choices=["none", "estimate", "thorough"])
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", False)
    by_kind, by_way = collections.defaultdict(list), collections.defaultdict(list)
    for case in cases(arguments.seed):
        expected = models.exact(case.A, case.b)
        for solver, way, x, info in runs(case, arguments.verify):
            result = relative_error(x, expected), bool(info.usable)
            by_kind[case.kind].append(result)
            form = "all functions" if "function" in way else "all matrices"
            for name in f"`{solver}`, {way}", form, "all":
                by_way[name].append(result)
    columns = "solves", "within 1e-4", "of those, usable", "usable", "of those, over 2e-2", "worst"
    timing.table("Verdicts", "systems", *columns)
    for name, results in (*by_kind.items(), *sorted(by_way.items())):
        timing.row(name, *_counts(results))


if __name__ == "__main__":
    main()
