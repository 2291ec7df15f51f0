"""Which solver the command tries, and with what preconditioner."""

from typing import Any

import jaxcg
from jaxcg.precond._auto import suits_direct

NAMES = ("auto", "cg", "minres", "gmres", "bicgstab")
_DEFINITE = {"minres": "absolute", "gmres": False, "bicgstab": False}
_ONLY_FOR_CG = ("chebyshev", "fsai")


def candidates(method: str, asymmetry: str, has_positive_diagonal: bool) -> list[str]:
    """The second is for a matrix that turns out not to be definite."""
    if asymmetry and method in ("cg", "minres"):
        raise ValueError(f"{asymmetry}; --method gmres takes any matrix")
    if method != "auto":
        return [method]
    if asymmetry:
        return ["gmres"]
    return ["cg", "minres"] if has_positive_diagonal else ["minres"]


def for_indefinite(A: Any) -> str:
    """MINRES has an exact inverse only for a small matrix, and GMRES for a narrow one too."""
    return "gmres" if suits_direct(A) else "minres"


def preconditioner(name: str, method: str, A: Any) -> Any:
    if name == "none":
        return None
    build = getattr(jaxcg.precond, name)
    if method == "cg":
        return build(A)
    if name in _ONLY_FOR_CG or name in ("amg", "direct") and method == "minres":
        raise ValueError(f"--precond {name} needs a positive definite matrix, and so --method cg")
    return build(A, definite=_DEFINITE[method])
