"""Everything lowers for GPU and TPU. That needs no such device, and runs nothing."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import jaxcg
from jaxcg import optim, precond
from tests import meshes
from tests.problems import (
    convection,
    poisson,
    random,
    relative_error,
    spd,
)

A, B, KEY = spd(16, dtype=np.float32), random(16, np.float32), functools.partial(jax.random.key, 0)
GRID = poisson(4).astype(np.float32)
STRIPS = scipy.sparse.csr_array(np.kron(np.eye(3), np.ones((60, 60))), dtype=np.float32)
METHODS = "polak-ribiere hestenes-stiefel dai-yuan fletcher-reeves steepest-descent"


def bowl(x, b):
    return (jnp.cosh(x) - b * x).sum()


def optimiser_step(optimiser, b):
    fun = functools.partial(bowl, b=b)
    value, grad = jax.value_and_grad(fun)(B)
    optimiser = optax.with_extra_args_support(optimiser)
    return optimiser.update(grad, optimiser.init(B), B, value=value, grad=grad, value_fn=fun)


def sharded(A, b):
    op = jaxcg.sparse(GRID, sharding=meshes.rows())
    return jaxcg.cg(op.with_values(op.values * A[0, 0]), b, M=precond.block_jacobi(op))


DIFFERENTIABLE = {
    **{v: functools.partial(jaxcg.cg, variant=v) for v in ("standard", "flexible", "pipelined")},
    "low precision": lambda A, b: jaxcg.cg(A, b, low_precision=A.astype(jnp.bfloat16)),
    "steepest_descent": functools.partial(jaxcg.steepest_descent, history="full", on_failure="nan"),
    "minres": lambda A, b: jaxcg.minres(A, b, M=precond.block_jacobi(A, definite="absolute")),
    "gmres": lambda A, b: jaxcg.gmres(A, b, M=precond.block_jacobi(A, definite=False)),
    "bicgstab": lambda A, b: jaxcg.bicgstab(A, b, M=precond.jacobi(A, definite=False)),
    "conjugate_directions": jaxcg.conjugate_directions,
    "lstsq": lambda A, b: jaxcg.lstsq(A[:, :9], b),
    "block_cg": lambda A, b: jaxcg.block_cg(A, jnp.stack([b, b**2], 1)),
    "shifted_cg": lambda A, b: jaxcg.shifted_cg(A, b, b**2),
    "deflated_cg": lambda A, b: jaxcg.deflated_cg(A, b, basis=A[:, :2], null_space=b),
    "logdet": lambda A, b: jaxcg.logdet(A, key=KEY(), M=precond.nystrom(A, rank=3)),
    "sparse": lambda A, b: jaxcg.cg(jaxcg.sparse(GRID).with_values(A.ravel()[: GRID.nnz]), b),
    "strips": lambda A, b: jaxcg.cg(STRIPS, jnp.resize(b, 180)),
    "sharded": sharded,
    "check_every": functools.partial(jaxcg.cg, check_every=4),
    "least_squares": lambda A, b: jaxcg.least_squares(
        lambda x: (A * jnp.sinh(x)[None]).sum(axis=1) - b, B, bounds=(0, 1)
    ),
    "minimize": lambda A, b: jaxcg.minimize(bowl, B, (b,), M=A),
}
PRECONDITIONERS = {
    **{name: getattr(precond, name) for name in ("jacobi", "block_jacobi", "chebyshev", "auto")},
    "pivoted_cholesky": functools.partial(precond.pivoted_cholesky, rank=3),
    "fsai": lambda _: precond.fsai(GRID),
}
OTHERS = {
    **{name: lambda A, b, M=M: jaxcg.cg(A, b, M=M(A)) for name, M in PRECONDITIONERS.items()},
    "amg": lambda A, b: precond.amg(poisson(40).astype(np.float32)) @ jnp.resize(b, 1600),
    **{
        name: lambda A, b, name=name: jaxcg.maximize(bowl, B, (b,), method=name)
        for name in [*METHODS.split(), "takahashi", "sloboda", "newton-cg"]
    },
    "bounds": lambda A, b: jaxcg.minimize(bowl, B, (b,), bounds=(0, A[0])),
    "least_squares by products": lambda A, b: jaxcg.least_squares(
        jnp.cosh, b, dense=False, loss="huber"
    ),
    "amg of a flow": lambda A, b: (
        precond.amg(convection(30, 1.0), definite=False) @ jnp.resize(b, 900)
    ),
    "steihaug": lambda A, b: jaxcg.steihaug(A, b, 1.0),
    "imperfect_directions": lambda A, b: jaxcg.imperfect_directions(A, b, jnp.ones(3)),
    **{
        name: lambda A, b, name=name: optimiser_step(getattr(optim, name)(), b)
        for name in ("nonlinear_cg", "scale_by_nonlinear_cg", "hessian_free")
    },
}


def with_derivatives(solve):
    def all_three(A, b):
        def result(A, b):
            return solve(A, b)[0]

        value, pull = jax.vjp(result, A, b)
        return pull(value), jax.jvp(result, (A, b), (A, b))

    return all_three


PROGRAMS = {name: with_derivatives(solve) for name, solve in DIFFERENTIABLE.items()} | OTHERS


@pytest.mark.nans  # JAX's check would add nothing to a program that does not run
@pytest.mark.parametrize("program", PROGRAMS.values(), ids=PROGRAMS)
@pytest.mark.essential
def test_it_lowers_for_accelerators_in_float32_at_full_precision(program):
    with jax.enable_x64(False), jax.default_matmul_precision("default"):
        text = jax.export.export(jax.jit(program), platforms=["cuda", "tpu"])(A, B).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert not [name for name in calls if re.search("callback|lapack|cpu|blas_", name)]
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    assert [line for line in products if "HIGHEST, HIGHEST" not in line] == []
    assert "stablehlo.while" in text or "stablehlo.multiply" in text
    assert "f64>" not in text


@pytest.mark.defaults
@pytest.mark.parametrize("solver", [jaxcg.cg, jaxcg.lstsq, jaxcg.gmres])
def test_a_solve_of_any_length_can_be_exported(solver):
    (n,) = jax.export.symbolic_shape("n")
    shapes = jax.ShapeDtypeStruct((n, n), np.float32), jax.ShapeDtypeStruct((n,), np.float32)
    saved = jax.export.export(jax.jit(solver))(*shapes).serialize()
    A, b = spd(7, 3, np.float32), random(7, np.float32)
    x, info = jax.export.deserialize(saved).call(A, b)
    assert info.converged and relative_error(x, np.linalg.solve(A, b)) < 1e-4
