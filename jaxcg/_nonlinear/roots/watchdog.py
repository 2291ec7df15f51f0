"""When to trust Newton's full steps: the watchdog of Chamberlain and others (1982).

A search that insists that ‖f‖ fall crawls along a curved valley, and full steps alone can diverge.
So it takes full steps until five of them have neither halved ‖f‖ nor beaten the best point so far,
the record, or until they grow. Then it returns there for three searched steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._core import trees
from jaxcg._core.division import fraction
from jaxcg._core.pytrees import PyTree
from jaxcg._nonlinear.roots.scales import Scales
from jaxcg._nonlinear.roots.search import Found
from jaxcg._nonlinear.roots.step import Step

_MOST_STRIKES, _SEARCHES = 5, 3
_MOST_GROWTH = 2  # of a step over the last: along a valley they shrink, whatever ‖f‖ does
_CLEAR_RECORD = 0.9  # of the last: a cycle that creeps inwards sets narrower ones for ever


class Watch(NamedTuple):
    x: PyTree  # the record
    f: PyTree
    excess: Array  # of the current weighted residual over the record's; 1 at the record
    gain: Array  # the record's residual over that of the record a step ago
    strikes: Array
    searches: Array  # that are still due
    reach: Array  # the largest entry of the last step

    @property
    def is_away(self) -> Array:
        return self.excess > 1

    def is_lost(self, step: Step, found: Found) -> Array:
        """Whether this step shows that those since the record lead nowhere."""
        grows = trees.max_abs(step.vector) > _MOST_GROWTH * self.reach
        return self.is_away & (grows & ~(found.fall < 1 / 2) | ~step.is_solved)

    def after(
        self, x: PyTree, f: PyTree, step: Step, found: Found, moves: Array, scales: Scales
    ) -> "Watch":
        """Near a root the residual is mostly rounding, so there the latest point is the record."""
        excess = fraction(scales.norm(f), scales.norm(self.f))
        # One norm, computed twice, can differ by a rounding.
        is_record = (excess <= 1) | found.is_near | ~moves & ~self.is_away
        is_clean = (excess < _CLEAR_RECORD) | found.is_near | (self.searches > 0)
        x, f = trees.where(is_record, (x, f), (self.x, self.f))
        return Watch(
            x,
            f,
            jnp.where(is_record, 1, excess),
            jnp.minimum(excess, 1),
            jnp.where(is_clean, 0, jnp.where(found.fall < 1 / 2, self.strikes, self.strikes + 1)),
            jnp.maximum(self.searches - 1, 0),
            trees.max_abs(step.vector),
        )

    @property
    def is_out_of_patience(self) -> Array:
        return self.strikes > _MOST_STRIKES

    def back_at_record(self) -> "Watch":
        one = jnp.ones_like(self.excess)
        return self._replace(excess=one, strikes=0 * one, searches=_SEARCHES * one)


def watch_from(x: PyTree, f: PyTree, one: Array) -> Watch:
    return Watch(x, f, one, one, 0 * one, 0 * one, one)
