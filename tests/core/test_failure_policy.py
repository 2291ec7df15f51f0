"""`on_failure` governs the solve and the solves made for its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests import meshes
from tests.problems import at_most, every_solver

A = np.diag(np.arange(1.0, 21))
EASY, HARD = np.eye(20)[0], np.ones(20)
FROM_COMPILED_CODE = (jax.errors.JaxRuntimeError, ValueError)


def total(policy, solver=jaxcg.cg):
    return lambda b: solver(A, b, on_failure=policy, **at_most(1, solver))[0].sum()


@pytest.mark.nans
@every_solver
@pytest.mark.essential
def test_nan_marks_only_what_failed(solver):
    value, gradient = jax.value_and_grad(total("nan", solver))(EASY)
    assert value == 1 and np.isnan(gradient).all()
    lanes = jax.vmap(total("nan", solver))(np.stack([EASY, HARD]))
    np.testing.assert_array_equal(lanes, [1, np.nan])


@pytest.mark.nans
def test_nan_marks_a_failed_tangent_solve():
    value, tangent = jax.jvp(total("nan"), (EASY,), (HARD,))
    assert value == 1 and np.isnan(tangent)


def test_raise_gives_an_ordinary_exception_outside_jit():
    with pytest.raises(jaxcg.SolveError, match="MAX_ITERATIONS after 1 iteration,"):
        total("raise")(HARD)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda f: jax.jit(f)(HARD), "The solve failed"),
        (lambda f: jax.jit(lambda: f(HARD))(), "The solve failed"),
        (lambda f: jax.vmap(f)(np.stack([EASY, HARD])), "The solve failed"),
        (lambda f: jax.jit(jax.grad(f))(EASY), "for a derivative failed"),
        (lambda f: jax.jvp(f, (EASY,), (HARD,)), "for a derivative failed"),
    ],
    ids=["jit", "jit-closure", "vmap", "grad", "jvp"],
)
@pytest.mark.essential
def test_warn_and_raise_reach_through_transformations(call, text):
    with pytest.warns(jaxcg.SolveWarning, match=text) as caught:
        jax.block_until_ready(call(total("warn")))
        jax.effects_barrier()
    assert len(caught) == 1
    with pytest.raises(FROM_COMPILED_CODE, match=text):
        jax.block_until_ready(call(total("raise")))


def test_raise_fires_when_only_info_is_used():
    with pytest.raises(FROM_COMPILED_CODE, match="The solve failed"):
        steps = jax.jit(lambda b: jaxcg.cg(A, b, maxiter=1, on_failure="raise")[1].iterations)
        steps(HARD).block_until_ready()


@pytest.mark.parametrize("policy", ["warn", "raise", "nan"])
def test_a_good_solve_is_left_alone(policy):
    def loss(b):
        return jaxcg.cg(A, b, rtol=1e-10, on_failure=policy)[0].sum()

    gradients = jax.jit(jax.vmap(jax.grad(loss)))(np.stack([EASY, HARD]))
    jax.effects_barrier()
    np.testing.assert_allclose(gradients, [1 / np.diag(A)] * 2, rtol=1e-7)


@pytest.mark.parametrize("policy", ["ignore", "nan"])
def test_the_quiet_policies_compile_no_host_callback(policy):
    assert "callback" not in jax.jit(jax.grad(total(policy))).lower(jnp.asarray(EASY)).as_text()


def _raising(d, cap, **options):
    return jaxcg.cg(lambda v: d * v, d**2, maxiter=cap, on_failure="raise", **options)[0]


def _in_shard_map(solve):
    specs = {"in_specs": (jax.P("x"), jax.P()), "out_specs": jax.P(), "mesh": meshes.rows().mesh}
    return jax.shard_map(lambda d, cap: jax.lax.psum(solve(d, cap).sum(), "x"), **specs)


ON_FOUR_DEVICES = {
    "Auto": lambda d, cap: _raising(d, cap).sum(),
    "Explicit": lambda d, cap: _raising(d, cap).sum(),
    "in_shardings": lambda d, cap: _raising(d, cap).sum(),
    "backward": lambda d, cap: jax.grad(
        lambda d: (_raising(d, 99, derivative_maxiter=cap) ** 2).sum() / 2
    )(d).sum(),
    "one lane": lambda d, cap: jax.vmap(_raising)(
        d.reshape(4, 8), cap + jnp.array([99, 99, 0, 99])
    ).sum(),
    "one device": _in_shard_map(
        lambda d, cap: _raising(d, cap + jnp.where(jax.lax.axis_index("x") == 2, 0, 99))
    ),
}


@pytest.mark.defaults
@pytest.mark.parametrize("case", ON_FOUR_DEVICES)
@pytest.mark.essential("Auto", "in_shardings")
def test_all_devices_raise_together_and_the_next_solve_works(case):
    rows, d = meshes.rows(case if case == "Explicit" else "Auto"), np.arange(1, 33, dtype="f")
    if case == "in_shardings":
        run = jax.jit(ON_FOUR_DEVICES[case], in_shardings=(rows, None))
    else:
        run, d = jax.jit(ON_FOUR_DEVICES[case]), jax.device_put(d, rows)
    with pytest.raises(FROM_COMPILED_CODE, match="jaxcg: .* failed"):
        run(d, 1).block_until_ready()
    np.testing.assert_allclose(run(d, 99), 528, rtol=1e-3)
    # JAX would raise the error again at each barrier, until a new effect runs on those devices.
    jax.jit(lambda d: jax.debug.callback(id, d) or d)(jax.device_put(d, rows))
    jax.effects_barrier()


_ONE_OF_TWO = """
import sys, jax, numpy as np, jaxcg
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]))
jax.set_mesh(mesh := jax.make_mesh((4,), ("x",)))
d = jax.device_put(np.arange(1, 33, dtype="f"), jax.NamedSharding(mesh, jax.P("x")))
def total(d, cap):
    return jaxcg.cg(lambda v: d * v, d**2, maxiter=cap, on_failure="raise")[0].sum()
try:
    jax.jit(total)(d, 1).block_until_ready()
except Exception as error:
    print("MAX_ITERATIONS" in str(error), round(float(jax.jit(total)(d, 99))))
jax.distributed.shutdown()
"""


def test_two_processes_raise_together():
    outputs = meshes.in_two_processes(lambda address, k: ["-c", _ONE_OF_TWO, address, str(k)])
    assert [output.splitlines()[-1] for output in outputs] == ["True 528"] * 2
