"""Follows dependence through the program of a derivative, with its calls, branches and loops.

Only the values of indices are ever computed. No other number decides anything, so a coefficient
that is zero, or a branch that is not taken, stays in the pattern.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core, source_info_util

from jaxcg._core import programs
from jaxcg._core.pytrees import is_traced
from jaxcg._operators.sparsity import dependence as dependences
from jaxcg._operators.sparsity import rules
from jaxcg._operators.sparsity.dependence import Dependence, is_same, stacked, united

_CALLS = "jit closed_call remat2 custom_jvp_call custom_vjp_call custom_vmap_call xla_metadata_call"
_MOST_STEPS = 4096  # of a `scan` that are followed one by one
_MOST_ROUNDS = 16  # of a loop of unknown length: a pattern that still grows will fill up


class Value(NamedTuple):
    dependence: Dependence | None = None
    constant: Callable[[], Any] | None = None  # computes it, unless only a run could


def known(array: Any) -> Value:
    array = programs.known_value(array)
    return Value() if is_traced(array) else Value(None, lambda: array)


class Search:
    def __init__(self) -> None:
        self._indices_read = 0
        self._place = ""  # the last line of the user's that was seen. JAX's own calls have none

    def program(self, closed: Any, arguments: list[Value]) -> list[Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.constvars, map(known, getattr(closed, "consts", ())), strict=True))
        values |= zip(jaxpr.invars, arguments, strict=True)
        last_use = {v: k for k, each in enumerate(jaxpr.eqns) for v in _variables(each.invars)}
        last_use |= dict.fromkeys(_variables(jaxpr.outvars))

        def read(atom: Any) -> Value:
            return known(atom.val) if isinstance(atom, core.Literal) else values[atom]

        for k, equation in enumerate(jaxpr.eqns):
            results = self._equation(jaxpr, equation, list(map(read, equation.invars)))
            values |= {
                v: x for v, x in zip(equation.outvars, results, strict=True) if v in last_use
            }
            for finished in {v for v in _variables(equation.invars) if last_use[v] == k}:
                del values[finished]
        return list(map(read, jaxpr.outvars))

    def _equation(self, jaxpr: Any, equation: Any, inputs: list[Value]) -> list[Value]:
        name, inner = equation.primitive.name, programs.inner_programs(equation)
        self._place = source_info_util.summarize(equation.source_info) or self._place
        described = f"`{name}`" + f" at {self._place}" * bool(self._place)
        if name in _CALLS.split():
            return self.program(equation.params.get("call", inner[0]), inputs)
        if all(value.dependence is None for value in inputs):
            return _independent(jaxpr, equation, inputs)
        if written := rules.in_plain_jax(equation):
            return self.program(jax.make_jaxpr(written)(*(v.aval for v in equation.invars)), inputs)
        if name in ("cond", "scan", "while", "custom_linear_solve"):
            return getattr(self, f"_{name}")(equation, inputs, described)
        operands = [
            rules.Operand(v.aval.shape, value.dependence, functools.partial(self._index, value))
            for v, value in zip(equation.invars, inputs, strict=True)
        ]
        shapes = [v.aval.shape for v in equation.outvars]
        step = rules.Step(equation.primitive, equation.params, operands, shapes, described)
        return list(map(Value, rules.RULES.get(name, rules.over_all)(step)))

    def _index(self, value: Value) -> np.ndarray | None:
        self._indices_read += 1
        return value.constant and np.asarray(value.constant())

    def _cond(self, equation: Any, inputs: list[Value], name: str) -> list[Value]:
        branches, platforms = equation.params["branches"], equation.params.get("branches_platforms")
        if platforms and None in platforms:  # these differ only in speed, and may be less sparse
            branches = [branches[platforms.index(None)]]
        results = [self.program(branch, inputs[1:]) for branch in branches]
        return [_either(each, name) for each in zip(*results, strict=True)]

    def _custom_linear_solve(self, equation: Any, inputs: list[Value], name: str) -> list[Value]:
        counts, solve = equation.params["const_lengths"], equation.params["jaxprs"].solve
        start = counts.matvec + counts.vecmat
        return self.program(solve, inputs[start : start + counts.solve] + inputs[sum(counts) :])

    def _while(self, equation: Any, inputs: list[Value], name: str) -> list[Value]:
        start, count = equation.params["cond_nconsts"], equation.params["body_nconsts"]
        constants, carry = inputs[start : start + count], inputs[start + count :]
        carry = [Value(value.dependence) for value in carry]
        for _ in range(_MOST_ROUNDS):
            after = self.program(equation.params["body_jaxpr"], constants + carry)
            before, carry = (
                carry,
                [_either(each, name) for each in zip(carry, after, strict=True)],
            )
            if _are_same(before, carry):
                return carry
        return _filled(equation, name)

    def _scan(self, equation: Any, inputs: list[Value], name: str) -> list[Value]:
        body, length = equation.params["jaxpr"], equation.params["length"]
        start, stop = programs.scan_operands(equation)
        constants, carry, xs = inputs[:start], inputs[start:stop], inputs[stop:]
        if not carry:
            axes = [None] * start + [0] * len(xs)
            step = functools.partial(programs.evaluated, body, body.consts)
            mapped = jax.make_jaxpr(jax.vmap(step, axes, axis_size=length))
            return self.program(mapped(*(v.aval for v in equation.invars)), inputs)
        order, outputs = range(length)[:: -1 if equation.params["reverse"] else 1], []
        for k in order[:_MOST_STEPS]:
            read, rows = self._indices_read, [_row(value, k, length) for value in xs]
            results = self.program(body, constants + carry + rows)
            before, carry = carry, list(map(_settled, results[: len(carry)], body.out_avals))
            outputs.append([value.dependence for value in results[len(carry) :]])
            is_alike = read == self._indices_read and not any(value.dependence for value in xs)
            if is_alike and _are_same(before, carry) and k != order[-1]:
                carry = [Value(value.dependence) for value in carry]
                outputs += outputs[-1:] * (length - len(outputs))
                break
        if len(outputs) != length:
            return _filled(equation, name)
        if not length:
            return carry + [Value()] * (len(equation.outvars) - len(carry))
        return carry + [Value(stacked(each[:: order.step])) for each in zip(*outputs, strict=True)]


def _variables(atoms: list[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _independent(jaxpr: Any, equation: Any, inputs: list[Value]) -> list[Value]:
    computations = [value.constant for value in inputs if value.constant is not None]
    if len(computations) < len(inputs):
        return [Value()] * len(equation.outvars)

    @functools.cache
    def results() -> list[Any]:
        return programs.evaluated_alone(jaxpr, equation, [compute() for compute in computations])

    return [Value(None, lambda k=k: results()[k]) for k in range(len(equation.outvars))]  # type: ignore[misc]


def _either(values: tuple[Value, ...], name: str) -> Value:
    return Value(united((value.dependence for value in values), name))


def _are_same(first: list[Value], second: list[Value]) -> bool:
    return all(is_same(a.dependence, b.dependence) for a, b in zip(first, second, strict=True))


def _filled(equation: Any, name: str) -> list[Value]:
    return [Value(dependences.dense(name))] * len(equation.outvars)


def _settled(carried: Value, kind: Any) -> Value:
    """A counter is computed at each step, as a chain of all its steps would be too deep."""
    if carried.constant is None or kind.dtype.kind not in "iu":
        return Value(carried.dependence)
    return known(carried.constant())


def _row(value: Value, k: int, length: int) -> Value:
    whole, compute = value
    if whole is not None and whole.matrix is not None:
        size = whole.matrix.shape[0] // length
        whole = whole._replace(matrix=whole.matrix[k * size : (k + 1) * size])
    return Value(whole, compute and (lambda: np.asarray(compute())[k]))


def pattern_of(push: Callable[[Any, Any], Any], x: Any) -> Dependence | None:
    """Return what `push(x, v)`, which is linear in the vector v, takes from v at any x."""
    traced = jax.make_jaxpr(push)(x, x)
    arguments = [Value(), Value(dependences.on_itself(x.size))]
    with programs.outside_traces(), jax.debug_nans(False):
        return Search().program(traced, arguments)[0].dependence
