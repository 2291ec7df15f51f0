"""What `root` and `fixed_point` do alike before and after their steps."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._core import checks, devices, precision, trees
from jaxcg._core.pytrees import PyTree
from jaxcg._core.tangents import with_value
from jaxcg._core.warm_start import WarmStart, checked_warm_start
from jaxcg._linear.engine.options import DEFAULT_RTOL, Options, Settings
from jaxcg._linear.engine.solve import run
from jaxcg._nonlinear.implicit import Search, differentiable
from jaxcg._nonlinear.parameters import Joined, as_arguments, as_start
from jaxcg._nonlinear.roots import lanes
from jaxcg._nonlinear.roots.equation import Equation
from jaxcg._operators import convert
from jaxcg._operators.function import trace

_FLOAT64_RTOL = 1e-8  # of a derivative's solve, which should be as good as the root


class Problem(NamedTuple):
    f: Callable[..., Any]
    args: tuple[Any, ...]
    has_aux: bool
    x0: PyTree

    def value(self, x: PyTree) -> PyTree:
        result = self.f(x, *self.args)
        if self.has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError(f"With `has_aux`, `f` must return (value, aux); got {result!r}.")
        return result[0] if self.has_aux else result

    @property
    def start(self) -> PyTree:
        """f need not be holomorphic, so complex numbers are pairs of real ones here."""
        return trees.split_complex(self.x0)

    def settings(self, given: Options, maxiter: int, derivative_maxiter: int) -> Settings:
        """With the defaults for what is not `given`."""
        checks.choice("history", given.history, (False, True))
        is_double = precision.epsilon(self.x0) < 1e-10
        defaults = {
            "rtol": 0.0,
            "atol": 0.0,
            "maxiter": maxiter,
            "derivative_rtol": _FLOAT64_RTOL if is_double else DEFAULT_RTOL,
            "derivative_maxiter": derivative_maxiter,
        }
        missing: Any = {name: v for name, v in defaults.items() if getattr(given, name) is None}
        warm = _in_parts(checked_warm_start(given.warm_start, self.x0))
        start = self.start
        settings = given._replace(**missing, warm_start=warm).checked(start, trees.size(start))
        settings = settings.with_leniency(not has_tolerance(given), given.derivative_rtol is None)
        if settings.observer is None:
            return settings
        observer = dataclasses.replace(settings.observer, whole=Joined.like(self.x0, None))
        return dataclasses.replace(settings, observer=observer)

    def equation(self) -> Equation:
        return Equation(trace("f", on_parts("f", self.value, self.x0), self.start))

    def solved(
        self, equation: Equation, plan: Any, settings: Settings, iterate: Any, equations: Any
    ) -> tuple[PyTree, Any]:
        methods = iterate, equations, lanes.with_slope_if_sound
        x, info = run(differentiable, Search(plan, None, self.start, settings, *methods), equation)
        x = trees.join_complex(x, self.x0)
        if info.warm_start is not None:
            joined = info.warm_start._mapped(lambda parts: trees.join_complex(parts, self.x0))
            info = dataclasses.replace(info, warm_start=joined)
        if self.has_aux:
            aux = jax.tree.map(lambda leaf: checks.array("aux", leaf), self.f(x, *self.args)[1])
            info = dataclasses.replace(info, aux=aux)
        return x, info


def posed(f: Any, x0: PyTree, args: Any, has_aux: bool) -> Problem:
    if not callable(f):
        raise TypeError(f"`f` must be a function of x; got {type(f).__name__}.")
    checks.choice("has_aux", has_aux, (False, True))
    devices.require_types("a shared unknown cannot be told from a split one")
    x0 = convert.as_floats(checks.vector("x0", as_start(x0)))
    problem = Problem(f, as_arguments(args), has_aux, devices.vary(x0, devices.own_axes(x0)))
    if not devices.in_shard_map():
        return problem
    axes = devices.own_axes(jax.eval_shape(problem.value, problem.x0))
    return problem._replace(x0=devices.vary(problem.x0, axes))


def has_tolerance(options: Options) -> bool:
    return options.rtol is not None or options.atol is not None


def _in_parts(warm: WarmStart | None) -> WarmStart | None:
    """The cotangent of a complex number is the conjugate of its parts'. This undoes that."""
    if warm is None or not precision.is_complex(warm):
        return warm
    return warm._mapped(lambda v: trees.split_complex(with_value(v, trees.conj(v))))


def on_parts(name: str, function: Callable[..., PyTree], x0: PyTree) -> Callable[..., PyTree]:
    def checked(parts: PyTree) -> PyTree:
        image = function(trees.join_complex(parts, x0))
        if isinstance(x0, jax.Array) and isinstance(image, list):
            image = jnp.asarray(image)  # as SciPy takes it
        image = convert.as_floats(checks.vector(f"{name}(x)", image))
        checks.fits_in(f"`{name}(x)`", image, "`x0`", x0)
        return trees.split_complex(jax.tree.map(_complex_like, image, x0))

    return checked


def _complex_like(leaf: jax.Array, like: jax.Array) -> jax.Array:
    return precision.cast(leaf, like.dtype) if jnp.iscomplexobj(like) else leaf
