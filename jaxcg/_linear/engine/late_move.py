"""How far x moved while the residual made its last fall, which shows how wrong x may still be.

The landmark is the iterate at which the residual came within `FALL` of its goal. CG knows the
length of its path from there by a recurrence on its scalars. The other methods keep that iterate.
"""

from typing import NamedTuple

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
    landmark_rr: Array

    def likely_error(self, square: Array, rr: Array) -> Array:
        """From the vector's square. One step may go far beyond `FALL`, so the move is scaled."""
        return STILL_TO_GO * FALL * lax.sqrt(square * division.fraction(rr, self.landmark_rr))


class Path(NamedTuple):
    """CG's steps since the landmark, in the norm of M⁻¹, where pᴴp is ν rᴴz."""

    nu: Array
    length: Array

    def extended(self, step: State, last_rr: Array, lowest_rr: Array, landmark_rr: Array) -> "Path":
        """The step that passes the landmark counts in the share that its start lay above it."""
        nu = 1 + step.beta * self.nu
        share = division.fraction(landmark_rr, lax.max(last_rr, landmark_rr))
        length = self.length + SHORTCUT * lax.abs(step.alpha) * lax.sqrt(
            share * nu * lax.abs(step.rz)
        )
        is_late = (lax.min(lowest_rr, step.rr) <= landmark_rr) & (step.alpha != 0)
        return Path(nu, lax.select(is_late, length, self.length))

    def move(self, last: State, landmark_rr: Array) -> LateMove:
        """The last direction converts the length to the plain norm."""
        per_length = lax.sqrt(division.fraction(lax.abs(last.inverse_rz), self.nu))
        factor = lax.select(self.length > 0, self.length * per_length, self.length)
        return LateMove(trees.scale(factor, last.p), landmark_rr)
