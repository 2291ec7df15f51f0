"""The equations that the driver solves."""

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import draws, precision, trees
from jaxcg._core.info import Info
from jaxcg._core.pytrees import PyTree
from jaxcg._operators import adjoint
from jaxcg._operators.convert import Product, apply


class Residual(NamedTuple):
    vector: PyTree
    companion: PyTree = None  # other vectors, in the same units, that a recurrence starts from


class System(Protocol):
    @property
    def A(self) -> Any:
        """What the recurrence multiplies by."""

    @property
    def diagonal(self) -> PyTree:
        """The stored diagonal of A, whose rounding counts as an error. `None` if it has none."""

    @property
    def row_sizes(self) -> PyTree:
        """The size of each row of A, which tells its units. `None` if that is not known."""

    def zero(self) -> PyTree:
        """Zero, in the dtypes of the solution."""

    def residual(self, x: PyTree) -> Residual:
        """The residual at `x`, where `None` stands for zero."""

    def with_rhs(self, rhs: Any) -> "System":
        """The same matrix, with a right-hand side from one of the next two methods."""

    def correcting_rhs(self, r: Residual) -> Any:
        """That whose solution corrects an iterate with the residual r."""

    def probing_rhs(self, x: PyTree, r: Residual, correction: PyTree) -> Any:
        """A random one, each entry as large as x may leave its equation unsolved."""

    def reported(self, info: Info, rtol: Array) -> Info:
        """The driver's report in the caller's terms."""


class SquareSystem(NamedTuple):
    A: Product
    b: PyTree
    diagonal: PyTree = None
    row_sums: PyTree = None  # of the magnitudes, where the diagonal does not show a row's size

    @property
    def row_sizes(self) -> PyTree:
        return trees.magnitudes(self.diagonal) if self.row_sums is None else self.row_sums

    def zero(self) -> PyTree:
        return trees.zeros_like(self.b)

    def residual(self, x: PyTree) -> Residual:
        b = precision.widen(self.b)
        return Residual(b if x is None else trees.subtract(b, apply(self.A, precision.widen(x))))

    def with_rhs(self, rhs: PyTree) -> "SquareSystem":
        return self._replace(b=rhs)

    def correcting_rhs(self, r: Residual) -> PyTree:
        return r.vector

    def probing_rhs(self, x: PyTree, r: Residual, correction: PyTree) -> PyTree:
        sizes = adjoint.with_entries(jnp.abs, self.A)
        return random_misfit(r.vector, x, partial(apply, self.A), sizes and partial(apply, sizes))

    def reported(self, info: Info, rtol: Array) -> Info:
        return info


def random_misfit(r: PyTree, x: PyTree, A: Product, magnitudes: Product | None) -> PyTree:
    """Return g ∘ (|r| + ε |A| |x|) for a Gaussian g, where `magnitudes` multiplies by |A|.

    A function shows no |A|. But with random signs s, each entry of A (s ∘ x) is of that size.
    """
    eps, x = precision.epsilon(x), precision.widen(x)
    if magnitudes is None:
        terms = A(trees.weighted(draws.hashed_normal(x, 2), x))
    else:
        terms = magnitudes(precision.cast_like(trees.magnitudes(x), x))
    sizes = jax.tree.map(lambda r, terms: abs(r) + eps * abs(terms), r, terms)
    return trees.weighted(sizes, draws.hashed_normal(r, 3))
