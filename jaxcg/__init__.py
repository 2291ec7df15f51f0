"""Conjugate gradients for JAX: the answer and its gradient are right, or the status says why."""

from jaxcg import precond
from jaxcg._core.failure import SolveError, SolveWarning
from jaxcg._core.info import History, Info
from jaxcg._core.status import Status
from jaxcg._linear.cg import cg
from jaxcg._operators.sparse import SparseOperator, sparse

__all__ = [
    "History",
    "Info",
    "SolveError",
    "SolveWarning",
    "SparseOperator",
    "Status",
    "cg",
    "precond",
    "sparse",
]
