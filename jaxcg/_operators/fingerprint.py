"""Tells when two traced programs are the same, derivative rules included."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxcg._core.identity import Identity

CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_DEEPEST_RULE = 4  # rules within rules; beyond this the program is simply compiled again

# The rules that are being expanded around a program. `None` ignores all rules.
_Enclosing = tuple[Hashable, ...] | None


def fingerprint(jaxpr: Any, with_rules: bool) -> Hashable:
    return _of_value(jaxpr, () if with_rules else None)


def _of_value(value: Any, enclosing: _Enclosing) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        constants = tuple(map(Identity, getattr(value, "consts", ())))
        return _of_jaxpr(getattr(value, "jaxpr", value), enclosing), constants
    if isinstance(value, tuple | list):
        return tuple(_of_value(item, enclosing) for item in value)
    if callable(value) and not isinstance(value, type):
        # JAX wraps callbacks and batching rules anew at each trace.
        is_wrapper = type(value).__module__.startswith("jax.")
        if is_wrapper and dataclasses.is_dataclass(value):
            return _of_value([getattr(value, f.name) for f in dataclasses.fields(value)], enclosing)
        return Identity(getattr(value, "rule", value) if is_wrapper else value)
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value.__class__, value


def _of_jaxpr(jaxpr: Any, enclosing: _Enclosing) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if not isinstance(atom, core.Literal):
            return atom.aval, numbers.setdefault(atom, len(numbers))
        value = atom.val
        return atom.aval, Identity(value) if np.ndim(value) else np.asarray(value).tobytes()

    def parameters(equation: Any) -> Hashable:
        if equation.primitive.name in CUSTOM_RULES:
            return _of_custom_call(equation, enclosing)
        return _of_value(sorted(equation.params.items()), enclosing)

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (each.primitive, parameters(each), tuple(map(name, [*each.invars, *each.outvars])))
        for each in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))


def _of_custom_call(equation: Any, enclosing: _Enclosing) -> Hashable:
    """A rule is a new object at each trace, so it is known by the derivative that it gives."""
    primal = _of_value(equation.params["call_jaxpr"], None)
    if enclosing is None:
        return primal
    try:
        derivative = _derivative(equation)
    except Exception:  # the rule may be one that refuses, and may never be used
        return Identity(equation)
    outline = primal, _of_value(derivative, None)
    if outline in enclosing:  # most rules call their own function
        return enclosing.index(outline)
    if len(enclosing) == _DEEPEST_RULE:
        return Identity(equation)
    return primal, _of_value(derivative, (*enclosing, outline))


def _derivative(equation: Any) -> Any:
    def variables_among(atoms: list[Any]) -> list[Any]:
        return list(dict.fromkeys(v for v in atoms if not isinstance(v, core.Literal)))

    variables = variables_among(equation.invars)
    arguments = variables_among(equation.invars[equation.params.get("num_consts", 0) :])
    moving = [v for v in arguments if jnp.issubdtype(v.aval.dtype, jnp.inexact)]
    results = [v for v in equation.outvars if jnp.issubdtype(v.aval.dtype, jnp.inexact)]
    names = core.DebugInfo("rule", "rule", None, None)
    jaxpr = core.Jaxpr((), variables, results, [equation], equation.effects, names)

    def pulled(values: list[Any], cotangents: list[Any]) -> Any:
        given = dict(zip(variables, values, strict=True))

        def call(*changed: Any) -> list[Any]:
            inputs = given | dict(zip(moving, changed, strict=True))
            return jax.core.eval_jaxpr(jaxpr, (), *inputs.values())

        value, pull = jax.vjp(call, *(given[v] for v in moving))
        return value, pull(cotangents)

    return jax.make_jaxpr(pulled)([v.aval for v in variables], [v.aval for v in results])
