"""Every use of JAX's traced programs and of its less public names, which a later JAX may change.

Primitives are found by tracing an example, and not by their spelling. Whatever is missing has a
fallback that costs only time. tests/core/test_programs.py tests each use.
"""

import contextlib
import dataclasses
import functools
import importlib
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxcg._core.identity import Identity

Feature = Literal["forward rule", "reverse rule", "loop", "call", "matrix product"]
RULES: tuple[Feature, ...] = ("forward rule", "reverse rule")
# If one of these is renamed, JAX refuses a nonlinear operator in its own words.
CURVED = re.compile(
    r"abs|a?(sin|cos|tan)h?|atan2|(cb|sq|rsq)rt|square|(integer_)?pow|exp.*|log.*|erf.*|lgamma|"
    r"(cum|reduce_)?(max|min|prod)|clamp|sort|sign|ceil|floor|round|rem|[lg][te]"
)
PRODUCTS = ("mul", "dot_general", "conv_general_dilated")
QUOTIENT = "div"
# If one of these is renamed, `unrolled` leaves it whole.
_ENTRYWISE = re.compile(
    r"add|sub|mul|div|neg|abs|square|(integer_)?pow|r?sqrt|exp|log|sin|cos|max|min|select_n|"
    r"convert_element_type|eq|ne|[lg][te]"
)
_LONGEST_UNROLLED = 16
_DEEPEST_RULE = 4  # rules within rules; beyond this the program is simply compiled again
# The rules that are being expanded around a program. `None` ignores all rules.
_Enclosing = tuple[Hashable, ...] | None


def evaluated(jaxpr: Any, constants: Any, *arguments: Any) -> list[Any]:
    """The results of a jaxpr, whose own constants are given."""
    return jax.core.eval_jaxpr(getattr(jaxpr, "jaxpr", jaxpr), constants, *arguments)


def unrolled(jaxpr: Any, *arguments: Any) -> list[Any]:
    """`evaluated`, with short vectors taken apart into numbers.

    Under `vmap`, XLA stores a sum over a short axis and is slow at it. It fuses these additions.
    """
    closed = jaxpr if isinstance(jaxpr, core.ClosedJaxpr) else core.ClosedJaxpr(jaxpr, ())
    values = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    values |= zip(closed.jaxpr.invars, arguments, strict=True)

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for equation in closed.jaxpr.eqns:
        results = _unrolled_equation(closed.jaxpr, equation, list(map(read, equation.invars)))
        values |= zip(equation.outvars, results, strict=True)
    return list(map(read, closed.jaxpr.outvars))


def _unrolled_equation(jaxpr: Any, equation: Any, operands: list[Any]) -> list[Any]:
    """A list stands for the vector of its numbers."""
    if is_kind(equation, "call"):
        return unrolled(*inner_programs(equation), *operands)
    name, shapes = equation.primitive.name, {v.aval.shape for v in equation.invars} - {()}
    length = max(shapes)[0] if len(shapes) == 1 and len(max(shapes)) == 1 else 0
    if 1 < length <= _LONGEST_UNROLLED:
        terms = [
            [v[k] if type(v) is list or np.ndim(v) else v for v in operands] for k in range(length)
        ]
        if _ENTRYWISE.fullmatch(name):
            return [[equation.primitive.bind(*term, **equation.params) for term in terms]]
        result = equation.outvars[0].aval
        is_plain = result.shape == () and {v.aval.dtype for v in equation.invars} == {result.dtype}
        if is_plain and name in ("reduce_sum", "dot_general"):
            return [functools.reduce(lax.add, (functools.reduce(lax.mul, v) for v in terms))]
    given = zip(equation.invars, operands, strict=True)
    inputs = {v: jnp.stack(x) if type(x) is list else x for v, x in given if type(v) is core.Var}
    parts = dict(constvars=(), invars=list(inputs), outvars=equation.outvars, eqns=[equation])
    return evaluated(jaxpr.replace(**parts), (), *inputs.values())


def outside_traces() -> Any:
    """A context in which JAX computes at once, even under `jit`."""
    return getattr(jax.core, "eval_context", jax.ensure_compile_time_eval)()


def known_value(array: Any) -> Any:
    """Inside `jit`, JAX wraps even a constant from the host in a tracer. This unwraps it."""
    constant = array.get_const() if hasattr(array, "get_const") else None
    return array if constant is None or constant is array else known_value(constant)


def with_attributes(function: Callable[..., Any], **attributes: str) -> Callable[..., Any]:
    """The function as one call that carries these hints to XLA."""
    try:
        module = importlib.import_module("jax.experimental.scheduling_groups")
        return module.xla_metadata_call(function, **attributes)
    except (ImportError, AttributeError):
        return function


def marked(results: Any, **attributes: str) -> Any:
    """The results of an operation, which carries these hints to XLA."""
    try:
        mark = importlib.import_module("jax.experimental.xla_metadata").set_xla_metadata
    except (ImportError, AttributeError):
        return results
    return mark(results, **attributes)


def on_each_cpu(check: Callable[..., object], *arguments: Any) -> Any:
    """Have every device call `check`, whatever the mesh. Return false, or `None` if JAX cannot."""
    try:
        wrap = importlib.import_module("jax.experimental.buffer_callback").buffer_callback
    except (ImportError, AttributeError):
        return None
    flag = jax.ShapeDtypeStruct((), np.bool_)
    return wrap(_in_place(check), flag, vmap_method="broadcast_all")(*arguments)


@functools.cache
def _in_place(check: Callable[..., object]) -> Callable[..., None]:
    def call(context: Any, result: Any, *buffers: Any) -> None:
        np.asarray(result)[...] = False
        check(*jax.tree.map(lambda buffer: np.asarray(buffer).copy(), buffers))

    return call


@functools.cache
def name_of(feature: Feature) -> str:
    forward, reverse = jax.custom_jvp(lambda v: v), jax.custom_vjp(lambda v: v)
    forward.defjvp(lambda primals, tangents: (*primals, *tangents))
    reverse.defvjp(lambda v: (v, None), lambda _, pull: (pull,))
    examples: dict[Feature, Callable[[Any], Any]] = {
        "forward rule": forward,
        "reverse rule": reverse,
        "loop": lambda v: lax.while_loop(lambda v: v[0] < 1, lax.exp, v),
        "call": jax.jit(lambda v: lax.exp(v)),
        "matrix product": lambda v: lax.dot(v, v),
    }
    return jax.make_jaxpr(examples[feature])(np.ones(2, np.float32)).eqns[-1].primitive.name


def is_kind(equation: Any, *features: Feature) -> bool:
    return equation.primitive.name in map(name_of, features)


def inner_programs(equation: Any) -> list[Any]:
    values = jax.tree.leaves(list(equation.params.values()))
    return [value for value in values if isinstance(value, core.Jaxpr | core.ClosedJaxpr)]


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from _equations(inner)


def holds(jaxpr: Any, *features: Feature) -> bool:
    """Whether the program uses any of these, at any depth."""
    return any(is_kind(equation, *features) for equation in _equations(jaxpr))


def dependents(
    jaxpr: Any, given: list[bool], visit: Callable[[str, list[bool], dict[str, Any]], None]
) -> list[bool]:
    """Which results surely depend on the marked inputs. Loops and callbacks are taken on trust.

    `visit` gets the name, the operands' marks and the parameters of each primitive on the way.
    """
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    marked = {variable for variable, mark in zip(jaxpr.invars, given, strict=True) if mark}

    def marks(atoms: list[Any]) -> list[bool]:
        return [not isinstance(atom, core.Literal) and atom in marked for atom in atoms]

    for equation in jaxpr.eqns:
        inputs, inner = marks(equation.invars), inner_programs(equation)
        if not any(inputs):
            continue
        visit(equation.primitive.name, inputs, equation.params)
        # A loop or branch with several results may hold primals beside their tangents.
        outputs = [len(equation.outvars) == 1 or not inner] * len(equation.outvars)
        if len(inner) == 1 and is_kind(equation, "call", *RULES):
            outputs = dependents(inner[0], inputs, visit)
        marked.update(v for v, mark in zip(equation.outvars, outputs, strict=True) if mark)
    return marks(jaxpr.outvars)


def fingerprint(jaxpr: Any, with_rules: bool = True) -> Hashable:
    """Equal for two programs only if they are the same, and by default their derivatives too."""
    try:
        return _of_value(jaxpr, () if with_rules else None)
    except (AttributeError, KeyError, TypeError, ValueError):
        return Identity(jaxpr)  # so that it is compiled again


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
    derivative = _derivative(equation)
    outline = primal, _of_value(derivative, None)
    if outline in enclosing:  # most rules call their own function
        return enclosing.index(outline)
    if len(enclosing) == _DEEPEST_RULE:
        return Identity(equation)
    return primal, _of_value(derivative, (*enclosing, outline))


def _derivative(equation: Any) -> Any:
    """The program of its reverse derivative, or else of its forward one, or else `None`."""

    def variables_among(atoms: list[Any]) -> list[Any]:
        return list(dict.fromkeys(v for v in atoms if not isinstance(v, core.Literal)))

    variables = variables_among(equation.invars)
    arguments = variables_among(equation.invars[equation.params.get("num_consts", 0) :])
    moving = [v for v in arguments if jnp.issubdtype(v.aval.dtype, jnp.inexact)]
    results = [v for v in equation.outvars if jnp.issubdtype(v.aval.dtype, jnp.inexact)]
    names = core.DebugInfo("rule", "rule", None, None)
    jaxpr = core.Jaxpr((), variables, results, [equation], equation.effects, names)

    def derived(values: list[Any], cotangents: list[Any] | None) -> Any:
        given = dict(zip(variables, values, strict=True))

        def call(*changed: Any) -> list[Any]:
            inputs = given | dict(zip(moving, changed, strict=True))
            return evaluated(jaxpr, (), *inputs.values())

        at = [given[v] for v in moving]
        if cotangents is None:
            return jax.jvp(call, at, at)
        value, pull = jax.vjp(call, *at)
        return value, pull(cotangents)

    for cotangents in [v.aval for v in results], None:
        with contextlib.suppress(Exception):  # a rule may refuse, and may never be used
            return jax.make_jaxpr(derived)([v.aval for v in variables], cotangents)
    return None
