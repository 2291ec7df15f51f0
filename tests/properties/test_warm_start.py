"""A `WarmStart` saves work, and changes nothing else."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jaxcg
from jaxcg import Monitor, Status, WarmStart
from tests import boundary_problems
from tests.problems import poisson, random, relative_error, spd

SOLVERS = pytest.mark.parametrize(
    "solver", [jaxcg.cg, jaxcg.minres, jaxcg.gmres, jaxcg.bicgstab], ids=lambda v: v.__name__
)
N = 144
GRID, FIELD, B, TARGET = poisson(12).toarray(), random(N, seed=1), random(N), random(N, seed=2)


def matrix(solver, t, xp=jnp):
    wind = 0.3 * np.eye(N, k=1) * (solver in (jaxcg.gmres, jaxcg.bicgstab))
    return GRID + wind + xp.diag(0.1 * xp.exp(t * FIELD.copy()))


@functools.partial(jax.jit, static_argnums=(0, 3))
def step(solver, t, warm, rtol=1e-8):
    def loss(t, warm, monitor):
        options = {"rtol": rtol} if rtol else {}
        x, info = solver(matrix(solver, t), B.copy(), warm_start=warm, monitor=monitor, **options)
        return ((x - TARGET.copy()) ** 2).sum() / 2, (x, info)

    (slope, warm, seen), (x, info) = jax.grad(loss, (0, 1, 2), has_aux=True)(t, warm, Monitor())
    return slope, warm, x, info, seen


def exact(solver, t):
    A = matrix(solver, t, np)
    x = np.linalg.solve(A, B)
    return -np.linalg.solve(A.T, x - TARGET) @ (0.1 * FIELD * np.exp(t * FIELD) * x), x


def assert_saves_work(solver, rtol, error):
    warm, work = WarmStart(B), []
    for t in 0.01 * np.arange(7):
        slope, warm, x, info, seen = step(solver, t, warm, rtol)
        assert info.usable and not seen.failures
        assert max(map(relative_error, (slope, x), exact(solver, t))) < error
        work.append([info.iterations, seen.iterations])
    assert (np.array(work[-1]) < 0.5 * np.array(work[0])).all()


@SOLVERS
@pytest.mark.essential
def test_both_solves_get_shorter_along_a_run(solver):
    assert_saves_work(solver, 1e-8, 1e-5)


@SOLVERS
@pytest.mark.defaults
def test_they_do_in_single_precision_too(solver):
    assert_saves_work(solver, None, 1e-2)


@SOLVERS
@pytest.mark.nans
def test_whatever_it_holds_the_results_are_right_and_it_recovers(solver):
    used = step(solver, 0.3, step(solver, 0.5, WarmStart(B))[1])[1]
    cold = step(solver, 0.0, WarmStart(B))[3].iterations
    spoilers = [lambda v, k=k: jnp.full_like(v, k) for k in (np.nan, np.inf, 1.0, 1e300, 1e-300)]
    spoilers += [lambda v: 2 * v, lambda v: -1e30 * v, lambda v: v.at[()].set(random(v.size)[0])]
    for spoil in spoilers:
        slope, warm, x, info, seen = step(solver, 0.0, jax.tree.map(spoil, used))
        assert info.converged and info.usable and not seen.failures
        assert max(map(relative_error, (slope, x), exact(solver, 0.0))) < 1e-5
        assert 10 * info.iterations < 13 * cold
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(warm))
        *_, info, seen = step(solver, 0.0, warm)
        assert int(info.iterations) == seen.iterations == 0


@pytest.mark.parametrize("solver", [jaxcg.cg, jaxcg.gmres], ids=["energy", "residual"])
def test_the_start_is_the_best_point_in_the_span_of_the_last_solutions_and_x0(solver):
    A, warm, loads = spd(), WarmStart(np.zeros(20), depth=3), random(5 * 20).reshape(5, 20)
    for b in loads[:4]:
        warm = solver(A, b, rtol=1e-12, warm_start=warm)[1].warm_start
    V = np.c_[np.linalg.solve(A, loads[1:4].T), np.ones(20)]
    tests = V if solver is jaxcg.cg else A @ V
    start, _ = solver(A, loads[4], np.ones(20), maxiter=0, warm_start=warm)
    assert relative_error(start, V @ np.linalg.solve(tests.T @ A @ V, tests.T @ loads[4])) < 1e-8


@pytest.mark.defaults
@pytest.mark.parametrize("stiffness, load", [(1, 1), (2e11, 1e-9), (1e-15, 1e12)])
def test_a_compliance_needs_no_backward_step_in_any_units(stiffness, load):
    A, b = jaxcg.sparse(stiffness * poisson(30)), load * random(900)

    def loss(b, warm, monitor):
        x, info = jaxcg.cg(A, b, warm_start=warm, monitor=monitor)
        return -0.3 * jax.lax.stop_gradient(b) @ x, info

    gradient, warm, steps = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True)), WarmStart(b), []
    for k, amplitude in enumerate([1, -30, 1e-3, 7, -0.2]):  # only the direction moves smoothly
        now = amplitude * (b + 0.01 * k * np.roll(b, 1))
        (slope, warm, seen), info = gradient(now, warm, Monitor())
        expected = -0.3 * scipy.sparse.linalg.spsolve(stiffness * poisson(30), now)
        assert relative_error(slope, expected) < 1e-3
        assert (seen.solves, seen.failures, seen.iterations) == (1, 0, 0)
        steps.append(info.iterations)
    assert steps[-1] < 0.4 * steps[0]


def test_a_start_that_fits_the_residual_is_still_checked():
    """A load of a millionth on the softest mode doubles x."""
    stiffness = np.r_[1e-6, np.linspace(1, 2, 19)]
    b, solve = np.r_[1e-6, np.ones(19)], functools.partial(jaxcg.cg, np.diag(stiffness))
    M = np.diag(1 / stiffness)
    warm = solve(b, M=M, warm_start=WarmStart(b))[1].warm_start
    b[0] *= 5
    x, info = solve(b, M=M, warm_start=warm)
    assert info.usable and relative_error(x, b / stiffness) < 1e-4


@pytest.mark.defaults
def test_a_wrong_answer_does_not_become_usable_by_repetition():
    half = poisson(7)
    A, b = scipy.sparse.block_diag([1e10 * half, half]).toarray(), np.ones(98)
    warm, wave = WarmStart(b), np.sin(np.linspace(0, 3, 98))
    for t in 0.06, 0.04, 0.02, 0, 0, 0:
        x, info = jaxcg.gmres(A, b + t * wave, warm_start=warm)
        assert not info.usable or relative_error(x, np.linalg.solve(A, b + t * wave)) < 2e-2
        warm = info.warm_start


@pytest.mark.defaults
@pytest.mark.parametrize("is_function", [False, True])
def test_the_free_constant_of_a_neumann_problem_does_not_grow(is_function):
    line = np.diff(np.eye(12), axis=0)
    G = np.vstack([np.kron(line, np.eye(12)), np.kron(np.eye(12), line)])

    def step(warm, t):
        A = G.T @ ((1.5 + jnp.sin(t + 3 * random(len(G))))[:, None] * G)
        b = B.copy() * jnp.cos(t) + TARGET.copy() * jnp.sin(t)
        x, info = jaxcg.cg((lambda v: A @ v) if is_function else A, b - b.mean(), warm_start=warm)
        return info.warm_start, (info.usable, abs(x.mean()) / x.std())

    usable, offsets = jax.lax.scan(step, WarmStart(B.copy()), 0.003 * np.arange(300))[1]
    assert usable.all() and offsets.max() < 1e-4


@pytest.mark.nans
@pytest.mark.parametrize("entry, status", [(np.nan, "NON_FINITE"), (-9.0, "NOT_POSITIVE_DEFINITE")])
def test_a_bad_matrix_has_its_status_and_leaves_the_past_as_it_was(entry, status):
    A, b = np.array(spd()), random(20)
    warm = jaxcg.cg(A, b, warm_start=WarmStart(b))[1].warm_start
    spoilt = A.copy()
    spoilt[3, 3] *= entry
    _, info = jaxcg.cg(spoilt, b, warm_start=warm)
    assert info.status == Status[status]
    x, _ = jaxcg.cg(A, b, maxiter=0, warm_start=info.warm_start)
    assert relative_error(x, np.linalg.solve(A, b)) < 1e-3


@pytest.mark.parametrize("solver", [jaxcg.cg, jaxcg.gmres], ids=["cg", "gmres"])
def test_complex_trees_under_scan_and_vmap(solver):
    A, twist = spd(), np.exp(1j * random(20))
    H, b = twist[:, None] * A * twist.conj(), {"u": twist * random(20, seed=1), "v": np.ones(2)}

    def loss(t, warm):
        def product(x):
            return {"u": H @ x["u"] + (1 + t).astype(complex) * x["u"], "v": (2 + t) * x["v"]}

        x, info = solver(product, b, rtol=1e-8, warm_start=warm)
        return (x["u"] * twist).real.sum() + x["v"].sum(), info.iterations

    def run(ts):
        def one(warm, t):
            (slope, warm), steps = jax.grad(loss, (0, 1), has_aux=True)(t, warm)
            return warm, (slope, steps)

        return jax.lax.scan(one, WarmStart(b), ts)[1]

    ts = np.array([[0.0], [1.0]]) + 0.01 * np.arange(6)
    slopes, steps = jax.jit(jax.vmap(run))(ts)
    for t, slope in zip(ts.ravel(), slopes.ravel(), strict=True):
        inverse = np.linalg.inv(H + (1 + t) * np.eye(20))
        expected = -(inverse @ inverse @ b["u"] * twist).real.sum() - 2 / (2 + t) ** 2
        assert relative_error(slope, expected) < 1e-6
    assert (2 * steps[:, -1] <= steps[:, 0]).all()


@pytest.mark.parametrize("solver", [jaxcg.cg, jaxcg.gmres], ids=["cg", "gmres"])
def test_derivatives_of_either_mode_and_the_second_order(solver):
    A, b = spd(), random(20)
    warm = solver(A, b, warm_start=WarmStart(b))[1].warm_start

    def loss(t, solve):
        return (solve(A + t * jnp.diag(b**2), t * b) ** 3).sum()

    def slopes(solve):
        f = functools.partial(loss, solve=solve)
        return jax.jit(lambda t: (jax.jacfwd(f)(t), jax.hessian(f)(t)))(0.7)

    found = slopes(lambda A, b: solver(A, b, rtol=1e-11, warm_start=warm)[0])
    np.testing.assert_allclose(found, slopes(jnp.linalg.solve), rtol=1e-7)


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_on_split_rows_it_stays_split(kind):
    mesh = jax.make_mesh((4,), ("x",), axis_types=(getattr(jax.sharding.AxisType, kind),))
    host, sharding = poisson(11), jax.NamedSharding(mesh, jax.P("x"))
    A = jaxcg.sparse(host, sharding=sharding)

    def loss(b, warm, monitor):
        x, info = jaxcg.cg(A, b, rtol=1e-8, warm_start=warm, monitor=monitor)
        return (x**2).sum() / 2, info

    gradient = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))
    for b in random(121), A.pad(random(121)):
        (_, warm, cold), _ = gradient(b, WarmStart(b), Monitor())
        (slope, warm, seen), info = gradient(3 * b, warm, Monitor())
        expected = np.linalg.solve((host @ host).toarray(), 3 * random(121))
        assert relative_error(np.asarray(slope)[:121], expected) < 1e-6
        assert int(info.iterations) + seen.iterations < cold.iterations / 4
    assert jax.tree.leaves(warm)[0].sharding.is_equivalent_to(sharding, 1)


def test_inside_shard_map():
    mesh, b, stiffness = jax.make_mesh((4,), ("x",)), random(40), np.linspace(1, 99, 40)
    specs = jax.tree.map(lambda v: jax.P("x") if v.ndim else jax.P(), WarmStart(b))

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=(jax.P("x"), jax.P("x"), specs), out_specs=jax.P())
    def loss(d, b, warm):
        x, info = jaxcg.cg(lambda v: d * v, b, rtol=1e-8, warm_start=warm, axis_name="x")
        return jax.lax.psum(x @ x, "x") / 2, info.iterations

    def placed(tree):
        return jax.tree.map(
            lambda v: jax.device_put(v, jax.NamedSharding(mesh, jax.P(*["x"][: v.ndim]))), tree
        )

    with jax.set_mesh(mesh):
        gradient = jax.grad(loss, (1, 2), has_aux=True)
        (_, warm), cold = gradient(*placed((stiffness, b, WarmStart(b))))
        (slope, _), steps = gradient(*placed((stiffness, 2 * b, warm)))
    assert relative_error(slope, 2 * b / stiffness**2) < 1e-6 and 4 * steps < cold


def bratu(u, strength):
    return poisson(12).toarray() @ u - strength / 169 * jnp.exp(u)


@pytest.mark.parametrize("method, sign", [("gmres", 1), ("cg", 1), ("cg", -1)])
def test_root_needs_fewer_steps_of_all_kinds(method, sign):
    def loss(strength, warm, monitor):
        u, info = jaxcg.root(
            lambda u: sign * bratu(u, strength), np.zeros(N), method=method, warm_start=warm,
            monitor=monitor,
        )  # fmt: skip
        return u @ TARGET, (u, info)

    gradient, warm, work = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True)), WarmStart(B), []
    for strength in 5 + 0.02 * np.arange(6):
        (slope, warm, seen), (u, info) = gradient(strength, warm, Monitor())
        J = GRID - np.diag(strength / 169 * np.exp(u))
        assert info.usable and np.abs(np.linalg.solve(J, bratu(u, strength))).max() < 1e-7
        assert relative_error(slope, np.linalg.solve(J, np.exp(u) / 169) @ TARGET) < 1e-5
        work.append([info.iterations, info.linear_iterations, seen.iterations])
    assert (np.array(work[-1]) <= np.array([0.8, 0.5, 0.5]) * np.array(work[0])).all(), work


def test_time_stepping_hands_its_adjoints_back_to_earlier_steps():
    grid = jnp.linspace(0, 1, 300)

    def loss(rate, monitor, warm, solver):
        def step(carry, _):
            def A(u):
                return u - rate * jnp.diff(jnp.pad(u, 1), 2)

            u, warm = carry
            options = {"warm_start": warm, "monitor": monitor, "rtol": 1e-8}
            u, info = solver(A, u, u if warm is None else None, **options)
            return (u, info.warm_start), None

        first = jnp.exp(-50 * (grid - 0.4) ** 2)
        return ((jax.lax.scan(step, (first, warm), length=100)[0][0] - grid) ** 2).sum()

    gradient = jax.jit(jax.grad(loss, (0, 1)), static_argnums=3)
    for solver in jaxcg.cg, jaxcg.bicgstab:
        expected, cold = gradient(20.0, jaxcg.Monitor(), None, solver)
        slope, seen = gradient(20.0, jaxcg.Monitor(), jaxcg.WarmStart(grid), solver)
        assert seen.iterations < 0.75 * cold.iterations and seen.failures == 0
        np.testing.assert_allclose(slope, expected, rtol=1e-3)


@pytest.mark.nans
def test_root_stays_on_the_branch_of_its_start():
    def root(x0, a, warm):
        return jaxcg.root(lambda x: x**2 - a, x0, warm_start=warm)

    x0, a = np.array([1 + 1j, 1 + 0j]), np.array([2j, 4 + 0j])
    other = root(np.array([1, -1]) * x0, a, WarmStart(x0))[1].warm_start
    for warm in other, jax.tree.map(lambda v: v * np.nan, other):
        assert relative_error(root(x0, 1.1 * a, warm)[0], np.sqrt(1.1 * a)) < 1e-6
    warm = jax.grad(lambda warm, a: root(x0, a, warm)[0].real.sum(), (0, 1))(other, a)[0]
    assert relative_error(jax.tree.leaves(warm)[0], np.sqrt(a)) < 1e-6


def test_it_can_be_stored_and_donated():
    A, b = spd(), random(20)
    solve = jax.jit(lambda warm: jaxcg.cg(A, b, warm_start=warm)[1], donate_argnums=0)
    warm = solve(WarmStart(b)).warm_start
    saved = jaxcg.storage.to_arrays(warm)
    for restored in pickle.loads(pickle.dumps(warm)), jaxcg.storage.from_arrays(None, saved):
        info = solve(restored)
        assert info.iterations == 0 and "warm_start" not in info.to_dict()


@pytest.mark.parametrize(
    "call, error, words",
    [
        (lambda b: jaxcg.cg(spd(), b, warm_start=b), TypeError, "starting point is `x0`"),
        (lambda b: jaxcg.cg(spd(), b, warm_start=WarmStart(b[1:])), ValueError, "shapes"),
        (lambda b: jaxcg.cg(spd(), b + 0j, warm_start=WarmStart(b)), TypeError, "complex"),
        (lambda b: WarmStart(b, depth=0), ValueError, "`depth`"),
        (lambda b: WarmStart(b, dept=2), TypeError, "`dept`"),
        (
            lambda b: jaxcg.cg(spd(), b, warm_start=WarmStart(b), derivative="unrolled"),
            ValueError,
            "implicit",
        ),
    ],
)
def test_misuse_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call(random(20))


@pytest.mark.defaults
@pytest.mark.parametrize("columns", [(), (2,)])
@pytest.mark.parametrize("build", [jaxcg.precond.direct, jaxcg.precond.jacobi])
def test_a_neumann_problem_stays_usable_and_centred_in_each_column(build, columns):
    A = jaxcg.sparse(0.37 * boundary_problems.conduction((24, 24)))
    M, loads = build(A), random((2, 576, *columns), np.float32).cumsum(axis=1)

    def step(warm, t):
        b = loads[0] * jnp.cos(t) + loads[1] * jnp.sin(t)
        x, info = jaxcg.cg(A, b - b.mean(0), M=M.update(A), warm_start=warm)
        return info.warm_start, (info.usable, abs(x.mean(0)).max() / x.std())

    usable, offsets = jax.lax.scan(step, WarmStart(loads[0]), 0.05 * np.arange(200))[1]
    assert usable.all() and offsets.max() < 0.05
