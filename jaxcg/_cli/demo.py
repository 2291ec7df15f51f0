"""The built-in example: a Poisson problem, and a derivative through its solve."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse
from jax import Array

import jaxcg

_SIDE = 200


def run(rtol: float) -> tuple[jaxcg.Info, list[str]]:
    """The outcome of the solve, with its history, and the lines of the report."""
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(_SIDE, _SIDE))
    laplacian = jaxcg.sparse(scipy.sparse.kronsum(line, line, format="csr") * (_SIDE + 1) ** 2)

    @jax.jit
    def mean_heat(loss: float, op: jaxcg.SparseOperator) -> tuple[Array, jaxcg.Info]:
        options: dict[str, Any] = {"rtol": rtol, "history": True, "maxiter": 20 * _SIDE}
        u, info = jaxcg.cg(lambda v: op @ v + loss * v, jnp.ones(_SIDE**2), **options)
        return u.mean(), info

    jax.block_until_ready(mean_heat(1.0, laplacian))
    start = time.perf_counter()
    mean, info = jax.block_until_ready(mean_heat(1.0, laplacian))
    seconds = time.perf_counter() - start
    slope, _ = jax.grad(mean_heat, has_aux=True)(1.0, laplacian)
    step = 1e-2
    difference = mean_heat(1 + step, laplacian)[0] - mean_heat(1 - step, laplacian)[0]
    return info, [
        f"problem     -Laplace(u) + c u = 1 on a {_SIDE} x {_SIDE} grid, at c = 1",
        f"solve       {info.message}",
        f"time        {seconds * 1e3:.0f} ms on {jax.default_backend()}, once compiled",
        f"mean(u)     {mean:.8f}",
        f"d mean/dc   {slope:.8f} by jax.grad through the solve",
        f"            {difference / (2 * step):.8f} by finite differences",
    ]
