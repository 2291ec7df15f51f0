"""How far x moved while the residual made its last fall, which shows how wrong x may still be.

The landmark is the iterate at which the residual came within `FALL` of its goal. CG knows the
distance from there by a recurrence on its scalars. The other methods keep that iterate.
"""

from typing import NamedTuple

from jax import Array, lax

from jaxcg._core import trees
from jaxcg._core.trees import PyTree
from jaxcg._linear.engine.recurrence import State

FALL = 16
# Where the error falls with the residual, a fifteenth of the move is still to go. Where low modes
# are not yet resolved it falls far more slowly, and as much again may be.
STILL_TO_GO = 1 / 2


class LateMove(NamedTuple):
    """The move is as long as `vector` times the root of `multiple`."""

    vector: PyTree
    multiple: Array
    landmark_rr: Array

    def likely_error(self, square: Array, rr: Array) -> Array:
        """From the vector's square. One step may go far beyond `FALL`, so the move is scaled."""
        fall = trees.fraction(rr, self.landmark_rr)
        return STILL_TO_GO * FALL * lax.sqrt(square * self.multiple * fall)


class Path(NamedTuple):
    """CG's steps since the landmark, in the norm of M⁻¹ and in multiples of the last α.

    With ν = pᴴp / rᴴz, the directions satisfy pᵢᴴpⱼ = νᵢ rⱼᴴzⱼ for i ≤ j.
    """

    nu: Array
    overlap: Array  # the sum of α ν
    square: Array  # of the distance
    landmark_rr: Array

    def extended(self, old: State, new: State, is_late: Array) -> "Path":
        nu, zero = 1 + new.beta * self.nu, lax.full_like(self.nu, 0)
        change = trees.quotient_where((self.overlap > 0) & (new.alpha != 0), old.alpha, new.alpha)
        overlap = change * self.overlap
        square = change * change * self.square + lax.abs(new.rz) * (nu + 2 * overlap)
        late, early = (overlap + nu, square, self.landmark_rr), (zero, zero, new.rr)
        return Path(nu, *trees.where(is_late, late, early))

    def move(self, last: State) -> LateMove:
        alpha = lax.select(self.square > 0, last.alpha, lax.full_like(last.alpha, 0))
        multiple = trees.fraction(self.square, self.nu * lax.abs(last.rz))
        return LateMove(trees.scale(alpha, last.p), multiple, self.landmark_rr)


def no_path(rr: Array) -> Path:
    zero = lax.full_like(rr, 0)
    return Path(zero, zero, zero, rr)
