"""How far x moved while the residual made its last fall, which shows how wrong x may still be.

The landmark is the iterate at which the residual came within `FALL` of its goal. CG knows the
length of its path from there by a recurrence on its scalars. The other methods keep that iterate.
"""

from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxcg._core import division, trees
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine.recurrence import State

FALL = 16
# Where the error falls with the residual, a fifteenth of the move is still to go. Where low modes
# are not yet resolved it falls far more slowly, and as much again may be.
STILL_TO_GO = 1 / 2
SHORTCUT = 2 / 3  # the distance that CG covers, over the length of its path


class LateMove(NamedTuple):
    vector: PyTree  # as long as the move
    landmark_rr: Array | None = None  # `None` if it is just `FALL` above the goal

    def likely_error(self, square: Array, first_rr: Array, rr: Array, goal: Array) -> Array:
        """From the vector's square. One step may go far beyond `FALL`, so the move is scaled."""
        landmark_rr = FALL**2 * goal if self.landmark_rr is None else self.landmark_rr
        fall = division.fraction(rr, lax.min(landmark_rr, first_rr))
        return STILL_TO_GO * FALL * lax.sqrt(square * fall)


class Path(NamedTuple):
    """CG's steps since the landmark, in the norm of M⁻¹, where pᴴp is ν rᴴz."""

    nu: Array
    length: Array

    def extended(self, step: State, last_rr: Array, lowest_rr: Array, goal: Array) -> "Path":
        """The step that passes the landmark counts in the share that its start lay above it."""
        nu, tiny = 1 + step.beta * self.nu, np.finfo(goal.dtype).tiny
        share = goal / lax.max(last_rr / FALL**2 + tiny, goal)
        length = SHORTCUT * lax.abs(step.alpha) * lax.sqrt(share * nu * lax.abs(step.rz))
        is_late = (lax.min(lowest_rr, step.rr) / FALL**2 <= goal) & (step.alpha != 0)
        return Path(nu, lax.select(is_late, self.length + length, self.length))

    def move(self, last: State) -> PyTree:
        """Return the last direction, scaled to that length, which so turns into the plain norm."""
        per_length = lax.sqrt(division.fraction(lax.abs(last.inverse_rz), self.nu))
        factor = lax.select(self.length > 0, self.length * per_length, self.length)
        return trees.scale(factor, last.p)
