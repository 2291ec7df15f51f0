"""The six lowest eigenpairs to 1e-5, beside SciPy's `lobpcg` with PyAMG and shift-invert `eigsh`.

The problems come from a Python file, as docs/benchmarks.md describes.
"""

import argparse
import functools
import pathlib
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import scipy.sparse.linalg

import jaxcg
from benchmarks import timing
from jaxcg._sparse.convert import to_scipy

COUNT, RTOL = 6, 1e-5
_QUICKEST = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True},
}


def by_lobpcg(A: Any, X: np.ndarray, M: Any, exact: Any, B: Any = None) -> Any:
    """Its tolerance is absolute, so it gets the loosest that the middle pair allows."""
    length = 1 if B is None else np.linalg.norm(B @ X[:, 0]) / (X[:, 0] @ B @ X[:, 0]) ** 0.5
    with warnings.catch_warnings(action="ignore"):
        tol = RTOL * np.median(exact) * length
        return scipy.sparse.linalg.lobpcg(A, X.copy(), B, M, largest=False, tol=tol, maxiter=500)


def by_eigsh(A: Any, B: Any = None, start: Any = None) -> Any:
    factor = scipy.sparse.linalg.splu(A.tocsc(), **_QUICKEST)
    inverse = scipy.sparse.linalg.LinearOperator(A.shape, factor.solve, dtype=float)
    return scipy.sparse.linalg.eigsh(A, COUNT, B, sigma=0, OPinv=inverse, tol=RTOL, v0=start)


def diffusion(problems: Any) -> None:
    columns = "steps", "s", "× lobpcg with PyAMG", "× eigsh with its factorisation"
    timing.table("Diffusion, with each multigrid already built", "grid", *columns)
    for shape in (300, 300), (40, 40, 40):
        timing.row(shape, *_on_grid(problems, shape))


def _on_grid(problems: Any, shape: tuple[int, ...]) -> list[Any]:
    product, log_k = problems.diffusion(shape)
    f, u = functools.partial(product, log_k=log_k), jnp.zeros(shape)
    K = scipy.sparse.csr_matrix(to_scipy(jaxcg.jacobian(f, u)(f, u)))
    solve = jax.jit(lambda A, M: jaxcg.lobpcg(A, COUNT, M=M, largest=False, rtol=RTOL))
    ours = functools.partial(solve, jaxcg.sparse(K), jaxcg.precond.amg(K))
    (values, _), info = ours()
    X = np.random.default_rng(0).normal(size=(K.shape[0], COUNT))
    M = pyamg.smoothed_aggregation_solver(K).aspreconditioner()
    calls = {"ours": ours, "lobpcg": functools.partial(by_lobpcg, K, X, M, values)}
    assert info.converged and np.allclose(calls["lobpcg"]()[0], values, rtol=RTOL, atol=0)
    if len(shape) == 2:
        calls["eigsh"] = functools.partial(by_eigsh, K)
    own, *peers = timing.race(calls, 3).values()
    return [int(info.iterations), own, *(seconds / own for seconds in peers), ""][:4]


def beam(problems: Any, cells: int = 14) -> None:
    """The design scales the stiffness node by node, as D K D, and keeps the mean of log D."""
    K, mass, modes = problems.vibrating_beam(cells, depth=0.8)
    K, along = scipy.sparse.csr_array(K), np.arange(K.shape[0]) // 3
    K.sort_indices()
    (i, j), A, B = K.tocoo().coords, jaxcg.sparse(K), jaxcg.sparse(mass)
    cell = np.ceil(modes[1::3, 5] * cells).astype(int)[along]

    def entries(design: jax.Array) -> jax.Array:
        scales = jnp.exp(design - design.mean())[cell]
        return K.data * scales[i] * scales[j]

    @functools.partial(jax.jit, donate_argnums=2)
    def step(design: jax.Array, X: jax.Array, M: Any) -> Any:
        def frequency(design: jax.Array) -> Any:
            now = A.with_values(entries(design))
            new = M.update(now, drift=0.25)
            (values, V), info = jaxcg.lobpcg(now, X, B, M=new, largest=False, rtol=RTOL)
            return jnp.log(values[0]), (values, V, new, info)

        slope, found = jax.grad(frequency, has_aux=True)(design)
        smooth = jnp.convolve(slope, jnp.hanning(len(slope) // 2), "same")
        return design + 2e-3 * smooth / abs(smooth).max(), *found

    design, M = jnp.zeros(cell.max() + 1), jaxcg.precond.amg(K, modes, updatable=True)
    X, seconds = np.random.default_rng(0).normal(size=(len(along), COUNT)), []
    hierarchy = pyamg.smoothed_aggregation_solver(
        scipy.sparse.bsr_matrix(K, blocksize=(3, 3)), modes
    )
    for k in range(30):
        now = scipy.sparse.csr_array((np.asarray(entries(design)), K.indices, K.indptr))
        start, began = np.asarray(X), time.perf_counter()
        design, values, X, M, info = jax.block_until_ready(step(design, X, M))
        assert info.converged, info
        if k >= 10 and k % 5 == 4:
            own, kept = time.perf_counter() - began, hierarchy.aspreconditioner()
            peers = (
                functools.partial(by_lobpcg, now, start, kept, values, mass),
                functools.partial(by_eigsh, now, mass, start.sum(axis=1)),
            )
            seconds.append([info.iterations, own, *map(timing.seconds, peers)])
    steps, own, *peers = np.mean(seconds, axis=0).tolist()
    columns = "unknowns", "steps", "s", "× lobpcg with PyAMG", "× eigsh"
    timing.table("Steps 15, 20, 25 and 30 of raising a beam's lowest frequency", *columns)
    timing.row(len(along), steps, own, *(seconds / own for seconds in peers))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", type=pathlib.Path)
    module = timing.imported(parser.parse_args().problems)
    jax.config.update("jax_enable_x64", True)
    diffusion(module)
    beam(module)
