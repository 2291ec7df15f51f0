"""The equations that the driver solves."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxcg._core import precision, trees
from jaxcg._core.info import Info
from jaxcg._core.pytrees import PyTree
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

    def reported(self, info: Info, rtol: Array) -> Info:
        return info
