"""The verdict's rules, on scalars. docs/verdict.md has the table that these follow."""

import jax
import jax.numpy as jnp
import pytest

from jaxcg import Status
from jaxcg._core.status import RUNNING
from jaxcg._linear.engine import verdict

pytestmark = [pytest.mark.defaults, pytest.mark.essential]
EPS, INDEFINITE = 2.0**-23, int(Status.NOT_POSITIVE_DEFINITE)


def arrays(values):
    return jax.tree.map(lambda v: jnp.array(v, type(v)), values)


def demand():
    return verdict.Demand(*arrays((1e-5, 1e-2)), EPS)


def iterate(residual, error=None, is_rounding=False):
    """Without an error, that is guessed from the residual."""
    guessed = error is None
    fields = residual, residual, residual if guessed else error, guessed, is_rounding
    return arrays(verdict.Accuracy(*fields))


def ending(**changes):
    flags = dict.fromkeys(["is_first", "is_from_afar", "capped", "is_refuted", "ran_away"], False)
    usual = verdict.Ending(
        **flags, took_steps=True, finished=True, fault=RUNNING, lowest=1 / 32, aim=1 / 32
    )
    return arrays(usual._replace(**changes))


def broken(**changes):
    return ending(finished=False, fault=INDEFINITE, **changes)


@pytest.mark.parametrize(
    ("before", "after", "finished", "moved", "least", "error"),
    [
        pytest.param((1.0,), 1e-5, True, 1.0, 0.0, 1e-5, id="it falls with the residual"),
        pytest.param((1.0,), 1e-5, True, 1.0, 0.3, 0.3, id="a late move shows more"),
        pytest.param((1e-4, 1e-3), 5e-5, True, 0.2, 0.0, 0.1, id="so does a correction"),
        pytest.param((1e-4, 0.2), 5e-5, True, 1e-3, 0.0, 0.1, id="a measurement is remembered"),
        pytest.param((0.2,), 0.1, True, 1e-3, 0.0, 5e-4, id="a guess is not"),
        pytest.param((1e-4, 1e-3), 3e-4, True, 0.0, 0.0, 1e-3, id="a rise is rounding"),
        pytest.param((1.0,), 1e-5, False, 1.0, 0.0, 1e-2, id="an unfinished cycle lags"),
    ],
)
def test_the_error(before, after, finished, moved, least, error):
    found = verdict.with_error(
        iterate(*before), iterate(after), ending(finished=finished), *arrays((moved, least)), 1e-3
    )
    assert found.error == pytest.approx(error, 1e-5)


# The iterate, the trial, the ending, whether the trial is kept, and the status.
CYCLES = {
    "met": ((1.0,), (5e-6, 1e-4), lambda: ending(is_first=True), True, Status.CONVERGED),
    "small residual, large error": ((1.0,), (5e-6, 0.1), ending, True, RUNNING),
    "helped": ((1e-3, 1e-3), (5e-4, 1e-4), ending, True, RUNNING),
    "hardly helped": ((1e-3, 1e-3), (9.5e-4, 1e-4), ending, True, Status.STAGNATED),
    "worse": ((1e-3, 1e-3), (2e-3, 1e-4), ending, False, Status.STAGNATED),
    "capped": (
        (1.0,),
        (3.0, 1.0),
        lambda: ending(is_first=True, capped=True, finished=False),
        True,
        Status.MAX_ITERATIONS,
    ),
    "first, on rounding": (
        (2e-5,),
        (3e-5, 1e-4, True),
        lambda: ending(is_first=True),
        True,
        RUNNING,
    ),
    "ran away": (
        (1.0,),
        (1e4, 1.0),
        lambda: broken(is_first=True, ran_away=True, lowest=0.5),
        False,
        INDEFINITE,
    ),
    "refuted": ((1.0,), (0.5, 1.0), lambda: broken(is_refuted=True, lowest=0.5), True, INDEFINITE),
    "perhaps underflow": ((1.0,), (0.5, 1.0), lambda: broken(lowest=0.5), True, RUNNING),
    "ran off late": ((1e-4, 1e-3), (5e-5, 1.0), lambda: broken(lowest=0.01), False, RUNNING),
    "ran off at once": (
        (1e-4, 1e-3),
        (5e-5, 1.0),
        lambda: broken(lowest=0.9),
        False,
        Status.STAGNATED,
    ),
    "overflow": ((1.0,), (float("inf"), 1.0), ending, False, Status.NON_FINITE),
}


@pytest.mark.parametrize("name", CYCLES)
@pytest.mark.essential(*CYCLES)
def test_what_follows_from_a_cycle(name):
    before, trial, ended, kept, status = CYCLES[name]
    decision = verdict.decided(demand(), iterate(*before), iterate(*trial), ended(), 0.9, True)
    assert (decision.kept, decision.status) == (kept, status)
    assert decision.accuracy.plain == jnp.float32((trial if kept else before)[0])


def test_a_fall_of_the_plain_residual_alone_earns_a_cycle_but_never_an_endless_one():
    before = iterate(1e-3, 1e-3)
    trial = before._replace(plain=before.plain / 2)
    for took_steps, status in (True, RUNNING), (False, Status.STAGNATED):
        ended = ending(took_steps=took_steps)
        assert verdict.decided(demand(), before, trial, ended, 0.9, True).status == status


def test_a_cycle_that_ran_off_is_repeated_up_to_its_best_iterate():
    before, trial = iterate(1e-4, 1e-3), iterate(1.0, 1.0)
    again = verdict.decided(demand(), before, trial, broken(lowest=0.01), 0.9, True)
    assert again.reduction == pytest.approx(0.02)
    stuck = verdict.decided(demand(), before, trial, broken(lowest=0.9), 0.9, True)
    assert stuck.accuracy.error == pytest.approx(0.1)  # a residual without curvature hides any


@pytest.mark.parametrize(
    ("before", "trial", "is_first", "late", "is_null", "drifted"),
    [
        (1.0, 1e-2, True, 0.5, False, True),
        (1.0, 1e-6, True, 0.5, False, False),
        (1e-5, 1e-4, False, 0.0, False, True),
        (1e-5, 2e-5, True, 0.5, False, False),
        (1e-5, 1e-6, False, 0.0, True, True),
    ],
)
def test_a_drift_along_a_null_space_is_a_fault(before, trial, is_first, late, is_null, drifted):
    ended = ending(is_first=is_first, is_from_afar=is_first and before == 1, lowest=1e-5)
    found = verdict.with_drift(
        demand(), iterate(before), iterate(trial), ended, *arrays((late, is_null))
    )
    assert (found.fault == INDEFINITE, found.finished) == (drifted, not drifted)


@pytest.mark.parametrize(
    ("residual", "condition", "status", "reduction"),
    [
        (5e-6, 1.0, Status.CONVERGED, 2),
        (1e-6, 1 / EPS, RUNNING, 0.3),
        (5e-6, 1 / EPS, RUNNING, 4 * EPS / 5e-6),
        (2e-5, 1 / EPS, RUNNING, 1 / 16),
        (1e-1, 1 / EPS, RUNNING, 1e-4),
        (4e-7, 1 / EPS, Status.CONVERGED, 25),
    ],
)
def test_a_start_is_measured_unless_it_is_trusted_or_rounding(
    residual, condition, status, reduction
):
    start = verdict.with_assumed_error(demand(), iterate(residual), arrays(condition))
    standing = verdict.at_start(demand(), start, *arrays((False, True)), share=0.1)
    assert standing.status == status and standing.reduction == pytest.approx(reduction, 1e-5)


def test_a_measuring_cycle_that_had_to_stop_short_leaves_many_times_its_move_open():
    start, moved = iterate(1e-6)._replace(error=jnp.array(1.0)), jnp.array(1e-4)
    left = [
        verdict.error_after_short_step(demand(), start, ending(aim=v), moved) for v in (0.3, 1 / 16)
    ]
    assert left == pytest.approx([0.03, 0])


def test_the_next_cycle_aims_below_the_tolerance_and_no_lower_than_pays():
    cases = (1e-4, 1e-3), (1e-3, 1e-3, True), (5e-6, 0.1), (1e9, 1.0)
    aims = [verdict.next_reduction(demand(), iterate(*case)) for case in cases]
    assert aims == pytest.approx([1 / 20, 1 / 32, 1 / 32, EPS / 2])
