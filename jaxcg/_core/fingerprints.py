"""Keys that are equal for two traced programs only if they, and their derivatives, are the same.

Whatever cannot be read is known by its identity, so that a new trace of it is compiled again.
"""

import dataclasses
import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxcg._core.identity import Identity
from jaxcg._core.programs import RULES, evaluated, inner_programs, is_kind

_DEEPEST_RULE = 4  # rules within rules; beyond this the program is simply compiled again
# The rules that are being expanded around a program. `None` ignores all rules.
_Enclosing = tuple[Hashable, ...] | None


def fingerprint(jaxpr: Any, with_rules: bool = True) -> Hashable:
    try:
        return _of_value(jaxpr, () if with_rules else None)
    except (AttributeError, KeyError, TypeError, ValueError):
        return Identity(jaxpr)


def _of_array(value: Any) -> Hashable:
    """NumPy's arrays are known by their contents, as they can be changed in place."""
    if isinstance(value, jax.Array):
        return Identity(value)
    return hashlib.sha256(np.asarray(value).tobytes()).digest()


def _of_value(value: Any, enclosing: _Enclosing) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        constants = tuple(map(_of_array, getattr(value, "consts", ())))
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
        return atom.aval, _of_array(value) if np.ndim(value) else np.asarray(value).tobytes()

    def parameters(equation: Any) -> Hashable:
        if is_kind(equation, *RULES):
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
    (body,) = inner_programs(equation)
    primal = _of_value(body, None)
    if enclosing is None:
        return primal
    if (derivative := _derivative(equation)) is None:
        return Identity(equation)
    outline = primal, _of_value(derivative, None)
    if outline in enclosing:  # most rules call their own function
        return enclosing.index(outline)
    if len(enclosing) == _DEEPEST_RULE:
        return Identity(equation)
    return primal, _of_value(derivative, (*enclosing, outline))


def _derivative(equation: Any) -> Any:
    """The program of its reverse derivative, or else of its forward one. `None` if it refuses."""
    first = 0
    for first in range(equation.params.get("num_consts", 0), len(equation.invars)):
        try:
            return first, _derived(equation, first, in_reverse=True)
        except Exception as error:  # a rule may refuse in any way, and may never be used
            # The first operands may be the function's closure, which a second trace does not say.
            if type(error).__name__ != "CustomVJPException":
                break
    if is_kind(equation, "reverse rule"):
        return None
    try:
        return _derived(equation, first, in_reverse=False)
    except Exception:
        return None


def _derived(equation: Any, first: int, in_reverse: bool) -> Any:
    """The program of the equation's derivative in its operands from the `first` on."""

    def variables_among(atoms: list[Any]) -> list[Any]:
        return list(dict.fromkeys(v for v in atoms if not isinstance(v, core.Literal)))

    def inexact(variables: list[Any]) -> list[Any]:
        return [v for v in variables if jnp.issubdtype(v.aval.dtype, jnp.inexact)]

    variables, results = variables_among(equation.invars), inexact(equation.outvars)
    moving = inexact(variables_among(equation.invars[first:]))
    names = core.DebugInfo("rule", "rule", None, None)
    jaxpr = core.Jaxpr((), variables, results, [equation], equation.effects, names)

    def derived(values: list[Any], cotangents: list[Any]) -> Any:
        given = dict(zip(variables, values, strict=True))

        def call(*changed: Any) -> list[Any]:
            inputs = given | dict(zip(moving, changed, strict=True))
            return evaluated(jaxpr, (), *inputs.values())

        at = [given[v] for v in moving]
        if not in_reverse:
            return jax.jvp(call, at, at)
        value, pull = jax.vjp(call, *at)
        return value, pull(cotangents)

    return jax.make_jaxpr(derived)([v.aval for v in variables], [v.aval for v in results])
