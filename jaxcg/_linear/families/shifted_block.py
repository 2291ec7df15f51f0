"""A block method for systems that each have their own shift and their own right-hand side.

Each step searches the span of all residuals and all last steps. A shift changes no eigenvector of
the projected matrix, so one small eigendecomposition gives every system its best point there. With
equal shifts these are the iterates of block CG, and no step is ever worse than CG's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import gram, rows, trees
from jaxcg._core.flat import matmul
from jaxcg._core.trees import PyTree
from jaxcg._linear.families.block_cg import noise_floor
from jaxcg._linear.families.shared_cycle import Step
from jaxcg._operators.convert import Product, apply_to_rows


class _Searched(NamedTuple):
    R: PyTree
    P: PyTree  # an orthonormal basis of the last steps
    AP: PyTree


def _joined(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda *both: jnp.concatenate(both), first, second)


class ShiftedBlock(NamedTuple):
    seed: Product  # with the lowest shift
    above: Array
    is_lanczos: bool = False

    def start(self, r: PyTree) -> _Searched:
        return _Searched(r, trees.zeros_like(r), trees.zeros_like(r))

    def applies(self, carried: _Searched) -> bool:
        return True

    def step(self, carried: _Searched) -> tuple[_Searched, Step]:
        R, P, AP = carried
        floor = noise_floor(R)
        Q = rows.combine(R, gram.spectrum(rows.inner(R, R)).whitening(floor))
        W, AW = _joined(Q, P), _joined(apply_to_rows(self.seed, Q), AP)
        basis = gram.spectrum(rows.inner(W, W)).whitening(floor**0.5)
        projected, size = trees.normalised(matmul(basis.conj().T, matmul(rows.inner(W, AW), basis)))
        values, vectors = jnp.linalg.eigh(jnp.nan_to_num(projected))
        basis, curvatures = matmul(basis, vectors), size * values[:, None] + self.above[None]
        slopes = matmul(basis.conj().T, rows.inner(W, R))
        is_curved = curvatures > floor * size * values[-1]
        lengths = slopes * trees.cast(
            trees.quotient(trees.cast(is_curved, size.dtype), curvatures), slopes.dtype
        )

        weights = matmul(basis, lengths)
        steps = rows.combine(W, weights)
        images = trees.add(rows.combine(AW, weights), jax.vmap(trees.scale)(self.above, steps))
        R = trees.subtract(R, images)
        kept = matmul(basis, jnp.linalg.qr(lengths)[0])
        energies = (lengths.conj() * slopes).real.sum(axis=0)
        # A system whose slope lies along directions without curvature must go on alone.
        missed = (jnp.abs(jnp.where(is_curved, 0, slopes)) ** 2).sum(axis=0)
        rr = jax.vmap(trees.dot)(R, R)
        sound = (values[0] > -(floor**0.5) * values[-1]) & (energies > 0)
        sound &= missed < (jnp.abs(slopes) ** 2).sum(axis=0) / 4
        step = Step(steps, R, rr, energies, trees.cast(sound, rr.dtype), jnp.zeros_like(rr))
        return _Searched(R, rows.combine(W, kept), rows.combine(AW, kept)), step
