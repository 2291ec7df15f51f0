"""Conjugate gradients for JAX: the answer and its gradient are right, or the status says why."""

import importlib as _importlib
import types as _types

from jaxcg import _version1, _version2, optim, plot, precond, storage  # noqa: F401
from jaxcg._core import kinds as _kinds
from jaxcg._core.failure import SolveError, SolveWarning
from jaxcg._core.info import History, Info
from jaxcg._core.monitor import Monitor
from jaxcg._core.observer import Iterate
from jaxcg._core.status import Status
from jaxcg._core.warm_start import WarmStart
from jaxcg._linear.eigen.info import EigenInfo
from jaxcg._linear.eigen.lobpcg import lobpcg
from jaxcg._linear.families.block_cg import block_cg
from jaxcg._linear.families.deflated_cg import DeflatedInfo, deflated_cg
from jaxcg._linear.families.shifted_cg import shifted_cg
from jaxcg._linear.methods.bicgstab import bicgstab
from jaxcg._linear.methods.cg import cg
from jaxcg._linear.methods.conjugate_directions import conjugate_directions
from jaxcg._linear.methods.gmres import gmres
from jaxcg._linear.methods.imperfect_directions import ImperfectDirections, imperfect_directions
from jaxcg._linear.methods.lstsq import lstsq
from jaxcg._linear.methods.minres import minres
from jaxcg._linear.methods.steepest_descent import steepest_descent
from jaxcg._linear.methods.steihaug import TrustRegionInfo, steihaug
from jaxcg._linear.spectrum.diagnose import diagnose
from jaxcg._linear.spectrum.from_history import error_estimates, lanczos_tridiagonal, ritz_values
from jaxcg._linear.spectrum.logdet import LogdetInfo, log_density, logdet
from jaxcg._linear.spectrum.report import Diagnosis
from jaxcg._linear.spectrum.square_root import sample, sqrt
from jaxcg._nonlinear.fitting.info import FitInfo
from jaxcg._nonlinear.fitting.least_squares import least_squares
from jaxcg._nonlinear.info import MinimizeHistory, MinimizeInfo
from jaxcg._nonlinear.minimize import maximize, minimize
from jaxcg._nonlinear.roots.fixed_point import fixed_point
from jaxcg._nonlinear.roots.info import FixedPointInfo, RootInfo
from jaxcg._nonlinear.roots.root import root
from jaxcg._operators.jacobian import Jacobian, jacobian
from jaxcg._operators.kernel import KernelOperator, kernel
from jaxcg._posterior.info import PosteriorInfo
from jaxcg._posterior.model import Posterior, posterior
from jaxcg._sparse.assembly import Assembler, assembler
from jaxcg._sparse.convert import sparse
from jaxcg._sparse.operator import SparseOperator
from jaxcg._sparse.sharded.operator import ShardedSparseOperator

__version__ = "0.1.0"
# In the order of the API reference.
__all__ = [
    "cg",
    "minres",
    "gmres",
    "bicgstab",
    "block_cg",
    "shifted_cg",
    "deflated_cg",
    "lstsq",
    "logdet",
    "log_density",
    "posterior",
    "sqrt",
    "sample",
    "minimize",
    "maximize",
    "least_squares",
    "root",
    "lobpcg",
    "fixed_point",
    "sparse",
    "assembler",
    "jacobian",
    "kernel",
    "precond",
    "optim",
    "plot",
    "storage",
    "diagnose",
    "ritz_values",
    "error_estimates",
    "lanczos_tridiagonal",
    "steihaug",
    "steepest_descent",
    "conjugate_directions",
    "imperfect_directions",
    "WarmStart",
    "Monitor",
    "Status",
    "Info",
    "History",
    "DeflatedInfo",
    "LogdetInfo",
    "Posterior",
    "PosteriorInfo",
    "MinimizeInfo",
    "MinimizeHistory",
    "FitInfo",
    "RootInfo",
    "EigenInfo",
    "FixedPointInfo",
    "TrustRegionInfo",
    "Diagnosis",
    "ImperfectDirections",
    "Iterate",
    "Assembler",
    "Jacobian",
    "KernelOperator",
    "SparseOperator",
    "ShardedSparseOperator",
    "SolveError",
    "SolveWarning",
]


def __getattr__(name: str) -> _types.ModuleType:
    """`jaxcg.lineax` needs an extra, so it is imported only when it is asked for."""
    if name != "lineax":
        raise AttributeError(f"module 'jaxcg' has no attribute {name!r}")
    return _importlib.import_module("jaxcg.lineax")


_kinds.publish("jaxcg", "jaxcg.optim", "jaxcg.precond")
_version1.keep_names()
