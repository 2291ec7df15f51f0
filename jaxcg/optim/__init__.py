"""Nonlinear CG and Hessian-free steps as optax transformations."""

from jaxcg.optim._hessian_free import HessianFreeState, hessian_free
from jaxcg.optim._nonlinear_cg import (
    NonlinearCGState,
    ScaleByNonlinearCGState,
    nonlinear_cg,
    scale_by_nonlinear_cg,
)

__all__ = [
    "HessianFreeState",
    "NonlinearCGState",
    "ScaleByNonlinearCGState",
    "hessian_free",
    "nonlinear_cg",
    "scale_by_nonlinear_cg",
]
