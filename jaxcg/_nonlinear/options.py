"""From the keywords that choose and tune a method to the method itself."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcg._core import checks, devices, precision, trees
from jaxcg._core.pytrees import PyTree, is_traced
from jaxcg._nonlinear.active_set import ActiveSet
from jaxcg._nonlinear.descent import Descent
from jaxcg._nonlinear.directions import FORMULAS, BetaRule, Directions, Restarts, Rule
from jaxcg._nonlinear.limited_memory import LimitedMemory
from jaxcg._nonlinear.line_search import CONDITIONS
from jaxcg._nonlinear.method import Method
from jaxcg._nonlinear.newton_cg import NewtonCg
from jaxcg._nonlinear.sloboda import Sloboda, SlobodaRule
from jaxcg._nonlinear.takahashi import Takahashi
from jaxcg._operators.convert import Product
from jaxcg._operators.function import trace

MethodOption = str | Callable[[PyTree, PyTree, PyTree], Any]
RestartOption = str | int | tuple[str | int, ...] | None

# Each method's line search and restarts, unless the user names others.
_DEFAULTS: dict[str | None, tuple[str | None, RestartOption]] = {
    "steepest-descent": ("strong-wolfe", "never"),
    "fletcher-reeves": ("strong-wolfe", "powell"),
    "polak-ribiere": ("strong-wolfe", "never"),
    "hestenes-stiefel": ("strong-wolfe", "never"),
    "dai-yuan": ("strong-wolfe", "powell"),
    "hager-zhang": ("hager-zhang", "never"),
    "takahashi": ("hager-zhang", "never"),
    "sloboda": (None, "n"),
    "newton-cg": (None, None),
    None: ("strong-wolfe", "never"),  # the user's own β
}
_METHODS = [name for name in _DEFAULTS if name]
_USED_BY: dict[str, list[str | None]] = {
    "line_search": [name for name in _DEFAULTS if name != "newton-cg"],
    "restart": [name for name in _DEFAULTS if name != "newton-cg"],
    "memory": ["hager-zhang"],
    "nonnegative_beta": [*FORMULAS, None],
    "mu_max": ["sloboda"],
    "mu_factor": ["sloboda"],
    "trust_radius": ["newton-cg"],
    "inner_rtol": ["newton-cg"],
    "inner_maxiter": ["newton-cg"],
}
_TAKE_BOUNDS = (*FORMULAS, None)
_MEMORY = 11


class MethodOptions(NamedTuple):
    """`None` leaves an option to the method."""

    method: MethodOption
    line_search: str | None = None
    restart: RestartOption = None
    memory: int | None = None
    nonnegative_beta: bool | None = None
    mu_max: Any = None
    mu_factor: Any = None
    trust_radius: Any = None
    inner_rtol: Any = None
    inner_maxiter: Any = None

    def name(self) -> str | None:
        """The method's name, once the options are known to suit it; `None` for a user's β."""
        name = None if callable(self.method) else self.method
        if name is not None or self.method is None:
            checks.choice("method", name, _METHODS)
        for option, users in _USED_BY.items():
            if getattr(self, option) is not None and name not in users:
                suited = ", ".join(repr(user) for user in users if user)
                raise ValueError(
                    f"`{option}` is for the methods {suited}; got method={self.method!r}."
                )
        if self.line_search is not None:
            checks.choice("line_search", self.line_search, CONDITIONS)
        return name

    def build(self, x: PyTree, M: Product | None, is_bounded: bool = False) -> Method:
        name, dtype, n = self.name(), precision.scalar_dtype(x), trees.size(trees.split_complex(x))

        def number(option: str, default: float | None) -> Any:
            value = default if getattr(self, option) is None else getattr(self, option)
            if option != "inner_rtol" and isinstance(value, numbers.Real) and value == 0:
                raise ValueError(f"`{option}` must be positive; got {value}.")
            return None if value is None else checks.tolerance(option, value, dtype)

        if is_bounded and name not in _TAKE_BOUNDS:
            suited = ", ".join(map(repr, FORMULAS))
            raise ValueError(f"`bounds` are for the methods {suited}; got method={name!r}.")
        if name == "newton-cg":
            cap = 2 * n + 20 if self.inner_maxiter is None else self.inner_maxiter
            radius, rtol = number("trust_radius", None), number("inner_rtol", None)
            return NewtonCg(M, radius, rtol, checks.count("inner_maxiter", cap))
        line_search = self.line_search or _DEFAULTS[name][0]
        restarts = _restarts(_DEFAULTS[name][1] if self.restart is None else self.restart, n)
        if name == "takahashi":
            return Takahashi(M, str(line_search), restarts)
        if name != "sloboda":
            kind = ActiveSet if is_bounded else Descent
            return kind(Directions(self._rule(name, x, n), M, restarts), line_search)
        directions, mu_max = Directions(SlobodaRule(), M, restarts), number("mu_max", 0.1)
        if not is_traced(mu_max) and mu_max >= 1:
            raise ValueError(f"`mu_max` must be below 1; got {self.mu_max}.")
        if line_search is None:
            return Sloboda(directions, None, mu_max, number("mu_factor", 1.0))
        if self.mu_max is not None or self.mu_factor is not None:
            raise ValueError(
                "`line_search` replaces the search that `mu_max` and `mu_factor` tune."
            )
        return Descent(directions, line_search)

    def _rule(self, name: str | None, x: PyTree, n: int) -> Rule:
        cut = name == "polak-ribiere" if self.nonnegative_beta is None else self.nonnegative_beta
        if callable(beta := self.method):
            function = trace("method", lambda vectors: beta(*vectors), precision.widen((x, x, x)))
            output = function.output
            if getattr(output, "shape", None) != () or jnp.iscomplexobj(output):
                raise ValueError(
                    f"`method` must return a real scalar; got {checks.describe(output)}."
                )
            return BetaRule(None, bool(cut), function)
        rule = BetaRule(name, bool(cut))
        memory = _MEMORY * (name == "hager-zhang") if self.memory is None else self.memory
        memory = checks.static_count("memory", memory, "of vectors")
        if 0 < memory < min(n, 3):
            raise ValueError(f"`memory` must be 0 or at least 3; got {memory}.")
        whole_space = n <= memory and not devices.is_spread(x)
        return LimitedMemory(rule, min(memory, n), whole_space) if memory and n else rule


def _restarts(option: Any, n: int) -> Restarts:
    rules = list(option) if isinstance(option, tuple | list) else [option]
    periods = []
    for rule in rules:
        counts = isinstance(rule, numbers.Integral) and not isinstance(rule, bool) and int(rule) > 0
        if not counts and not (isinstance(rule, str) and rule in ("never", "n", "powell")):
            raise ValueError(
                "`restart` must be 'never', 'n', 'powell', a positive integer, or a tuple of "
                f"these; got {option!r}."
            )
        if counts or rule == "n":
            periods.append(int(rule) if counts else n)
    return Restarts(min(periods, default=None), "powell" in rules)
