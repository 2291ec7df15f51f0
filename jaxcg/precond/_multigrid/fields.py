"""Units for the leaves of a tree, such as a temperature and a concentration (Osborne, 1960).

In the caller's units one field may seem to outweigh another's diagonal, which would spoil the
smoother and the aggregates. A similarity makes the couplings between two fields alike both ways.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcg._core import precision
from jaxcg._core.kernels import take
from jaxcg._core.pytrees import PyTree
from jaxcg._sparse.operator import rows_of

_HARMLESS = 1e-3  # of the diagonal: a coupling that goes one way is scaled down to about this
_SWEEPS = 30


def balancing(matrix: Any, point: PyTree) -> np.ndarray | None:
    """Return a power of two for each unknown, or `None` if there is a single field."""
    sizes, diagonal = [leaf.size for leaf in jax.tree.leaves(point)], abs(matrix.diagonal())
    if len(sizes) < 2 or sum(sizes) != len(diagonal) or not diagonal.all():
        return None
    field = np.repeat(np.arange(len(sizes)), sizes)
    member = scipy.sparse.csr_array((np.ones(len(field)), (np.arange(len(field)), field)))
    means = member.T @ scipy.sparse.diags_array(1 / (diagonal * np.take(sizes, field)))
    couplings = (means @ abs(matrix) @ member).toarray()
    np.fill_diagonal(couplings, 0)
    units = np.ones(len(couplings))
    for k in np.tile(np.arange(len(units)), _SWEEPS):
        felt, caused = couplings[k] @ units / units[k], couplings[:, k] @ (units[k] / units)
        units[k] *= np.sqrt((felt + _HARMLESS) / (caused + _HARMLESS))
    exponents = np.log2(units)
    return np.exp2(np.round(exponents - exponents.mean())).astype(np.float32)[field]


def in_units(values: Array, pattern: Any, units: Any) -> Array:
    """The entries of diag(units)⁻¹ A diag(units)."""
    units, rows = jnp.asarray(units), rows_of(pattern.indptr, len(values))
    return values * precision.cast(take(units, pattern.indices) / take(units, rows), values.dtype)
