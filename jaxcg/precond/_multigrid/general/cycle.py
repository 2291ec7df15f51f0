"""The V-cycle, its adjoint, and its update."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, trees
from jaxcg._core.kernels import take, take_counted, unfused
from jaxcg._core.matrix import Matrix, Square
from jaxcg._core.trees import pytree_dataclass, static
from jaxcg._sparse.entrywise import Recipe, Sparse, on_each
from jaxcg._sparse.operator import SparseOperator
from jaxcg._sparse.sharded import padding
from jaxcg.precond._multigrid import smoother
from jaxcg.precond._update import KnownPattern, Updatable


@pytree_dataclass
class Transfers:
    """P = (I − ω W A) T, and R is the adjoint of that for Aᴴ."""

    tentative: Array  # T's entries
    smoothings: tuple[Recipe, ...]  # for A and Aᴴ; none if T serves as it is
    turns: tuple[Recipe, ...]  # from each prolongation to its adjoint
    image: Recipe  # A P
    galerkin: Recipe  # R A P


@pytree_dataclass
class StagePlan:
    diagonal: Array  # its places among the entries, counted from 1
    rows: tuple[Array, ...]  # of the entries of A and Aᴴ; −1 − the row on the diagonal
    radius: Array
    turn: Recipe | None  # from A to Aᴴ
    transfers: Transfers | None


@pytree_dataclass
class Stage:
    """A level. Each tuple holds what is for A and, unless that is Hermitian, what is for Aᴴ."""

    matrices: tuple[Sparse, ...]
    relaxation: Array
    prolongations: tuple[Sparse, ...]  # none on a last level that is only smoothed
    adjoints: tuple[Sparse, ...]  # of the prolongations
    plan: StagePlan | None
    degree: int = static()

    def flipped(self) -> "Stage":
        turned = {
            name: getattr(self, name)[::-1] for name in ("matrices", "prolongations", "adjoints")
        }
        return dataclasses.replace(self, relaxation=self.relaxation.conj(), plan=None, **turned)

    def residual(self, x: Array, b: Array) -> Array:
        return b - self.matrices[0]._multiply(x)

    def smoothed(self, x: Array | None, b: Array) -> Array:
        is_hermitian, relaxation = len(self.matrices) == 1, trees.cast(self.relaxation, b.dtype)
        weights = (
            smoother.weights(self.degree) if is_hermitian else [smoother.DAMPING] * self.degree
        )
        x = weights.pop(0) * relaxation * b if x is None else x

        def step(x: Array, weight: Any) -> tuple[Array, None]:
            return x + weight * relaxation * self.residual(x, b), None

        if len(weights) == 1:
            return unfused(lambda x: step(x, weights[0])[0], x)
        return lax.scan(step, x, np.array(weights, b.dtype))[0]


def _cycle(stages: tuple[Stage, ...], coarsest: Any, b: Array) -> Array:
    if not stages:
        return coarsest._multiply(b)
    stage = stages[0]
    x = stage.smoothed(None, b)
    if stage.prolongations:
        r = unfused(stage.residual, x, b)
        coarse = _cycle(stages[1:], coarsest, unfused(stage.adjoints[-1]._multiply, r))
        x = unfused(lambda x, coarse: x + stage.prolongations[0]._multiply(coarse), x, coarse)
    return stage.smoothed(x, b)


def _split_like(matrix: Sparse, function: Any, *arrays: Array) -> Array:
    """A vector, from a function of what each part holds."""
    if isinstance(matrix, SparseOperator):
        return function(*arrays)
    return padding.by_device(
        matrix.sharding, lambda *own: function(*padding.unstacked(own)), *arrays
    )


def _relaxation(stage: Stage, plan: StagePlan, values: Array) -> tuple[Array, Array]:
    """And whether the diagonal is positive, where it has to be."""
    matrix = stage.matrices[0]
    diagonal = _split_like(matrix, take_counted, values, plan.diagonal)
    magnitudes = matrix.with_values(jnp.abs(values))
    if len(stage.matrices) > 1:
        row_sums = magnitudes._multiply(jnp.ones_like(diagonal.real))
        return smoother.signed_relaxation(diagonal, row_sums, jnp), jnp.array(True)
    scales = trees.inverse_root(diagonal.real)
    row_sums = scales * magnitudes._multiply(scales)
    sound = ((diagonal.real > 0) | (_split_like(matrix, jnp.asarray, plan.diagonal) == 0)).all()
    return smoother.relaxation(scales**2, row_sums, plan.radius, stage.degree), sound


def _damped(matrix: Sparse, values: Array, rows: Array, relaxation: Array) -> Array:
    """The entries of I − ω W A."""

    def of_part(values: Array, rows: Array, relaxation: Array) -> Array:
        weights = take(relaxation, jnp.where(rows < 0, -1 - rows, rows))
        change = smoother.PROLONGATION_WEIGHT * trees.cast(weights, values.dtype) * values
        return trees.cast(rows < 0, values.dtype) - change

    sharding = getattr(matrix, "sharding", None)
    if sharding is not None:
        relaxation = padding.by_device(sharding, padding.stacked, relaxation)
    return on_each(sharding, of_part, values, rows, relaxation)


def _filled(operators: tuple[Sparse, ...], values: list[Array]) -> tuple[Sparse, ...]:
    return tuple(matrix.with_values(v) for matrix, v in zip(operators, values, strict=True))


def _updated_stage(stage: Stage, values: Array) -> tuple[Stage, Array, Array]:
    """The stage for these entries, the entries of the next, and whether they are sound."""
    plan: Any = stage.plan
    both = [values] if plan.turn is None else [values, plan.turn(values).conj()]
    relaxation, sound = _relaxation(stage, plan, values)
    stage = dataclasses.replace(
        stage, matrices=_filled(stage.matrices, both), relaxation=relaxation
    )
    if (transfers := plan.transfers) is None:
        return stage, values, sound
    sides = zip(
        transfers.smoothings, both, plan.rows, (relaxation, relaxation.conj()), strict=False
    )
    P = [
        smooth(_damped(stage.matrices[0], *side), transfers.tentative) for smooth, *side in sides
    ] or [transfers.tentative]
    adjoints = [turn(v).conj() for turn, v in zip(transfers.turns, P, strict=True)]
    stage = dataclasses.replace(
        stage,
        prolongations=_filled(stage.prolongations, P),
        adjoints=_filled(stage.adjoints, adjoints),
    )
    return stage, transfers.galerkin(adjoints[-1], transfers.image(values, P[0])), sound


@pytree_dataclass
class Bottom(Square):
    """The first level that is whole, on every device, with a preconditioner of its own."""

    inner: Matrix
    matrix: SparseOperator | None  # for an update
    sources: Array | None  # of its entries
    sharding: Any = static()

    def _model(self) -> Matrix:
        return self.inner

    def _apply(self, v: Array) -> Array:
        if self.sharding is None:
            return self.inner._multiply(v)
        x = self.inner._multiply(padding.whole(v, self.sharding))
        return padding.placed(padding.whole(x, self.sharding), self.sharding)

    def _flipped(self) -> "Bottom":
        return Bottom(self.inner._flipped(), None, None, self.sharding)  # type: ignore[arg-type]

    def updated(self, values: Array) -> "Bottom":
        values = values if self.sharding is None else padding.whole(values, self.sharding).ravel()
        matrix = self.matrix.with_values(take(values, self.sources))  # type: ignore[union-attr, arg-type]
        return dataclasses.replace(self, inner=self.inner._updated(matrix))  # type: ignore[attr-defined]


@pytree_dataclass
class GeneralAmg(Updatable, Square):
    _stages: tuple[Stage, ...]
    _bottom: Bottom | None
    _gain: Array  # zero after an update with unsound entries
    _pattern: Any  # what an update compares
    _size: int = static()
    _real_size: int = static()  # the rest pads a split matrix with the identity
    _dtype: np.dtype = static()

    def _model(self) -> Any:
        return jax.ShapeDtypeStruct((self._size,), self._dtype)

    @jax.jit
    def _apply(self, v: Array) -> Array:
        x = _cycle(self._stages, self._bottom, v)
        if self._real_size < self._size:
            is_real = devices.place_like(lax.iota(np.int32, self._size) < self._real_size, x)
            x = jnp.where(is_real, x, v)
        return trees.scale(self._gain, x)

    def _flipped(self) -> "GeneralAmg":
        stages = tuple(stage.flipped() for stage in self._stages)
        return dataclasses.replace(
            self, _stages=stages, _bottom=self._bottom and self._bottom._flipped()
        )

    def _updated(self, matrix: Matrix) -> "GeneralAmg":
        values, same = self._pattern.entries_of(matrix)
        if trees.is_complex(values) and self._dtype.kind != "c":
            raise TypeError(f"`A` must be real, as when `M` was built; got {matrix.dtype}.")
        values = values[1:] if isinstance(self._pattern, KnownPattern) else values
        return self._with(trees.cast(values, self._dtype), same)

    @jax.jit
    def _with(self, values: Array, sound: Array) -> "GeneralAmg":
        stages, checks = [], []
        for stage in self._stages:
            stage, values, is_positive = _updated_stage(stage, values)
            stages.append(stage)
            checks.append(is_positive)
        # Coarse levels have empty rows, and the bottom finds what is not definite there.
        gain = trees.cast(sound & checks[0] if checks else sound, self._gain.dtype)
        bottom = self._bottom and self._bottom.updated(values)
        return dataclasses.replace(self, _stages=tuple(stages), _bottom=bottom, _gain=gain)

    def __repr__(self) -> str:
        if self._bottom is not None and self._bottom.sharding is not None:
            return f"amg({len(self._stages)} split levels, then {self._bottom.inner})"
        return f"amg({len(self._stages) + (self._bottom is not None)} levels)"
