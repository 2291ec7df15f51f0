"""Each public function under each composition works, or its error says what to do.

Most cells are only traced. `make contract` compiles them all, and compares their values.
"""

import functools
import inspect
import re

import jax
import numpy as np
import pytest

import jaxcg
from tests import programs
from tests.contract.compositions import COMPOSITIONS, with_gradient
from tests.contract.table import SHARDINGS, TABLE
from tests.test_public_interface import MODULES

pytestmark = pytest.mark.defaults
CELLS = [
    (name, how)
    for name, row in TABLE.items()
    for how, composition in COMPOSITIONS.items()
    if composition.needs is None or getattr(row, composition.needs)
]


@pytest.mark.essential
def test_every_public_function_has_a_row():
    def is_called(value):
        """Of the classes, users make only these. The others are what the functions return."""
        is_made = value in (jaxcg.Monitor, jaxcg.WarmStart) or value.__module__ == "jaxcg.lineax"
        return is_made or not inspect.isclass(value)

    public = {
        f"{module.__name__}.{name}".removeprefix("jaxcg.")
        for module in MODULES
        for name in module.__all__
        if callable(value := getattr(module, name)) and is_called(value)
    }
    assert {re.match(r"[\w.]+", name)[0] for name in TABLE} == public


@functools.cache
def call_for(name, n):
    row = TABLE[name]
    return row.call if row.plan is None else functools.partial(row.call, row.plan(n))


def both_sides(name, how):
    """On devices the gradient is taken too, wherever there is one."""
    row, composition = TABLE[name], COMPOSITIONS[how]
    found = composition.of_call(call_for(name, composition.shape[-1]))
    expected = (composition.of_reference or composition.of_call)(row.reference)
    if how in (*SHARDINGS, "axis_name") and "filter_grad" not in row.refuses:
        return with_gradient(found), with_gradient(expected)
    return found, expected


def check(name, how, with_values):
    composition, (function, reference) = COMPOSITIONS[how], both_sides(name, how)
    with composition.context():
        arguments = composition.arguments()
        if composition.is_eager and (with_values or TABLE[name].reads_values):
            found, with_values = function(*arguments), True
        elif with_values:
            compiled = composition.jit(function).lower(*arguments).compile()
            found = compiled(*arguments)
        else:
            found = composition.jit(function).eval_shape(*arguments)
    expected = jax.jit(reference) if with_values else functools.partial(jax.eval_shape, reference)
    expected = expected(*jax.device_get(arguments))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if with_values:
            size = np.abs(np.nan_to_num(b, posinf=0)).max(initial=0)
            np.testing.assert_allclose(a, b, atol=2e-3 * size + 2e-5)
    if with_values and how == "in_shardings" and TABLE[name].only_reduces:
        assert {each.kind for each in sum(programs.loops_of(compiled), [])} == {"all-reduce"}


@pytest.mark.parametrize(("name", "how"), CELLS)
def test_it_works_or_says_why_not(name, how, request):
    refuses, with_values = TABLE[name].refuses, request.config.getoption("--contract-values")
    if words := refuses.get(how, refuses.get(how.partition(",")[0])):
        with pytest.raises((TypeError, ValueError), match=words):
            check(name, how, with_values)
    else:
        check(name, how, with_values)
