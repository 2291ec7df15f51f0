"""Pickles of format version 1 name private modules. This keeps those names alive.

The table is a record of what was released, so it stays as it is when modules move.
"""

import importlib
import pkgutil
import sys
from types import ModuleType

# For each module, its old names and where `pickle` finds them today, both below `jaxcg`.
NAMES = {
    "_core.failure": {"SolveError": "SolveError", "SolveWarning": "SolveWarning"},
    "_core.info": {
        "History": "History",
        "Info": "Info",
        "LeastSquaresInfo": "storage.LeastSquaresInfo",
    },
    "_core.observer": {"Iterate": "Iterate"},
    "_core.status": {"Status": "Status"},
    "_linear.block_cg": {"block_cg": "block_cg"},
    "_linear.cg": {"cg": "cg"},
    "_linear.conjugate_directions": {"conjugate_directions": "conjugate_directions"},
    "_linear.deflated_cg": {"DeflatedInfo": "DeflatedInfo", "deflated_cg": "deflated_cg"},
    "_linear.diagnose": {"diagnose": "diagnose"},
    "_linear.diagnosis": {"Diagnosis": "Diagnosis"},
    "_linear.imperfect_directions": {
        "ImperfectDirections": "ImperfectDirections",
        "imperfect_directions": "imperfect_directions",
    },
    "_linear.logdet": {"LogdetInfo": "LogdetInfo", "logdet": "logdet"},
    "_linear.lstsq": {"lstsq": "lstsq"},
    "_linear.shifted_cg": {"shifted_cg": "shifted_cg"},
    "_linear.spectrum": {
        "error_estimates": "error_estimates",
        "lanczos_tridiagonal": "lanczos_tridiagonal",
        "ritz_values": "ritz_values",
    },
    "_linear.steepest_descent": {"steepest_descent": "steepest_descent"},
    "_linear.steihaug": {"TrustRegionInfo": "TrustRegionInfo", "steihaug": "steihaug"},
    "_nonlinear.descent": {"DescentState": "storage.DescentState"},
    "_nonlinear.directions": {"Trail": "storage.Trail"},
    "_nonlinear.info": {"MinimizeHistory": "MinimizeHistory", "MinimizeInfo": "MinimizeInfo"},
    "_nonlinear.limited_memory": {"_Memory": "storage.SubspaceMemory"},
    "_nonlinear.line_search": {"Noise": "storage.Noise"},
    "_nonlinear.minimize": {"maximize": "maximize", "minimize": "minimize"},
    "_operators.banded": {"Banded": "storage.Banded"},
    "_operators.grouped": {"Grouped": "storage.Grouped"},
    "_operators.matrix": {"Dense": "storage.Dense"},
    "_operators.scattered": {"Scattered": "storage.Scattered"},
    "_operators.sparse": {"SparseOperator": "SparseOperator", "sparse": "sparse"},
    "_operators.square": {"OnTrees": "storage.OnTrees"},
    "optim._hessian_free": {
        "HessianFreeState": "optim.HessianFreeState",
        "hessian_free": "optim.hessian_free",
    },
    "optim._nonlinear_cg": {
        "NonlinearCGState": "optim.NonlinearCGState",
        "ScaleByNonlinearCGState": "optim.ScaleByNonlinearCGState",
        "nonlinear_cg": "optim.nonlinear_cg",
        "scale_by_nonlinear_cg": "optim.scale_by_nonlinear_cg",
    },
    "precond._amg": {"Amg": "storage.Amg", "_Level": "storage.Level", "amg": "precond.amg"},
    "precond._auto": {"auto": "precond.auto"},
    "precond._block_jacobi": {
        "BlockJacobi": "storage.BlockJacobi",
        "block_jacobi": "precond.block_jacobi",
    },
    "precond._chebyshev": {"Chebyshev": "storage.Chebyshev", "chebyshev": "precond.chebyshev"},
    "precond._fsai": {"Fsai": "storage.Fsai", "fsai": "precond.fsai"},
    "precond._jacobi": {"Jacobi": "storage.Jacobi", "jacobi": "precond.jacobi"},
    "precond._low_rank": {
        "LowRank": "storage.LowRank",
        "nystrom": "precond.nystrom",
        "pivoted_cholesky": "precond.pivoted_cholesky",
    },
}


def _module(name: str) -> ModuleType:
    """The module, or an empty one in its place."""
    if name not in sys.modules:
        _module(name.rpartition(".")[0])
        try:
            importlib.import_module(name)
        except ModuleNotFoundError as error:
            if error.name != name:
                raise
            sys.modules[name] = ModuleType(name)
    return sys.modules[name]


def keep_names() -> None:
    """`pickle` imports `jaxcg`, and so runs this, before it looks for any module inside."""
    for module, names in NAMES.items():
        for old, today in names.items():
            vars(_module(f"jaxcg.{module}")).setdefault(old, pkgutil.resolve_name(f"jaxcg:{today}"))
