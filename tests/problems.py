"""Matrices with a chosen spectrum, and the solver × operator × dtype table."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import jaxcg


def random(shape, dtype=np.float64, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *np.atleast_1d(shape)))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def with_spectrum(eigenvalues, dtype=np.float64, seed=1):
    n = len(eigenvalues)
    basis, _ = np.linalg.qr(random((n, n), np.result_type(dtype, np.float64), seed))
    matrix = (basis * np.asarray(eigenvalues)) @ basis.conj().T
    return ((matrix + matrix.conj().T) / 2).astype(dtype)


def spd(n=20, condition=50, dtype=np.float64, seed=1):
    return with_spectrum(np.geomspace(1, condition, n), dtype, seed)


def smooth_kernel(n, ridge):
    t = np.linspace(0, 1, n)
    return np.exp(-50 * (t[:, None] - t) ** 2) + ridge * np.eye(n)


def laplacian(n):
    return scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def poisson(side):
    return scipy.sparse.kronsum(laplacian(side), laplacian(side), format="csr")


def convection(side, speed):
    """Upwind differences, for a flow across the grid."""
    line = laplacian(side) + speed * scipy.sparse.diags_array(
        [-1.0, 1.0], offsets=[-1, 0], shape=(side, side)
    )
    return scipy.sparse.kronsum(line, line, format="csr")


def unsymmetric(n=20, dtype=np.float64):
    return (random((n, n), dtype, seed=5) / n**0.5 + 2 * np.eye(n)).astype(dtype)


def relative_error(found, expected):
    found, expected = np.asarray(found).astype(complex), np.asarray(expected).astype(complex)
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def off_diagonal(gram):
    """The largest cosine between two different vectors."""
    lengths = np.sqrt(np.diag(gram).real)
    return np.abs(gram / np.outer(lengths, lengths) - np.eye(len(gram))).max()


def energy_errors(A, b, iterates):
    errors = np.asarray(iterates) - np.linalg.solve(A, b)
    return np.sqrt(np.einsum("ki,ij,kj->k", errors.conj(), A, errors).real)


def both_derivatives(function, point, tangents, cotangent):
    """The tangent and the cotangents, from one evaluation of the function."""
    _, push = jax.linearize(function, *point)
    return push(*tangents), jax.linear_transpose(push, *point)(cotangent)


def rtol_for(dtype):
    return 1e-4 if np.finfo(dtype).bits == 32 else 1e-11


@contextlib.contextmanager
def compilations():
    """Yields a list that gains an entry for each program that XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


class WithMatmul:
    def __init__(self, matrix):
        self.matrix = jnp.asarray(matrix)

    def __matmul__(self, v):
        return self.matrix @ v


class WithMv:
    def __init__(self, matrix):
        self.mv = functools.partial(jnp.matmul, jnp.asarray(matrix))


def _full_pattern(A):
    return jaxcg.sparse(scipy.sparse.csr_array(np.ones(A.shape)))


# These take a traced matrix too.
TRACEABLE = {
    "dense": jnp.asarray,
    "function": lambda A: lambda v: jnp.asarray(A) @ v,
    "with_values": lambda A: _full_pattern(A).with_values(jnp.ravel(A)),
    "bcoo": lambda A: BCOO.fromdense(jnp.asarray(A), nse=A.size),
    "bcsr": lambda A: BCSR.fromdense(jnp.asarray(A), nse=A.size),
    "matmul": WithMatmul,
    "mv": WithMv,
}
OPERATORS = {
    **TRACEABLE,
    "numpy": np.asarray,
    "scipy": scipy.sparse.coo_matrix,
    "sparse": lambda A: jaxcg.sparse(scipy.sparse.csr_array(A)),
}


def _patient_descent(A, b, x0=None, *, maxiter=5000, **options):
    return jaxcg.steepest_descent(A, b, x0, maxiter=maxiter, **options)


@functools.partial(jax.jit, static_argnums=1)
def _stacked(tree, factors):
    return jax.tree.map(lambda v: jnp.stack([f * jnp.asarray(v) for f in factors], -1), tree)


@functools.partial(jax.jit, static_argnums=1)
def _first(tree, axis=0):
    return jax.tree.map(lambda leaf: jnp.take(leaf, 0, axis), tree)


def _one_of_a_block(A, b, x0=None, **options):
    X, info = jaxcg.block_cg(A, _stacked(b, (1, 0)), _stacked(x0, (1, 0)), **options)
    return _first(X, -1), _first(info)


def _one_of_the_shifts(A, b, x0=None, **options):
    if x0 is not None or options.pop("M", None) is not None:
        pytest.skip("shifted_cg takes neither x0 nor M")
    return _first(jaxcg.shifted_cg(A, b, [0.0, 1.0], **options))


def _deflating(A, b, x0=None, **options):
    basis = jax.tree.map(lambda v: random((*np.shape(v), 1)) * (np.size(v) > 3), b)
    return jaxcg.deflated_cg(A, b, x0, basis=basis, **options)


FAMILIES = {
    "block": _one_of_a_block,
    "shifted": _one_of_the_shifts,
    "deflated": _deflating,
}
SOLVERS = {
    "cg": jaxcg.cg,
    "flexible": functools.partial(jaxcg.cg, variant="flexible"),
    "pipelined": functools.partial(jaxcg.cg, variant="pipelined"),
    "descent": _patient_descent,
    "directions": jaxcg.conjugate_directions,
    "reorthogonalised": functools.partial(jaxcg.conjugate_directions, basis="residuals"),
}
INDEFINITE = {"minres": jaxcg.minres, "gmres": jaxcg.gmres, "bicgstab": jaxcg.bicgstab}
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def at_most(steps, solver):
    """The keywords for that, as the `maxiter` of `gmres` counts cycles."""
    return {"maxiter": steps} | ({"restart": 1} if solver is jaxcg.gmres else {})


def each_of(solvers):
    return pytest.mark.parametrize("solver", solvers.values(), ids=solvers)


every_solver = each_of(SOLVERS | INDEFINITE)
every_definite_solver = each_of(SOLVERS | FAMILIES)
_ALL = SOLVERS | FAMILIES | INDEFINITE
every_solver_and_family = each_of(_ALL)


# The kinds in a group reach a solver as one pytree, so with one dtype they share a program.
_GROUPS = [
    ("dense", "numpy"),
    ("function", "matmul", "mv"),
    ("with_values", "scipy", "sparse"),
    ("bcoo", "bcsr"),
]


def table(operators, sparing=False):
    """Every solver meets every operator and every dtype, in pairings that rotate from solver to
    solver. A family takes one group of operators, as with `sparing` every solver but `cg` does."""
    rows = [
        pytest.param(solver, operators[kind], dtype, id=f"{name}-{kind}-{dtype.__name__}")
        for i, (name, solver) in enumerate(_ALL.items())
        for j, group in enumerate(_GROUPS)
        if name == "cg" or (name in SOLVERS and not sparing) or j == 2 * i % 3
        for dtype in [DTYPES[(i + j) % len(DTYPES)]]
        for kind in group
        if kind in operators
    ]
    return pytest.mark.parametrize(("solver", "operator", "dtype"), rows)
