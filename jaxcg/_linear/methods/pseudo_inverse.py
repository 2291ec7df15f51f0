"""Least squares, differentiated as the Hermitian system

    r + B x = f,    Bᴴr − damp² x = g.

For a tall or square A that is B = A, f = b and g = 0. For a wide A it is B = Aᴴ, f = 0 and g = b,
and r is the answer of minimum norm. At full rank either system is regular, so the one rule of
linear solves gives derivatives of every order. At a lower rank that rule lacks one term of Golub
and Pereyra's first derivative (1973), which is added here in a form that vanishes at full rank.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import precision, trees
from jaxcg._core.info import Info
from jaxcg._core.pytrees import PyTree
from jaxcg._core.tangents import has_tangent, jvp_of_moving, with_value
from jaxcg._linear.engine.derivative import implicit_solve
from jaxcg._linear.engine.solver import Solver
from jaxcg._linear.methods.normal_equations import Damped, NormalSystem

Pair = tuple[PyTree, PyTree]
_Solved = tuple[PyTree, Info]


def _only_if(condition: Array, v: PyTree) -> PyTree:
    return trees.where(condition, v, trees.zeros_like(v))


def _plain(solver: Solver) -> Solver:
    """For a second solve, which XLA drops if it is not used, as when no derivative is taken."""
    return Solver(solver.method, None, None, solver.settings.unrecorded())


def _product(B: Damped, pair: Pair) -> Pair:
    r, x = pair
    return trees.add(r, B.times(x, r)), trees.add_scaled(B.adjoint_times(r, x), -B.ridge, x)


def _for_r(solver: Solver, B: Damped, pair: Pair, is_primal: Array | None) -> _Solved:
    """By least squares on Bᴴ, which also copes where a lack of rank leaves no x."""
    (f, g), other = pair, B.adjoint()
    system = NormalSystem(
        other, trees.subtract(g, other.times(f, g)), trees.zeros_like(f), solver.M is not None
    )
    change, info = solver.solve(system, is_primal)[:2]
    return trees.add(f, change), info


def _for_x(solver: Solver, B: Damped, pair: Pair, is_primal: Array | None) -> _Solved:
    return solver.solve(NormalSystem(B, *pair, solver.M is not None), is_primal)[:2]


def _in_range(B: Damped, pair: Pair, r: PyTree, is_known: Array) -> Pair:
    """With g replaced by Bᴴr, its part that an x can match, and that moved into f."""
    (f, g), moved = pair, is_known & (B.ridge == 0)
    return trees.subtract(f, _only_if(moved, r)), _only_if(~moved, g)


def _r_then_x(solver: Solver, B: Damped, pair: Pair, is_primal: Array | None) -> tuple[Pair, Info]:
    r, info = _for_r(solver, B, pair, is_primal)
    x, second = _for_x(_plain(solver), B, _in_range(B, pair, r, info.usable), None)
    return (r, x), info if is_primal is not None else _as_one(info, second)


def _as_one(first: Info, second: Info) -> Info:
    """A monitor counts two solves as one."""
    worse = trees.where(first.usable, second, dataclasses.replace(first, history=None))
    steps = first.iterations + second.iterations
    return dataclasses.replace(worse, iterations=steps, history=first.history)


def _backwards_when_wide(solver: Solver, B: Damped, pair: Pair) -> tuple[Pair, Info]:
    """A cotangent stands in f. Projecting it first would square the condition number."""
    (f, g), is_undamped = pair, B.ridge == 0
    r, info = _for_r(solver, B, (trees.zeros_like(f), _only_if(is_undamped, g)), None)
    x, second = _for_x(_plain(solver), B, _in_range(B, pair, r, info.usable), None)
    r = precision.cast_like(NormalSystem(B, f, g).misfit(x), f)
    return (r, x), _as_one(info, second)


def _x_then_r(solver: Solver, B: Damped, pair: Pair, is_primal: Array | None) -> tuple[Pair, Info]:
    (f, g), given = pair, pair
    if solver.M is None:
        if is_primal is None:
            return _r_then_x(solver, B, pair, None)
        wanted = ~is_primal & (B.ridge == 0)
        r, info = _for_r(_plain(solver), B, (trees.zeros_like(f), _only_if(wanted, g)), None)
        given = _in_range(B, pair, r, wanted & info.usable)
    x, info = _for_x(solver, B, given, is_primal)
    return (precision.cast_like(NormalSystem(B, f, g).misfit(x), f), x), info


@jax.custom_jvp
def _turning(B: Damped, y: PyTree, like: PyTree) -> PyTree:
    """Zero, with dBᴴy for its derivative."""
    # XLA drops the product. It is there so that `vmap` batches this as it does the derivative.
    return _only_if(jnp.array(False), B.adjoint_times(y, like))


@functools.partial(_turning.defjvp, symbolic_zeros=True)
def _(primals: tuple[Damped, PyTree, PyTree], tangents: Any) -> tuple[PyTree, PyTree]:
    B, y, like = primals[0], lax.stop_gradient(primals[1]), primals[2]
    if not has_tangent(tangents[0]):
        return _turning(*primals), trees.zeros_like(like)
    image, tangent = jvp_of_moving(lambda B: B.adjoint_times(y, like), B, tangents[0])
    return with_value(trees.zeros_like(like), image), tangent


def tall(solver: Solver, A: Damped, b: PyTree, zero: PyTree) -> _Solved:
    """As the rows of A turn, x = Aᴴy turns with them into the null space, by a part of dAᴴy.

    So the unknown is x less that whole change, and y rides along as a third block.
    """
    solver, counts = solver.fixed()
    if solver.M is not None:  # then x is not the solution of minimum norm
        product, solve = functools.partial(_product, A), functools.partial(_x_then_r, solver, A)
        (_, x), info = implicit_solve(product, (b, zero), solve, counts)
        return x, info
    quiet = dataclasses.replace(_plain(solver), settings=solver.settings.unrecorded().quiet())

    def turned(x: PyTree, y: PyTree) -> PyTree:
        return trees.add(x, _turning(A, y, zero))

    def with_y(blocks: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        r, x, y = blocks
        return *_product(A, (r, turned(x, y))), y

    def solve_with_y(blocks: tuple[PyTree, ...], is_primal: Array | None) -> _Solved:
        f, g, y = blocks
        (r, x), info = _x_then_r(solver, A, (f, g), is_primal)
        if is_primal is not None:
            wanted = is_primal & info.usable & (A.ridge == 0)
            found, report = _for_r(quiet, A, (trees.zeros_like(f), _only_if(wanted, x)), None)
            y = trees.where(wanted & report.usable, found, y)
        return (r, x, y), info

    (_, x, y), info = implicit_solve(with_y, (b, zero, trees.zeros_like(b)), solve_with_y, counts)
    return turned(x, y), info


def wide(solver: Solver, A: Damped, b: PyTree, zero: PyTree) -> _Solved:
    """A third block, 1 or −1, tells the rule whether x is usable: `info` cannot be transposed."""
    (solver, counts), B = solver.fixed(), A.adjoint()

    def product(blocks: tuple[Pair, Array]) -> tuple[Pair, Array]:
        return _product(B, blocks[0]), blocks[1]

    def solve(blocks: tuple[Pair, Array], is_primal: Array | None) -> _Solved:
        pair, sign = blocks
        if is_primal is None:
            pair, info = _backwards_when_wide(solver, B, pair)
            return (pair, sign), info
        pair, info = _r_then_x(solver, B, pair, is_primal)
        return (pair, lax.select(is_primal & ~info.usable, -sign, sign)), info

    ((x, _), sign), info = implicit_solve(product, ((zero, b), jnp.float32(1)), solve, counts)
    return _with_misfit(x, A, b, _plain(solver), sign), info


@jax.custom_jvp
def _with_misfit(x: PyTree, A: Damped, b: PyTree, solver: Solver, sign: Array) -> PyTree:
    """x, whose derivative gains (AᴴA)⁺dAᴴ(b − A x) if a lack of rank leaves such a misfit."""
    return x


@functools.partial(_with_misfit.defjvp, symbolic_zeros=True)
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
    dx = jvp_of_moving(lambda x: x, primals[0], tangents[0])[1]
    if not has_tangent(tangents[1].operator):
        return _with_misfit(*primals), dx
    x, A, b, solver, sign = lax.stop_gradient(primals)
    misfit = precision.cast_like(NormalSystem(A, b, x).misfit(x), b)
    left = jnp.maximum(solver.settings.stopping.rtol, precision.epsilon(b)) ** 0.5 * trees.max_abs(
        b
    )
    wanted = (sign > 0) & (A.ridge == 0) & (trees.max_abs(misfit) > left)
    pull = jvp_of_moving(lambda A: A.adjoint_times(_only_if(wanted, misfit), x), A, tangents[1])[1]
    product, solve = functools.partial(_product, A), functools.partial(_x_then_r, solver, A)
    (_, change), _ = implicit_solve(product, (trees.zeros_like(b), pull), solve, None)
    return _with_misfit(*primals), trees.subtract(dx, _only_if(wanted, change))
