"""The optax transformations keep optax's conventions, and train a network."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_digits

import jaxcg
from jaxcg import optim
from tests.objectives import ROSENBROCK_START, bowl, model, model_loss, quadratic, rosenbrock
from tests.problems import random, relative_error, spd
from tests.rules import twice

OPTIMISERS = {
    "nonlinear_cg": jaxcg.optim.nonlinear_cg,
    "in a chain": lambda: optax.chain(
        optax.identity(), jaxcg.optim.nonlinear_cg("polak-ribiere"), optax.identity()
    ),
    "direction": lambda: optax.chain(
        jaxcg.optim.scale_by_nonlinear_cg(),
        optax.scale(-1.0),
        optax.scale_by_zoom_linesearch(30, curv_rtol=0.1),
    ),
    "hessian_free": jaxcg.optim.hessian_free,
}


def train(optimiser, loss, params, steps):
    def step(carry, _):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        params = optax.apply_updates(params, updates)
        return (params, state), params

    return jax.jit(lambda: jax.lax.scan(step, (params, optimiser.init(params)), length=steps))()


@pytest.mark.nans  # optax's line search keeps NaN in its state
@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, np.float64) for name in OPTIMISERS if name != "nonlinear_cg"]
    + [(name, np.float32) for name in OPTIMISERS if name != "in a chain"],
)
@pytest.mark.essential
def test_each_minimises_in_scan_and_then_stays(name, dtype):
    A, b = spd(dtype=dtype), random(20, dtype)

    def loss(params):
        return bowl(params["w"], A, b)

    with jax.numpy_dtype_promotion("standard" if name == "direction" else "strict"):
        (params, state), _ = train(OPTIMISERS[name](), loss, {"w": np.ones(20, dtype)}, 300)
    assert params["w"].dtype == dtype
    assert np.abs(jax.grad(loss)(params)["w"]).max() < (2e-3 if dtype == np.float32 else 1e-7)
    np.testing.assert_allclose(optax.tree.get(state, "value"), loss(params), rtol=1e-5)


@pytest.mark.parametrize("name", ["nonlinear_cg", "hessian_free"])
def test_complex_parameters_take_jaxs_gradient(name):
    A, b = spd(5, dtype=complex), random(5, complex)
    (z, _), _ = train(OPTIMISERS[name](), lambda z: quadratic(z, A, b), 0 * b, 40)
    assert relative_error(z, np.linalg.solve(A, b)) < 1e-8


@pytest.mark.parametrize("method", ["hager-zhang", "sloboda"])
def test_nonlinear_cg_takes_the_steps_of_minimize(method):
    _, iterates = train(jaxcg.optim.nonlinear_cg(method), rosenbrock, ROSENBROCK_START, 10)
    options = {"method": method, "maxiter": 40_000, "history": "full"}  # as in test_minimize.py
    history = jaxcg.minimize(rosenbrock, ROSENBROCK_START, **options)[1].history
    np.testing.assert_allclose(iterates, np.asarray(history.iterates)[1:11], atol=1e-8)


@pytest.mark.parametrize("gauss_newton", [False, True])
@pytest.mark.essential
def test_a_hessian_free_step_solves_the_damped_system(gauss_newton):
    X, w = random((9, 3)), random(3, seed=1) / 9

    def model(w):
        return jnp.tanh(X @ w)

    def misfit(outputs):
        return jnp.sum(jnp.cosh(outputs - 0.1))

    def loss(w):
        return misfit(model(w))

    parts = {"model_fn": model, "loss_fn": misfit} if gauss_newton else {}
    optimiser = jaxcg.optim.hessian_free(damping=3.0, rtol=1e-12, **parts)
    (found, state), _ = train(optimiser, loss, w, 1)

    @jax.jit
    def curvature_and_gradient(w):
        J = jax.jacfwd(model)(w)
        B = J.T @ jax.hessian(misfit)(model(w)) @ J if gauss_newton else jax.hessian(loss)(w)
        return B, jax.grad(loss)(w)

    B, gradient = map(np.asarray, curvature_and_gradient(w))
    np.testing.assert_allclose(found, w - np.linalg.solve(B + 3 * np.eye(3), gradient))
    assert state.accepted and state.damping == 2


@pytest.mark.parametrize("name", ["nonlinear_cg", "hessian_free"])
def test_a_masked_parameter_stays_put(name):
    optimiser = optax.chain(optax.masked(optax.set_to_zero(), (True, False)), OPTIMISERS[name]())
    ((a, b), _), _ = train(
        optimiser, lambda p: (p[0] - 1) ** 2 + (p[1] - p[0] - 2) ** 2, (np.zeros(()),) * 2, 12
    )
    np.testing.assert_allclose([a, b], [0, 2], atol=1e-4)


def test_nonlinear_cg_follows_a_gradient_through_most_of_the_dtypes_range():
    start = np.array([60, 1], np.float32)
    (x, _), _ = train(jaxcg.optim.nonlinear_cg(), lambda x: jnp.sum(jnp.exp(x) - 2 * x), start, 150)
    np.testing.assert_allclose(x, np.log(2), rtol=1e-4)


def logits(params, images):
    hidden = jnp.tanh(images @ params["w1"] + params["b1"][None])
    return hidden @ params["w2"]


def cross_entropy(outputs, labels):
    return optax.softmax_cross_entropy_with_integer_labels(outputs, labels).mean()


def network_loss(params, images, labels):
    return cross_entropy(logits(params, images), labels)


@pytest.mark.nans
@pytest.mark.parametrize(
    ("build", "batch"),
    [
        (OPTIMISERS["nonlinear_cg"], 1400),
        (OPTIMISERS["direction"], 1400),
        (jaxcg.optim.hessian_free, 500),
        (functools.partial(jaxcg.optim.hessian_free, model_fn=logits, loss_fn=cross_entropy), 500),
    ],
    ids=["nonlinear_cg", "direction", "hessian on minibatches", "gauss-newton on minibatches"],
)
def test_a_small_network_learns_the_digits(build, batch):
    rng, digits = np.random.default_rng(0), load_digits()
    order = rng.permutation(len(digits.target))
    images, labels = (
        jnp.asarray(digits.data[order] / 16, np.float32),
        jnp.asarray(digits.target[order]),
    )
    shapes = {"w1": (64, 16), "b1": (16,), "w2": (16, 10)}
    params, optimiser = {k: random(shape, np.float32) / 8 for k, shape in shapes.items()}, build()

    def step(carry, rows):
        (params, state), data = carry, {"images": images[rows], "labels": labels[rows]}
        value, grad = jax.value_and_grad(network_loss)(params, **data)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=network_loss, **data
        )
        return (optax.apply_updates(params, updates), state), value

    batches = np.stack([rng.permutation(1400)[:batch] for _ in range(50)])
    with jax.numpy_dtype_promotion("standard"):
        (params, _), losses = jax.lax.scan(step, (params, optimiser.init(params)), batches)
    assert losses[-1] < 0.1
    assert (
        np.mean(np.argmax(logits(params, images[1400:]), axis=1) == np.asarray(labels[1400:]))
        > 0.93
    )


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="`method`.*'newton-cg'"):
        jaxcg.optim.nonlinear_cg("newton-cg")
    with pytest.raises(ValueError, match="`model_fn` and `loss_fn`"):
        jaxcg.optim.hessian_free(model_fn=logits)
    optimiser, w = jaxcg.optim.nonlinear_cg(), ROSENBROCK_START
    with pytest.raises(ValueError, match="`params`"):
        optimiser.update(w, optimiser.init(w), value=1.0, grad=w, value_fn=rosenbrock)


@pytest.mark.defaults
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


@pytest.mark.defaults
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
