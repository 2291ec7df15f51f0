"""Operators that know their shape and dtype."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import checks, devices, flat, precision
from jaxcg._core.primitives import by_spread
from jaxcg._core.pytrees import pytree_dataclass


class Matrix(abc.ABC):
    """A pytree that multiplies vectors, and matrices of columns, by `@` or by a call."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype: ...

    @abc.abstractmethod
    def _multiply(self, v: Array) -> Array:
        """The product with a vector or with columns, computed in the dtype of `v`."""

    def _transposed(self) -> "Matrix | None":
        """The transpose, if it beats the product that JAX derives."""
        return None

    def _flipped(self) -> "Matrix | None":
        """The conjugate transpose, if it is at hand under `jit`. JAX cannot derive every one."""
        return None

    def _takes_raveled(self, tree: Any) -> bool:
        """Whether it acts on that grid or pytree as on one vector, as a preconditioner does."""
        return False

    def __matmul__(self, other: Any) -> Array:
        if self._takes_raveled(other):
            tree = checks.vector("v", other)
            image = self @ flat.flatten(tree)
            widened = jax.tree.map(
                lambda v: precision.cast(v, precision.promote(v, self.dtype)), tree
            )
            return flat.unflatten(image, widened)
        v = checks.array("v", other)
        if v.ndim not in (1, 2) or v.shape[0] != self.shape[1]:
            raise ValueError(
                f"An operator of shape {self.shape} multiplies an array of shape "
                f"({self.shape[1]},) or ({self.shape[1]}, k); got {v.shape}."
            )
        dtype = precision.promote(self.dtype, v)
        return precision.cast(
            self._multiply(precision.cast(v, precision.working_dtype(dtype))), dtype
        )

    def __call__(self, v: Any) -> Array:
        return self @ v


@pytree_dataclass
class Dense(Matrix):
    entries: Array

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.entries.shape
        return rows, columns

    @property
    def dtype(self) -> np.dtype:
        return self.entries.dtype

    def _multiply(self, v: Array) -> Array:
        entries, rows = precision.cast(self.entries, v.dtype), devices.spec(self.entries)[0]
        columns = [None if axis == rows else axis for axis in devices.spec(v)[1:]]
        sharding = devices.sharding_for((entries, v), rows, *columns)
        return lax.dot(entries, v, precision=lax.Precision.HIGHEST, out_sharding=sharding)

    def diagonal(self) -> Array:
        (rows, columns), whole = self.shape, devices.sharding_for([self.entries])
        if whole is not None:
            indices = np.arange(min(self.shape))
            return self.entries.at[indices, indices].get(out_sharding=whole)
        if isinstance(rows, int) and rows == columns:
            return by_spread(_diagonal, self.entries)[0]
        return jnp.diagonal(self.entries)


def _diagonal(is_spread: bool, square: Array) -> list[Array]:
    """Every solve reads it, and a slice costs far less to compile than a gather."""
    if is_spread:
        return [jnp.diagonal(square)]
    return [lax.slice(lax.collapse(square, 0), (0,), (square.size,), (len(square) + 1,))]


class Square(Matrix):
    """A square operator that is written for single vectors."""

    @abc.abstractmethod
    def _model(self) -> Any:
        """Something with the operator's number of rows first in its shape, and its dtype."""

    @abc.abstractmethod
    def _apply(self, v: Array) -> Array: ...

    @property
    def shape(self) -> tuple[int, int]:
        return self._model().shape[0], self._model().shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self._model().dtype

    def _multiply(self, v: Array) -> Array:
        return self._apply(v) if v.ndim == 1 else jax.vmap(self._apply, 1, 1)(v)


class Factored(Square):
    """An operator S Sᴴ whose root S and determinant are known."""

    @abc.abstractmethod
    def _root(self, v: Array) -> Array: ...

    def _root_adjoint(self, v: Array) -> Array:
        return self._root(v)

    @abc.abstractmethod
    def _logdet(self) -> Array: ...
