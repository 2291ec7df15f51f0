"""`callback`, `progress` and `jaxcg.plot`."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxcg
from tests.problems import random, spd

A, B = 1e6 * spd(), random(20)


def watched(run):
    steps = []
    result = jax.block_until_ready(run(steps.append))
    jax.effects_barrier()
    return result, steps


@pytest.mark.parametrize("solver", [jaxcg.cg, jaxcg.lstsq])
@pytest.mark.essential
def test_a_callback_sees_the_history_once_under_jit_and_both_derivatives(solver):
    def run(callback):
        def solve(b):
            return solver(A, b, maxiter=6, history="full", callback=callback)

        def slope(b):
            _, tangent, info = jax.jvp(solve, (b,), (b,), has_aux=True)
            return tangent.sum(), info

        return jax.jit(jax.grad(slope, has_aux=True))(B)[1]

    info, steps = watched(run)
    assert [step.iteration for step in steps] == [1, 2, 3, 4, 5, 6]
    np.testing.assert_allclose([step.x for step in steps], info.history.iterates[1:], 1e-8)
    norms = [step.residual_norm for step in steps]
    np.testing.assert_allclose(norms, info.history.residual_norms[1:], 1e-8)


@pytest.mark.parametrize(
    "solve",
    [
        lambda B, **options: jax.vmap(lambda b: jaxcg.cg(A, b, **options))(B),
        lambda B, **options: jaxcg.block_cg(A, B.T, **options),
    ],
    ids=["vmap", "block"],
)
def test_each_solve_of_a_batch_reports_only_its_own_steps(solve):
    columns = np.stack([B, 0 * B, np.linalg.eigh(A)[1][:, 0]])
    (_, info), steps = watched(lambda callback: solve(columns, callback=callback))
    expected = [k + 1 for count in info.iterations.tolist() for k in range(count)]
    assert sorted(step.iteration for step in steps) == sorted(expected)


def test_a_maximisation_reports_its_own_values_and_a_full_bar(capsys):
    def run(callback):
        options = {"callback": callback, "progress": True, "history": True}
        return jaxcg.maximize(lambda x: 7 - jnp.cosh(x - 3).sum(), B[:3], **options)[1]

    info, steps = watched(run)
    values = info.history.values[1 : len(steps) + 1]
    np.testing.assert_allclose([step.value for step in steps], values)
    assert steps[-1].grad_norm == info.grad_norm and steps[-1].residual_norm is None
    assert "100%" in capsys.readouterr().err


@pytest.mark.essential
def test_each_call_of_a_compiled_solve_gets_a_bar_that_ends(capsys):
    solve = jax.jit(lambda cap: jaxcg.cg(A, B, progress=True, maxiter=cap)[1])
    for cap in (100, 3):
        info, _ = watched(lambda _, cap=cap: solve(cap))
        shown = capsys.readouterr().err
        assert f"iteration {info.iterations}," in shown.split("\r")[-1] and shown.endswith("\n")
        assert ("MAX_ITERATIONS" in shown) == (cap == 3)


@pytest.mark.parametrize(
    "solve", [jaxcg.cg, lambda A, b, **o: jaxcg.minimize(jnp.linalg.norm, b, **o)]
)
def test_when_off_they_leave_nothing_in_the_program(solve):
    def program(**options):
        return jax.jit(lambda b: solve(A, b, **options)).lower(B).as_text()

    assert "callback" not in program() and "callback" in program(progress=True)


def test_missing_extras_and_wrong_arguments_are_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        jaxcg.cg(A, B, progress=True)
    with pytest.raises(TypeError, match="`callback` must be a function"):
        jaxcg.cg(A, B, callback=[])
    with pytest.raises(ValueError, match="history=True"):
        jaxcg.plot.convergence(jaxcg.cg(A, B)[1])
    with pytest.raises(TypeError, match="returns second"):
        jaxcg.plot.convergence(jaxcg.cg(A, B, history=True))


def test_a_stagnated_curve_ends_at_the_recomputed_residual():
    _, info = jaxcg.cg(np.float32(A), np.float32(B), rtol=1e-12, history=True)
    ax = jaxcg.plot.convergence((info,))
    plt.close(ax.figure)
    assert not info.converged and ax.lines[0].get_ydata()[-1] == float(info.residual_norm)


@pytest.mark.essential
def test_a_picture_has_one_line_for_each_solve_without_the_unused_room():
    _, one = jaxcg.cg(A, B, history=True)
    _, two = jaxcg.shifted_cg(A, B, [0.0, 1e8], history=True)
    ax = jaxcg.plot.convergence({"one": one, "two": two}, [one.history])
    plt.close(ax.figure)
    steps = [int(one.iterations), *two.iterations.tolist(), int(one.iterations)]
    assert [len(line.get_ydata()) - 1 for line in ax.lines] == steps
    np.testing.assert_array_equal(
        ax.lines[0].get_ydata(), one.history.residual_norms[: steps[0] + 1]
    )
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["one", "two"]
    assert ax.get_yscale() == "log" and ax.lines[1].get_color() == ax.lines[2].get_color()


@pytest.mark.defaults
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
