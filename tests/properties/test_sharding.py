"""Sharded arrays and `shard_map`, against the same calls on one device."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree

import jaxcg
from tests import meshes, programs
from tests.meshes import both_kinds_of_axis, is_split
from tests.problems import random, relative_error, spd

N = 64
D = {"u": 1 + random(N) ** 2, "z": 1 + random((N, 2), seed=1) ** 2}
B = {"u": random(N, seed=2), "z": random((N, 2), np.complex128, seed=3)}


def times(d, v):
    return jax.tree.map(lambda d, v: d.astype(v.dtype) * v, d, v)


def energy(x, d, b):
    terms = jax.tree.map(lambda d, x, b: (d * abs(x) ** 2 / 2 - (b.conj() * x).real).sum(), d, x, b)
    return sum(jax.tree.leaves(terms))


def block(d, b, **options):
    B = jax.tree.map(lambda v: jnp.stack([v, v * v], -1), b)
    X, info = jaxcg.block_cg(functools.partial(times, d), B, rtol=1e-10, **options)
    return jax.tree.map(lambda v: v[..., 0], X), info


def minimize(d, b, axis_name=None, **options):
    def total(x):
        return lax.psum(energy(x, d, b), axis_name) if axis_name else energy(x, d, b)

    return jaxcg.minimize(total, b, gtol=1e-9, axis_name=axis_name, **options)


def linear(solver, **fixed):
    return lambda d, b, **more: solver(functools.partial(times, d), b, rtol=1e-10, **fixed, **more)


SOLVES = {
    "cg": linear(jaxcg.cg, history="full", maxiter=100),
    "pipelined": linear(jaxcg.cg, variant="pipelined"),
    "lstsq": linear(jaxcg.lstsq),
    "minres": linear(jaxcg.minres),
    "gmres": linear(jaxcg.gmres),
    "bicgstab": linear(jaxcg.bicgstab),
    "block_cg": block,
    "minimize": minimize,
}
every_solve = pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)


def with_gradient(solve):
    def loss(d, b):
        x, info = solve(d, b)
        return sum((abs(leaf) ** 2).sum() for leaf in jax.tree.leaves(x)), (x, info.converged)

    return jax.grad(loss, (0, 1), has_aux=True)


def check(results, sharding):
    gradient, (x, converged) = results
    solution = jax.tree.map(np.divide, B, D)
    expected = (
        jax.tree.map(lambda d, x: -2 * abs(x) ** 2 / d, D, solution),
        jax.tree.map(lambda d, x: 2 * x.conj() / d, D, solution),
    )
    assert converged.all() and is_split((x, gradient), sharding)
    for found, wanted in zip(
        *map(jax.tree.leaves, ((x, gradient), (solution, expected))), strict=True
    ):
        assert relative_error(found, wanted) < 1e-7


@pytest.mark.parametrize(
    ("name", "kind"),
    [("cg", "Auto"), ("pipelined", "Auto"), ("minres", "Auto"), ("minimize", "Auto")]
    + [(name, "Explicit") for name in ("cg", "lstsq", "gmres", "bicgstab", "block_cg", "minimize")],
)
@pytest.mark.essential
def test_sharded_trees_keep_their_sharding_and_no_loop_gathers(name, kind):
    solve, sharding = SOLVES[name], meshes.rows(kind)
    with jax.set_mesh(sharding.mesh):
        arguments = jax.device_put((D, B), sharding)
        compiled = jax.jit(with_gradient(solve)).lower(*arguments).compile()
        results, loops = compiled(*arguments), programs.loops_of(compiled)
    check(results, sharding)
    assert loops and all(c.kind == "all-reduce" and c.bytes < 16 * N for c in sum(loops, []))


def mapped(solve, sharding, **options):
    specs = {"in_specs": jax.P("x"), "out_specs": (jax.P("x"), jax.P())}

    def local(d, b):
        x, info = solve(d, b, axis_name="x")
        return x, jaxcg.Info(info.status, info.iterations, 0)

    return jax.shard_map(local, mesh=sharding.mesh, **specs, **options)


@every_solve
@pytest.mark.essential
def test_inside_shard_map_the_sums_cross_the_named_axis(solve):
    sharding = meshes.rows()
    check(
        jax.jit(with_gradient(mapped(solve, sharding)))(*jax.device_put((D, B), sharding)), sharding
    )


def test_shard_map_without_type_checks_takes_the_same_steps():
    x, info = jax.jit(mapped(SOLVES["cg"], meshes.rows(), check_vma=False))(D, B)
    expected, alone = SOLVES["cg"](D, B)
    assert info.iterations == alone.iterations and relative_error(x["z"], expected["z"]) < 1e-10


@pytest.mark.parametrize("name", ["cg", "minimize"])
def test_without_an_axis_name_each_device_solves_its_own_problem(name):
    def local(d):
        x, info = SOLVES[name](d, jnp.ones(N // 4))
        return x, info.iterations[None]

    d = np.append(np.ones(N // 4), D["u"][N // 4 :])
    spec = jax.P("x")
    x, steps = jax.jit(
        jax.shard_map(local, mesh=meshes.rows().mesh, in_specs=spec, out_specs=spec)
    )(d)
    assert relative_error(x, 1 / d) < 1e-8 and steps[0] <= 1 < steps[1]


def test_a_leaf_that_every_device_holds_whole_counts_once():
    def local(u, shared):
        b = {"u": u, "shared": shared}
        return jaxcg.cg(lambda v: v, b, maxiter=0, axis_name="x")[1].residual_norm

    specs = {"in_specs": (jax.P("x"), jax.P()), "out_specs": jax.P()}
    norm = jax.jit(jax.shard_map(local, mesh=meshes.rows().mesh, **specs))(B["u"], D["u"])
    assert float(norm) == pytest.approx(np.linalg.norm(ravel_pytree((B["u"], D["u"]))[0]))


def test_least_squares_with_its_rows_split_and_its_unknown_whole():
    A, b = random((N, 20)), random(N)
    specs = {"in_specs": jax.P("x"), "out_specs": jax.P()}
    solve = functools.partial(jaxcg.lstsq, rtol=1e-11, axis_name="x")
    x, _ = jax.jit(jax.shard_map(solve, mesh=meshes.rows().mesh, **specs))(A, b)
    assert relative_error(x, np.linalg.lstsq(A, b)[0]) < 1e-9


@both_kinds_of_axis
def test_a_dense_matrix_split_by_rows_needs_no_mesh_context(kind):
    sharding, A = meshes.rows(kind), spd(N)
    split_A, b = jax.device_put((A, B["u"]), sharding)
    x, _ = jaxcg.cg(split_A, b, rtol=1e-10)
    assert is_split(x, sharding) and relative_error(x, np.linalg.solve(A, B["u"])) < 1e-8


@pytest.mark.parametrize("kind", ["Auto", "Explicit", "shard_map"])
@pytest.mark.parametrize(
    ("variant", "preconditioned", "reductions"),
    [("standard", False, 2), ("standard", True, 2), ("pipelined", True, 1)],
)
def test_reductions_in_an_iteration(kind, variant, preconditioned, reductions):
    def solve(d, b, **options):
        M = functools.partial(times, jax.tree.map(lax.rsqrt, d)) if preconditioned else None
        return linear(jaxcg.cg, variant=variant, M=M)(d, b, **options)

    sharding = meshes.rows("Auto" if kind == "shard_map" else kind)
    function = mapped(solve, sharding) if kind == "shard_map" else solve
    innermost = programs.loops(function, *jax.device_put((D, B), sharding))[0]
    assert [c.kind for c in innermost] == ["all-reduce"] * reductions


def test_mistakes_with_axes_are_named():
    sharding = meshes.rows("Explicit")
    b = jax.device_put(B["u"], sharding)
    with pytest.raises(ValueError, match="enclosing `jax.shard_map`"):
        jaxcg.cg(lambda v: v, b, axis_name="x")
    with pytest.raises(TypeError, match="does not shard"):
        jaxcg.conjugate_directions(lambda v: v, b)
    with pytest.raises(ValueError, match="check_vma=True"):
        mapped(SOLVES["lstsq"], meshes.rows(), check_vma=False)(D, B)
    with pytest.raises(ValueError, match="psum"):
        mapped(lambda d, b, **o: jaxcg.minimize(energy, b, (d, b), **o), meshes.rows())(D, B)


def through_shard_map(local, *specs):
    return jax.shard_map(local, mesh=meshes.rows().mesh, in_specs=specs, out_specs=jax.P())


def with_shared_leaf(solver, d, s, axis_name):
    """Each of the two leaves is coupled to the other, and all devices hold the second whole."""

    def total(v):
        return lax.psum(v.sum(), axis_name)

    def product(x):
        return d * x[0] + x[1] / N, 3 * x[1] + total(x[0]) / N

    def bowl(x):
        return total(d * x[0] ** 2 / 2 + x[0] * x[1] / N - x[0] / d) + x[1] * (1.5 * x[1] - s)

    if solver == "cg":
        x, _ = jaxcg.cg(product, (1 / d, s), rtol=1e-11, axis_name=axis_name)
    else:
        x, _ = jaxcg.minimize(bowl, (d, s), gtol=1e-10, axis_name=axis_name)
    return x[1] ** 2 + total(x[0] ** 2)


def with_shared_unknown(solver, d, s, axis_name):
    """Data parallelism: the rows of the data are split."""

    def total(v):
        return lax.psum(v, axis_name)

    R = jnp.stack([d, 1 / d], axis=1)
    if solver == "cg":
        x, _ = jaxcg.cg(lambda v: total(R.T @ (R @ v)) + s * v, jnp.ones(2), rtol=1e-11)
    elif solver == "lstsq":
        x, _ = jaxcg.lstsq(R, d * d, damp=s, rtol=1e-11, axis_name=axis_name)
    else:
        x, _ = jaxcg.minimize(lambda x: total(((R @ x - s) ** 2).sum()), jnp.ones(2), gtol=1e-9)
    return x @ x


def closed_form(problem, solver, d, s):
    if problem is with_shared_leaf:
        shared = (s - (d**-2).sum() / N) / (3 - (1 / d).sum() / N**2)
        return shared**2 + (((1 / d - shared / N) / d) ** 2).sum()
    R = jnp.stack([d, 1 / d], axis=1)
    ridge, b = {
        "cg": (s, jnp.ones(2)),
        "lstsq": (s**2, R.T @ d**2),
        "minimize": (0.0, s * R.sum(axis=0)),
    }[solver]
    return (jnp.linalg.solve(R.T @ R + ridge * jnp.eye(2), b) ** 2).sum()


@pytest.mark.parametrize(
    ("problem", "solver"),
    [(with_shared_leaf, name) for name in ("cg", "minimize")]
    + [(with_shared_unknown, name) for name in ("cg", "lstsq", "minimize")],
)
def test_gradients_through_what_all_devices_share_count_it_once(problem, solver):
    exact = functools.partial(closed_form, problem, solver)
    split = through_shard_map(
        functools.partial(problem, solver, axis_name="x"), jax.P("x"), jax.P()
    )
    found, expected = (
        ravel_pytree(jax.jit(jax.value_and_grad(f, (0, 1)))(D["u"], 2.0))[0] for f in (split, exact)
    )
    assert relative_error(found, expected) < 1e-7


def test_an_option_may_differ_between_devices():
    A, b, shifts, spec = spd(6), random(6), np.arange(1.0, 5), jax.P("x")

    def local(shift):
        return jaxcg.shifted_cg(A, b, shift, rtol=1e-10)[0]

    X = jax.jit(jax.shard_map(local, mesh=meshes.rows().mesh, in_specs=spec, out_specs=spec))(
        shifts
    )
    assert relative_error(X, [np.linalg.solve(A + s * np.eye(6), b) for s in shifts]) < 1e-8


@pytest.mark.parametrize("name", ["jacobi", "block_jacobi", "chebyshev"])
def test_preconditioners_take_a_dense_matrix_on_explicit_axes(name):
    A, build = spd(N) * np.outer(D["u"], D["u"]), getattr(jaxcg.precond, name)
    split_A, b = jax.device_put((A, B["u"]), meshes.rows("Explicit"))
    found, expected = (
        jaxcg.cg(a, v, M=build(a), maxiter=5)[0] for a, v in ((split_A, b), (A, B["u"]))
    )
    assert relative_error(found, expected) < 1e-8


def test_columns_need_not_be_split_as_the_rows_are():
    rows, A, columns = meshes.rows("Explicit"), spd(N), random((N, 4))
    by_columns = jax.NamedSharding(rows.mesh, jax.P(None, "x"))
    X, _ = jaxcg.block_cg(A, jax.device_put(columns, by_columns), rtol=1e-10)
    assert is_split(X, by_columns) and relative_error(X, np.linalg.solve(A, columns)) < 1e-8
    x, _ = jaxcg.deflated_cg(*jax.device_put((A, B["u"]), rows), basis=columns, rtol=1e-10)
    assert relative_error(x, np.linalg.solve(A, B["u"])) < 1e-8
