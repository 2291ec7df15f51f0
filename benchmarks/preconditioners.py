"""Time to a recomputed relative residual of 1e-8, with set-up and compilation shown apart."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import scipy.sparse.linalg
import skfem
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist
from skfem.helpers import dot, grad
from sklearn.datasets import load_digits

import jaxcg
from benchmarks import timing, training_problems
from jaxcg import precond

_RTOL = 1e-8


class Contest:
    """The solvers of one system. The first is the one that the others are compared with."""

    def __init__(self, name: str, A: Any, b: np.ndarray | None = None) -> None:
        self.name, self.A = name, A
        self.b = A @ np.random.default_rng(0).standard_normal(A.shape[0]) if b is None else b
        self.calls: dict[str, Callable[[], Any]] = {}
        self.preparation: dict[str, tuple[float, float]] = {}

    def add_ours(self, label: str, build: Callable[[], Any]) -> None:
        def set_up() -> tuple[Any, Any]:
            return jaxcg.sparse(self.A), build()

        def solve(op: Any, M: Any, b: jax.Array) -> tuple[jax.Array, jax.Array]:
            x, info = jaxcg.cg(op, b, M=M, rtol=_RTOL)
            return x, info.iterations

        (op, M), seconds = timing.timed(set_up)
        b = jnp.asarray(self.b)
        compiled, compiling = timing.timed(lambda: jax.jit(solve).lower(op, M, b).compile())
        self._add(f"jaxcg, {label}{M}", functools.partial(compiled, op, M, b), seconds, compiling)

    def add_scipy(self, label: str, build: Callable[[], Any]) -> None:
        M, seconds = timing.timed(build)

        def solve() -> tuple[np.ndarray, int]:
            steps: list[None] = []
            x, _ = scipy.sparse.linalg.cg(
                self.A, self.b, M=M, rtol=_RTOL, callback=lambda _: steps.append(None)
            )
            return x, len(steps)

        self._add(label, solve, seconds, 0.0)

    def add_pyamg(self, matrix: Any, modes: Any = None) -> None:
        hierarchy, seconds = timing.timed(
            lambda: pyamg.smoothed_aggregation_solver(matrix, B=modes)
        )

        def solve() -> tuple[np.ndarray, int]:
            norms: list[float] = []
            return hierarchy.solve(
                self.b, tol=_RTOL, accel="cg", maxiter=2000, residuals=norms
            ), len(norms) - 1

        self._add("PyAMG", solve, seconds, 0.0)

    def _add(self, label: str, call: Callable[[], Any], set_up: float, compiling: float) -> None:
        self.calls[label], self.preparation[label] = call, (set_up, compiling)

    def run(self) -> list[float]:
        """Print the rows, and return each solve's time over the first one's."""
        first = {label: timing.timed(call) for label, call in self.calls.items()}
        times = {label: seconds for label, (_, seconds) in first.items()}
        times |= timing.race({k: call for k, call in self.calls.items() if times[k] < 5}, rounds=3)
        ratios = [seconds / next(iter(times.values())) for seconds in times.values()]
        for (label, ((x, steps), _)), ratio in zip(first.items(), ratios, strict=True):
            assert np.linalg.norm(self.b - self.A @ np.asarray(x)) <= 1.01 * _RTOL * np.linalg.norm(
                self.b
            )
            parts = (*self.preparation[label], times[label])
            timing.row(self.name, label, int(steps), *parts, sum(parts), ratio)
        return ratios


def jumping_coefficients() -> Any:
    """Linear elements on random points, with a chequerboard of conductivities 1 and 1e4."""
    rng, side = np.random.default_rng(0), np.linspace(0, 1, 500)
    points = np.stack(np.meshgrid(side, side), axis=-1)
    points[1:-1, 1:-1] += rng.uniform(-0.4, 0.4, (498, 498, 2)) * side[1]
    points = points.reshape(-1, 2)
    mesh = skfem.MeshTri(points.T.copy(), Delaunay(points).simplices.T.copy())
    basis = skfem.Basis(mesh, skfem.ElementTriP1())

    @skfem.BilinearForm
    def form(u: Any, v: Any, w: Any) -> Any:
        return np.where(np.floor(5 * w.x).sum(axis=0) % 2, 1e4, 1) * dot(grad(u), grad(v))

    inner = basis.complement_dofs(basis.get_dofs())
    return form.assemble(basis)[inner][:, inner].tocsr()


def multigrid() -> None:
    elasticity, modes = pyamg.gallery.linear_elasticity((200, 200))
    problems = {
        "Poisson 316²": pyamg.gallery.poisson((316, 316), format="csr"),
        "Poisson 1000²": pyamg.gallery.poisson((1000, 1000), format="csr"),
        "Poisson 46³": pyamg.gallery.poisson((46, 46, 46), format="csr"),
        "Poisson 100³": pyamg.gallery.poisson((100, 100, 100), format="csr"),
        "diffusion 1000²": training_problems.diffusion(1000, 1000).matrix(1),
        "jumps 500²": jumping_coefficients(),
        "elasticity 200²": elasticity,
    }
    for name, A in problems.items():
        # A random solution is mostly rough, and would flatter plain CG.
        contest = Contest(name, A, np.random.default_rng(0).standard_normal(A.shape[0]))
        if A is elasticity:
            contest.add_ours("", functools.partial(precond.amg, A, modes))
        else:
            contest.add_ours("auto: ", functools.partial(precond.auto, A))
        contest.add_pyamg(A.copy(), modes if A is elasticity else None)
        contest.run()


def files(matrices: dict[str, Any]) -> None:
    leads = []
    for name, A in matrices.items():
        contest = Contest(name, A)
        contest.add_ours("auto: ", functools.partial(precond.auto, A))
        if A.shape[0] > 4000:
            for build in (precond.jacobi, precond.block_jacobi, precond.chebyshev):
                contest.add_ours("", functools.partial(build, A))
        contest.add_scipy("SciPy, Jacobi", lambda A=A: scipy.sparse.diags_array(1 / A.diagonal()))
        leads.append(contest.run()[-1])
    if leads:
        print(f"\nGeometric mean of auto's lead over SciPy: {timing.geometric_mean(leads):.2f}")


def kernel() -> None:
    X = load_digits().data / 16
    K = jnp.asarray(np.exp(-cdist(X, X, "sqeuclidean") / 32))
    A, b = K + 0.01 * jnp.eye(len(X)), jnp.asarray(np.random.default_rng(0).standard_normal(len(X)))

    def ours(build: Any, K: jax.Array, A: jax.Array, b: jax.Array) -> Any:
        x, info = jaxcg.cg(A, b, M=build(K, rank=100, ridge=0.01), rtol=_RTOL)
        return x, info.iterations

    solvers = {
        "nystrom": functools.partial(ours, precond.nystrom),
        "pivoted_cholesky": functools.partial(ours, precond.pivoted_cholesky),
        "jax.scipy": lambda K, A, b: (jax.scipy.sparse.linalg.cg(A, b, tol=_RTOL)[0], None),
    }
    calls = {name: functools.partial(jax.jit(solve), K, A, b) for name, solve in solvers.items()}
    first = {name: timing.timed(call) for name, call in calls.items()}
    times = timing.race(calls, rounds=5)
    timing.table(
        "The digits kernel, s", "solver", "iterations", "compile", "set-up and solve", "× jax.scipy"
    )
    for name, ((x, steps), seconds) in first.items():
        assert jnp.linalg.norm(b - A @ x) <= 1.01 * _RTOL * jnp.linalg.norm(b)
        timing.row(
            name, steps or "", seconds - times[name], times[name], times["jax.scipy"] / times[name]
        )


def main() -> None:
    matrices = timing.symmetric_matrices(timing.matrix_folder(__doc__))
    columns = (
        "matrix",
        "solver",
        "iterations",
        "set-up",
        "compile",
        "solve",
        "total",
        "solve, × first",
    )
    timing.table("Multigrid, s", *columns)
    multigrid()
    timing.table("Matrices from files, s", *columns)
    files(matrices)
    kernel()


if __name__ == "__main__":
    main()
