"""The size of a compiled solve, and all that jaxcg assumes of JAX's programs."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._core import kernels, programs, scalars
from jaxcg._core.fingerprints import fingerprint

pytestmark = [pytest.mark.defaults, pytest.mark.essential]


def test_a_plain_dense_solve_does_not_grow():
    text = jax.jit(jaxcg.cg).lower(jnp.eye(64), jnp.ones(64)).as_text()
    assert len(re.findall(r"stablehlo\.\w+", text)) <= 1000


@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="each XLA fuses in its own way")
def test_x_alone_pays_nothing_for_info():
    solve = jax.jit(lambda A, b: jaxcg.cg(A, b)[0]).lower(jnp.eye(64), jnp.ones(64))
    is_optimised = not jax.config.read("jax_disable_most_optimizations")
    assert solve.compile().as_text().count(" fusion(") <= (70 if is_optimised else 80)


def test_scalars_in_one_kernel_have_their_plain_values():
    def compute(a, b, flag):
        return a / b, (a > b) | flag, jnp.where(flag, 1, 2).astype(np.int8)

    def fused(a, b, flag):
        a, b, flag = a.sum(), b.sum(), flag.all()
        return scalars.in_one_kernel(lambda: compute(a, b, flag))

    a, b, flag = np.float32([[1, 2], [5, 1]]), np.float32([[2, 2], [1, 2]]), np.eye(2) > [[-1], [0]]
    expected = compute(a.sum(1), b.sum(1), flag.all(1))
    np.testing.assert_array_equal(jax.jit(jax.vmap(fused))(a, b, flag), expected)
    for lane in range(2):
        found = jax.jit(fused)(a[lane], b[lane], flag[lane])
        np.testing.assert_array_equal(found, [values[lane] for values in expected])


def test_one_kernel_takes_constants_and_arguments_that_xla_finds_no_use_for():
    def doubled(a, b):
        a, b, three = a.sum(), b.sum(), jnp.ones(()) + 2
        return scalars.in_one_kernel(lambda: jax.lax.select(True, 2 * a, b) + three)

    assert jax.jit(doubled)(np.ones(4), np.ones(4)) == 11


@pytest.mark.parametrize("platform", ["cuda", "tpu", "cpu"])
def test_only_the_cpu_is_asked_for_one_kernel(platform):
    traced = jax.jit(lambda a: scalars.in_one_kernel(lambda: (a / 3, a + 1))).trace(1.0)
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert ("small_call" in text) == (platform == "cpu")


def test_an_untested_jax_is_not_asked_for_one_kernel(monkeypatch):
    monkeypatch.setattr("jaxlib.__version__", "0.13.0")
    lowered = jax.jit(lambda a: scalars.in_one_kernel(lambda: (a / 3, a + 1))).lower(3.0)
    assert "small_call" not in lowered.as_text() and lowered.compile()(3.0) == (1, 4)


def test_xla_does_not_fuse_across_an_unfused_call():
    def inner(v):
        return jnp.cos(v + 1)

    def kernel_count(apart):
        def twice(v):
            return 2 * jnp.sin(kernels.unfused(inner, v) if apart else inner(v))

        np.testing.assert_allclose(jax.jit(twice)(np.ones(9)), 2 * np.sin(np.cos(2)), 1e-6)
        return jax.jit(twice).lower(np.ones(9)).compile().as_text().count(" fusion(")

    assert (kernel_count(False), kernel_count(True)) == (1, 2)


def _with_rule(factor, kind=jax.custom_vjp):
    double = kind(lambda v: 2 * v)
    if kind is jax.custom_vjp:
        double.defvjp(lambda v: (2 * v, None), lambda _, pull: (factor * pull,))
    else:
        double.defjvp(lambda primals, tangents: (2 * primals[0], factor * tangents[0]))
    return double


EXAMPLES = {
    "forward rule": jax.nn.relu,
    "reverse rule": _with_rule(2),
    "loop": lambda v: jax.lax.while_loop(lambda v: v.sum() < 9, lambda v: v + 1, v),
    "matrix product": lambda v: v @ v,
}


@pytest.mark.parametrize("feature", EXAMPLES)
def test_features_are_found_at_any_depth_and_only_where_they_are(feature):
    for name, function in EXAMPLES.items():
        traced = jax.make_jaxpr(lambda v, f=function: jax.lax.map(jax.jit(f), v))(np.ones((2, 3)))
        assert programs.holds(traced, feature) == (name == feature)
        assert programs.holds(traced, "call")


def test_jax_still_spells_the_primitives_that_are_not_linear_so():
    def name(function, *more):
        return jax.make_jaxpr(function)(np.ones(2), *more).eqns[-1].primitive.name

    lax, v = jax.lax, np.ones(2)
    for function in lax.sin, lax.tanh, lax.exp, lax.log, lax.sqrt, lax.abs, jnp.max, lambda v: v**3:
        assert programs.CURVED.fullmatch(name(function))
    assert not any(programs.CURVED.fullmatch(name(f)) for f in (jnp.sum, lax.neg, jnp.flip))
    assert {name(lax.mul, v), name(lax.dot, v)} <= set(programs.PRODUCTS)
    assert name(lax.div, v) == programs.QUOTIENT


def test_dependence_is_followed_through_calls_and_rules():
    seen, function = [], jax.jit(lambda a, b: (_with_rule(2)(a), jnp.sin(b)))
    traced = jax.make_jaxpr(function)(1.0, 1.0)
    found = programs.dependents(traced, [True, False], lambda name, *_: seen.append(name))
    assert found == [True, False] and "mul" in seen and "sin" not in seen


@pytest.mark.parametrize("kind", [jax.custom_vjp, jax.custom_jvp])
def test_fingerprints_tell_rules_apart_and_fall_back_to_compiling_again(kind, monkeypatch):
    def fingerprints():
        return [fingerprint(jax.make_jaxpr(_with_rule(v, kind))(1.0)) for v in (2, 2, 3)]

    first, again, other = fingerprints()
    assert first == again != other
    monkeypatch.delattr(programs.core, "DebugInfo")
    assert len(set(fingerprints())) == 3
    assert (jaxcg.cg(_with_rule(2, kind), np.ones(3))[0] == 0.5).all()


def test_constants_are_known_and_can_be_computed_with_inside_jit():
    @jax.jit
    def inside(traced):
        assert isinstance(programs.known_value(traced), jax.core.Tracer)
        assert np.asarray(programs.known_value(jnp.asarray(np.arange(3)))).sum() == 3
        with programs.outside_traces():
            return int(jnp.arange(3).sum())

    assert inside(1.0) == 3


def test_a_missing_experimental_module_costs_only_its_gain(monkeypatch):
    for name in "scheduling_groups", "buffer_callback", "xla_metadata":
        monkeypatch.setitem(sys.modules, f"jax.experimental.{name}", None)
    assert programs.with_attributes(abs, hint="any") is abs
    assert programs.marked(abs, hint="any") is abs
    assert programs.on_each_cpu(print, 1.0) is None
