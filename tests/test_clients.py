"""What other libraries hand us: their own pytrees, derivative rules, and JAX's checks."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental import checkify
from jax.experimental.sparse import BCOO, BCSR

import jaxcg
from jaxcg import optim, precond
from tests.problems import (
    SOLVERS,
    compilations,
    every_solver_and_family,
    poisson,
    random,
    relative_error,
    spd,
)

pytestmark = pytest.mark.defaults


@jax.tree_util.register_pytree_node_class
class Field:
    def __init__(self, values):
        self.values = values

    def __eq__(self, other):
        raise AssertionError("the library must not compare the user's objects")

    def tree_flatten(self):
        return (self.values,), None

    @classmethod
    def tree_unflatten(cls, _, leaves):
        return cls(*leaves)


def doubled(field):
    return Field(2 * field.values)


@every_solver_and_family
def test_a_class_that_cannot_be_compared_is_a_vector(solver):
    np.testing.assert_allclose(solver(doubled, Field(jnp.ones(2)))[0].values, 0.5, rtol=1e-6)


def test_such_a_class_serves_the_other_functions_too():
    b = Field(jnp.array([1.0, -1.0]))
    x, _ = jaxcg.deflated_cg(
        doubled, b, null_space=Field(jnp.zeros(2)), M=precond.jacobi(doubled, b)
    )
    found = x, jaxcg.lstsq(doubled, b)[0], jaxcg.steihaug(doubled, b, 9.0)[0]
    np.testing.assert_allclose([x.values for x in found], [[0.5, -0.5]] * 3, rtol=1e-6)


def test_large_integers_do_not_wrap_around():
    b = [3_000_000_000, 1]
    for given in (b, np.array(b), np.array(b, np.uint64)):
        np.testing.assert_allclose(jaxcg.cg(np.eye(2), given)[0], b)
    np.testing.assert_allclose(jaxcg.cg(np.diag([2**40, 2**40]), [2**70, 0])[0], [2**30, 0])
    np.testing.assert_allclose(jaxcg.cg(lambda v: v, {"n": 2**40})[0]["n"], 2**40)
    x, _ = jaxcg.minimize(lambda x, c: ((x - c / 1e9) ** 2).sum(), np.zeros(2), (np.array(b),))
    np.testing.assert_allclose(x, [3, 0], atol=1e-5)


@pytest.mark.parametrize(("size", "fate"), [(1e-40, "zero"), (1e-60, "zero"), (1e40, "infinite")])
def test_a_cast_that_loses_the_values_is_named(size, fate):
    with pytest.warns(RuntimeWarning, match=f"`b`.*become {fate}.*from float64 to float32"):
        jaxcg.cg(np.eye(2), np.full(2, size))
    with pytest.warns(RuntimeWarning, match=f"`A`.*become {fate}"):
        jaxcg.sparse(size * poisson(2))
    assert jaxcg.cg(np.eye(2) + 1e-300, np.array([1, 1e-60]))[1].converged


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr"])
def test_no_argument_is_written_to(form):
    A = poisson(26).astype(np.float32)
    backwards = np.concatenate([np.arange(*A.indptr[i : i + 2])[::-1] for i in range(676)])
    A = scipy.sparse.csr_array((A.data[backwards], A.indices[backwards], A.indptr)).asformat(form)
    arrays = [A.data, *(A.coords if form == "coo" else (A.indices, A.indptr))]
    before = [array.copy() for array in arrays]
    for build in (jaxcg.sparse, precond.amg, precond.jacobi, precond.auto):
        build(A)
    precond.fsai(A, pattern=A)
    assert all(map(np.array_equal, arrays, before))


def test_multigrid_is_not_random():
    np.random.seed(0)
    first, second = (jax.tree.leaves(precond.amg(poisson(40))) for _ in range(2))
    assert all(map(np.array_equal, first, second))
    assert np.random.rand() == np.random.RandomState(0).rand()


def test_equal_callbacks_each_get_their_own_steps():
    @dataclasses.dataclass
    class Recorder:
        steps: list = dataclasses.field(default_factory=list, compare=False)

        def __call__(self, step):
            self.steps.append(step.iteration)

    first, second = Recorder(), Recorder()
    for recorder, cap in (first, 1), (second, 2):
        jaxcg.cg(spd(), random(20), maxiter=cap, callback=recorder)
    jax.effects_barrier()
    assert (first.steps, second.steps) == ([1], [1, 2])


def model():
    return {
        "w": jnp.zeros(2),
        "count": jnp.array(16777217),
        "index": np.array([1, 0]),
        "key": jax.random.key(0),
        "act": jnp.tanh,
        "mask": jnp.array([True, True]),
    }


def model_loss(p):
    return (p["mask"] * (p["act"](p["w"][p["index"]]) - jnp.array([0.5, 0.0])) ** 2).sum()


def test_leaves_that_are_no_parameters_come_back_unchanged():
    start, seen = model() | {"used": 0, "size": 2}, []
    x, info = jaxcg.minimize(
        lambda p: model_loss(p) + (p["used"] - jnp.ones(p["size"]).sum() - 0.5) ** 2,
        start,
        M=lambda g: jax.tree.map(lambda leaf: 2 * leaf, g),
        callback=seen.append,
        history="full",
        maxiter=50,
    )
    assert all(x[name] is start[name] for name in ("count", "index", "key", "act", "mask", "size"))
    np.testing.assert_allclose([*x["w"], x["used"]], [0, np.arctanh(0.5), 2.5], atol=1e-4)
    np.testing.assert_array_equal(info.history.iterates["w"][info.iterations], x["w"])
    assert seen[-1].x["count"] == 16777217 and seen[-1].x["act"] is jnp.tanh


@pytest.mark.parametrize("name", ["nonlinear_cg", "hessian_free", "scale_by_nonlinear_cg"])
def test_the_optimisers_leave_such_leaves_alone(name):
    params, optimiser = model(), optax.with_extra_args_support(getattr(optim, name)())
    value, slope = jax.value_and_grad(lambda w: model_loss(params | {"w": w}))(params["w"])
    grad = dict.fromkeys(params) | {"w": slope}
    step, _ = optimiser.update(
        grad, optimiser.init(params), params, value=value, grad=grad, value_fn=model_loss
    )
    assert (step["w"][1] > 0) == ("scale" not in name) and step["act"] is None
    assert step["count"] is None or params["count"] + step["count"] == 16777217


def on_host(v):
    return 2 * v


@jax.custom_vjp
def twice(v):
    return jax.pure_callback(on_host, v, v, vmap_method="expand_dims")


twice.defvjp(lambda v: (twice(v), None), lambda _, pull: (twice(pull),))


def test_hessian_free_takes_its_model_at_an_update_too():
    def loss(outputs):
        return ((outputs - 1) ** 2).sum()

    def predict(w):
        return twice(w) ** 2

    def step(built, **given):
        w, optimiser = jnp.ones(1), optim.hessian_free(damping=1e-6, **built)
        value, grad = jax.value_and_grad(fun := lambda w: loss(predict(w)))(w)
        state = optimiser.init(w)
        return optimiser.update(grad, state, w, value=value, grad=grad, value_fn=fun, **given)[0]

    pair = {"model_fn": predict, "loss_fn": loss}
    np.testing.assert_allclose([step(pair), step({}, **pair)], [[-3 / 8]] * 2, rtol=1e-5)
    with pytest.raises(ValueError, match="go together"):
        step({}, model_fn=predict)
    with pytest.warns(UserWarning, match=r"\['damping'\].*hessian_free"):
        np.testing.assert_allclose(step({}, damping=1.0), -3 / 11, rtol=1e-5)


WITH_A_RULE = {
    "cg": jaxcg.cg,
    "lstsq": jaxcg.lstsq,
    "wide": lambda A, b: jaxcg.lstsq(lambda v: A(v[:2]), b, jnp.zeros(3)),
    "block": lambda A, b: jaxcg.block_cg(A, b[:, None]),
    "shifted": lambda A, b: jaxcg.shifted_cg(A, b, [0.0]),
    "null space": lambda A, b: jaxcg.deflated_cg(A, b, null_space=0 * b, M=precond.jacobi(A, b)),
    "minimize": lambda A, b: jaxcg.minimize(
        lambda x: ((A(x) - b) ** 2).sum(), b, method="newton-cg"
    ),
}


@pytest.mark.parametrize("solve", WITH_A_RULE.values(), ids=WITH_A_RULE)
def test_an_operator_with_a_custom_vjp_works_in_reverse_mode(solve):
    total = jax.value_and_grad(lambda t: solve(lambda v: twice(t * v), jnp.ones(2))[0].sum())
    np.testing.assert_allclose(jax.jit(total)(2.0), [0.5, -0.25], rtol=1e-4)


def test_logdet_differentiates_only_what_has_a_tangent():
    def value(t, w=jnp.array([0.0, 1, 4])):  # noqa: B008
        A = lambda v: twice(v) * 0 + (t + jnp.sqrt(w)) * v  # noqa: E731
        return jaxcg.logdet(A, jnp.ones(3), key=jax.random.key(0))[0]

    np.testing.assert_allclose([jax.jacfwd(value)(2.0), jax.grad(value)(2.0)], 13 / 12, rtol=1e-4)
    assert np.isnan(jax.value_and_grad(value)(np.nan)).all()


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_nan_member_spoils_no_other_derivative(jacobian):
    d, B, shifts = np.array([1.0, 2]), np.array([[1, np.nan], [1, 1]]), np.array([1, np.nan])

    def block(t, B):
        return jaxcg.block_cg(t * np.diag(d), B)[0].sum(axis=0)

    def shifted(t, shifts):
        return jaxcg.shifted_cg(t * np.diag(d), np.ones(2), shifts)[0].sum(axis=1)

    in_t, in_B = jacobian(block, (0, 1))(1.0, B)
    np.testing.assert_allclose([*in_t, *in_B[0, :, 0]], [-1.5, np.nan, 1, 0.5], rtol=1e-5)
    in_t, in_shifts = jacobian(shifted, (0, 1))(1.0, shifts)
    np.testing.assert_allclose([*in_t, in_shifts[0, 0]], [-17 / 36, np.nan, -13 / 36], rtol=1e-5)
    assert np.isnan(in_B[1, :, 1]).all() and np.isnan(in_shifts[1, 1])


@pytest.mark.parametrize("shape", [(5, 2), (300, 40), (20_000, 3)])
def test_a_residual_is_fitted_by_zero(shape):
    for seed in range(8):
        A, b = random(shape, np.float32, seed), random(shape[0], np.float32, seed + 9)
        residual = b - A @ np.linalg.lstsq(A.astype(float), b)[0]
        x, info = jaxcg.lstsq(A, residual.astype(np.float32), on_failure="nan")
        assert info.converged and np.abs(x).max() < 1e-5


@pytest.mark.parametrize(
    "function", [jnp.sin, jax.nn.relu, lambda v: v * v, lambda v: twice(v) ** 2, lambda v: v + 1]
)
def test_lstsq_names_a_nonlinear_function(function):
    with pytest.raises(TypeError, match="nonlinear"):
        jaxcg.lstsq(function, jnp.ones(2))


def bowl(x):
    return ((x - 1) ** 2).sum()


def test_a_bowl_raises_no_alarm_step_by_step():
    with jax.disable_jit(), jax.debug_nans(True):
        np.testing.assert_allclose(jaxcg.minimize(bowl, jnp.zeros(2))[0], 1, rtol=1e-5)


CHECKED = {
    **{
        method: functools.partial(jaxcg.minimize, bowl, method=method, gtol=0.0, maxiter=9)
        for method in ("hager-zhang", "polak-ribiere", "takahashi", "sloboda", "newton-cg")
    },
    "own beta": functools.partial(jaxcg.minimize, bowl, method=lambda g, h, d: g @ g / (h @ h)),
    "steihaug": lambda b: jaxcg.steihaug(np.diag([1.0, 0] * 6), b, 9.0),
    **{
        name: functools.partial(solver, np.diag([1.0, 0] * 6), history=True, on_failure="ignore")
        for name, solver in (SOLVERS | {"lstsq": jaxcg.lstsq}).items()
    },
}


@pytest.mark.parametrize("program", CHECKED.values(), ids=CHECKED)
def test_checkify_finds_no_nan_and_no_division_by_zero(program, monkeypatch):
    # checkify does not look inside a custom solve.
    monkeypatch.setattr(jax.lax, "custom_linear_solve", lambda A, b, solve, *_, **k: solve(A, b))
    checked = jax.jit(checkify.checkify(program, checkify.float_checks))
    for start in (jnp.zeros(12), jnp.ones(12), jnp.arange(12.0)):
        assert checked(start)[0].get() is None
    jax.clear_caches()


@pytest.mark.parametrize("solver", [jaxcg.cg, jaxcg.lstsq], ids=["cg", "lstsq"])
def test_a_solve_of_any_length_can_be_exported(solver):
    (n,) = jax.export.symbolic_shape("n")
    shapes = jax.ShapeDtypeStruct((n, n), np.float32), jax.ShapeDtypeStruct((n,), np.float32)
    saved = jax.export.export(jax.jit(solver))(*shapes).serialize()
    A, b = spd(7, 3, np.float32), random(7, np.float32)
    x, info = jax.export.deserialize(saved).call(A, b)
    assert info.converged and relative_error(x, np.linalg.solve(A, b)) < 1e-4


def test_constant_indices_inside_jit_are_ordered_on_the_host():
    A = poisson(5).tocoo()

    @jax.jit
    def solve(t):
        coo = BCOO((t * A.data, np.stack(A.coords, 1)), shape=A.shape)
        csr = BCSR((t * A.data, A.col, A.tocsr().indptr), shape=A.shape)
        assert "diagonals" in repr(jaxcg.sparse(coo)) and "diagonals" in repr(jaxcg.sparse(csr))
        return jaxcg.cg(coo, A @ np.ones(25))[0]

    np.testing.assert_allclose(solve(2.0), 0.5, rtol=1e-4)


@pytest.mark.parametrize("rule", [jax.nn.relu, jax.nn.softplus, twice])
def test_a_gradient_through_a_custom_rule_compiles_once(rule):
    gradient = jax.grad(lambda t: jaxcg.cg(lambda v: rule(t) * v, np.ones(3))[0].sum())
    gradient(jnp.full(3, 1.0))
    t = jnp.full(3, 2.0)
    with compilations() as seen:
        found = gradient(t)
    assert not seen
    np.testing.assert_allclose(found, jax.grad(lambda t: (1 / rule(t)).sum())(t), rtol=1e-5)
