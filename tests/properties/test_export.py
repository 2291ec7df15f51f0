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
from jaxcg._core import precision, programs
from tests import meshes
from tests.problems import convection, poisson, random, relative_error, spd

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


@functools.cache
def planned(build, dtype, **options):
    with programs.outside_traces():
        op = jaxcg.sparse(poisson(60).astype(dtype))
        return op, build(op, **options)


def updated(build, A, **options):
    op, M = planned(build, A.dtype, **options)
    op = op.with_values(op.values * A[0, 0])
    return op, M.update(op)


def training_step(A, b):
    op, M = updated(precond.amg, A, updatable=True)
    return jaxcg.cg(op, jnp.resize(b, 3600), M=M)


def warm_step(A, b):
    op, M = planned(precond.fsai, A.dtype, updatable=True)
    op, b = op.with_values(op.values * A[0, 0]), jnp.resize(b, 3600)
    return jaxcg.cg(op, b, M=M.update(op, drift=0.25), warm_start=jaxcg.WarmStart(b))


def gaussian_process(A, b):
    points = np.arange(len(b), dtype=b.dtype)
    K = jaxcg.kernel(lambda p, q: jnp.exp(-A[0, 0] * abs(p - q)), points, b**2)
    M = precond.vecchia(K, 3, 2)
    model, _ = jaxcg.posterior(K, b, M, rank=1, neighbours=2)
    predicted = model.variance(points), model.sample(points, key=KEY())[0]
    value, info = jaxcg.log_density(K, b, key=KEY(), M=M)
    return value + sum(v.sum() for v in predicted), info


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
        lambda x: (A * jnp.sinh(x)[None]).sum(axis=1) - b, b, bounds=(0, 1)
    ),
    "root": lambda A, b: jaxcg.root(lambda x: (A * jnp.sinh(x)[None]).sum(axis=1) - b, 0 * b),
    "fixed_point": lambda A, b: jaxcg.fixed_point(lambda x: jnp.tanh((A * x[None]).sum(1) / 99), b),
    "lobpcg": lambda A, b: jaxcg.lobpcg(A, 2),
    "a training step": training_step,
    "a warm step": warm_step,
    "a Gaussian process": gaussian_process,
    "sqrt": jaxcg.sqrt,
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
    "bounds": lambda A, b: jaxcg.minimize(bowl, b, (b,), bounds=(0, A[0])),
    "least_squares by products": lambda A, b: jaxcg.least_squares(
        jnp.cosh, b, dense=False, loss="huber"
    ),
    "amg of a flow": lambda A, b: (
        precond.amg(convection(30, 1.0), definite=False) @ jnp.resize(b, 900)
    ),
    **{
        f"update of {name}": lambda A, b, name=name, options=options: updated(
            getattr(precond, name), A, **options
        )[1]
        for name, options in {
            "jacobi": {},
            "block_jacobi": {},
            "chebyshev": {},
            "direct": {"definite": False},
            "fsai": {"updatable": True},
            "nystrom": {"rank": 3},
            "amg": {"updatable": True, "definite": False},
        }.items()
    },
    "sample": lambda A, b: jaxcg.sample(A, key=KEY(), M=precond.jacobi(A)),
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
    assert re.search("stablehlo.(while|multiply|divide)", text) and "f64>" not in text


def for_tpu(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("tpu",)).as_text()


@pytest.mark.defaults
@pytest.mark.parametrize(
    "name",
    [
        "gmres",
        "lstsq",
        "block_cg",
        "logdet",
        "a training step",
        "a warm step",
        "a Gaussian process",
        "sqrt",
        "least_squares",
        "root",
        "fixed_point",
        "bounds",
        "auto",
    ],
)
def test_no_program_reads_the_bits_of_a_float64(name):
    with jax.enable_x64(True):
        text = for_tpu((DIFFERENTIABLE | OTHERS)[name], A.astype(float), B.astype(float))
    assert "f64>" in text and not re.findall(r"bitcast_convert.*f64>.*", text)


@pytest.mark.parametrize("kind", ["Auto", "Explicit", "shard_map"])
@pytest.mark.parametrize("solver", [jaxcg.gmres, jaxcg.bicgstab, jaxcg.block_cg])
def test_no_complex_number_is_summed_over_devices(solver, kind):
    rows = meshes.rows("Auto" if kind == "shard_map" else kind)
    d = 2 + random(32, np.complex64) / 4
    d, axis_name = abs(d).astype(d.dtype) if solver is jaxcg.block_cg else d, None

    def solve(d, b):
        b = jnp.stack([b, b * b], 1) if solver is jaxcg.block_cg else b
        x = solver(lambda v: d * v, b, axis_name=axis_name)[0]
        return x[:, 0] if solver is jaxcg.block_cg else x

    if kind == "shard_map":
        axis_name, specs = "x", {"in_specs": jax.P("x"), "out_specs": jax.P("x")}
        solve = jax.shard_map(solve, mesh=rows.mesh, **specs)
    given = jax.device_put((d, random(32, np.complex64, 1)), rows)
    compiled = jax.jit(solve).lower(*given).compile()
    sums = re.findall(r"= (.*?) all-reduce", compiled.as_text())
    assert sums and not [shapes for shapes in sums if "c64" in shapes]
    assert relative_error(compiled(*given), np.asarray(given[1]) / d) < 1e-4


@pytest.mark.defaults
@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float16])
def test_half_precision_is_rounded_without_the_casts_that_a_gpu_deletes(dtype):
    values = np.float32([1 / 3, -700.1, 3e-6, 1e-9, 1e6, 0])
    like = np.zeros(6, dtype)
    traced = jax.make_jaxpr(lambda v: precision.stored_like(v, like))(values)
    last = traced.eqns[-1]
    assert last.primitive.name == "convert_element_type"
    before = traced.jaxpr.replace(eqns=traced.eqns[:-1], outvars=last.invars)
    with np.errstate(over="ignore"):
        expected = values.astype(dtype).astype(np.float32)
    np.testing.assert_array_equal(programs.evaluated(before, traced.consts, values)[0], expected)
    text = for_tpu(jaxcg.cg, A.astype(dtype), B.astype(dtype))
    assert re.search(rf"reduce_precision.*e8m{jnp.finfo(dtype).nmant}\b", text)


def _loops(jaxpr):
    """The programs that are repeated a known number of times."""
    for equation in jaxpr.eqns:
        for inner in programs.inner_programs(equation):
            yield from [inner] * (equation.params.get("length") == 7)
            yield from _loops(inner)


@pytest.mark.defaults
@pytest.mark.parametrize(
    "name", ["standard", "low precision", "minres", "gmres", "bicgstab", "block_cg"]
)
def test_no_step_between_two_checks_waits_for_the_host(name):
    options = {"low_precision": A.astype(jnp.bfloat16)} if name == "low precision" else {}
    solve = functools.partial(getattr(jaxcg, name, jaxcg.cg), check_every=7, **options)
    steps = list(_loops(jax.make_jaxpr(solve)(A, B[:, None] if name == "block_cg" else B)))
    assert steps and not any(map(waits_on_a_gpu, steps))


def waits_on_a_gpu(jaxpr):
    for equation in jaxpr.eqns:
        inner, platforms = (
            programs.inner_programs(equation),
            equation.params.get("branches_platforms"),
        )
        if platforms:
            inner = [
                branch for branch, used in zip(inner, platforms, strict=True) if used != ("cpu",)
            ]
        elif equation.primitive.name in ("while", "cond"):
            return True
        if any(map(waits_on_a_gpu, inner)):
            return True
    return False


@pytest.mark.defaults
def test_the_coarsest_factor_does_not_branch_for_each_block():
    def scans(jaxpr):
        for equation in jaxpr.eqns:
            inner = programs.inner_programs(equation)
            yield from inner * (equation.primitive.name == "scan")
            yield from (found for program in inner for found in scans(program))

    traced = jax.make_jaxpr(lambda A: updated(precond.amg, A, updatable=True)[1])(A)
    eliminations = [step for step in scans(traced) if "cholesky" in str(step)]
    assert eliminations and not any(map(waits_on_a_gpu, eliminations))


@pytest.mark.defaults
@pytest.mark.parametrize("solver", [jaxcg.cg, jaxcg.lstsq, jaxcg.gmres])
def test_a_solve_of_any_length_can_be_exported(solver):
    (n,) = jax.export.symbolic_shape("n")
    shapes = jax.ShapeDtypeStruct((n, n), np.float32), jax.ShapeDtypeStruct((n,), np.float32)
    saved = jax.export.export(jax.jit(solver))(*shapes).serialize()
    A, b = spd(7, 3, np.float32), random(7, np.float32)
    x, info = jax.export.deserialize(saved).call(A, b)
    assert info.converged and relative_error(x, np.linalg.solve(A, b)) < 1e-4
