"""Block preconditioners for a saddle point (Murphy, Golub and Wathen, 2000).

With the unknowns in two blocks, and the Schur complement S = C − B F⁻¹G,

    A = [[F, G], [B, C]],    diagonal: diag(|F|, |S|)⁻¹,    triangular: [[F, G], [0, S]]⁻¹.

With exact blocks and C = 0 the first leaves three eigenvalues, and the second one. Here F⁻¹ is a
multigrid cycle, and with D the diagonal of F,

    S⁻¹ ≈ diag(C − B D⁻¹G)⁻¹ + 1 1ᵀ / 1ᵀ(C − B D⁻¹G) 1.

For Stokes flow that diagonal is like the pressures' mass matrix. It misses only the constant, which
S nearly annihilates if a single pressure is held.
"""

import dataclasses
import importlib.util
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcg._core import checks, devices, division, precision, programs, trees
from jaxcg._core.kernels import take, take_counted
from jaxcg._core.matrix import Matrix, Square
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass, static
from jaxcg._operators import adjoint, convert
from jaxcg._operators.convert import apply
from jaxcg._sparse.layouts import choice
from jaxcg._sparse.operator import SparseOperator, on_device
from jaxcg._sparse.pattern import Pattern, entry_rows
from jaxcg.precond._base import DEFINITE, Definite, Preconditioner, host_matrix
from jaxcg.precond._direct import direct
from jaxcg.precond._drift import recorded
from jaxcg.precond._fsai import fsai
from jaxcg.precond._functions import is_function, of_function
from jaxcg.precond._jacobi import jacobi
from jaxcg.precond._multigrid.preconditioner import amg
from jaxcg.precond._update import KnownPattern, OnPattern

_SMALL = 0.05  # of its row's magnitudes: a diagonal entry that may belong to the second block
_NULL = 32  # roundings: G 1 below this share of |G| 1 shows that the constant is free
_FACTORED_UP_TO = 1000  # unknowns of the first block
_UNSYMMETRIC = 1e-4  # of the largest entry


@pytree_dataclass
class _Block:
    """A block of A, and the place of each of its entries among those of A, counted from 1."""

    empty: SparseOperator
    places: Array

    def of(self, entries: Array) -> SparseOperator:
        return self.empty.with_values(take_counted(entries, self.places))


@pytree_dataclass
class SchurPlan:
    pattern: KnownPattern
    F: _Block
    G: _Block
    B: _Block
    C: _Block
    mirrors: Array  # for each entry of B, the place of G's across the diagonal


@pytree_dataclass
class _Scales:
    """What the entries of A give directly."""

    inverse_diagonal: Array  # of S
    on_constant: Array  # the factor of 1 1ᵀ
    row_weights: Array  # the inverse of each row's size, with the first block before the second


@pytree_dataclass
class Schur(OnPattern, Square):
    _first: Array  # the unknowns of each block
    _second: Array
    _places: Array  # of each unknown, once the first block stands before the second
    _M_first: Any  # for the sign of F's diagonal times F
    _M_second: Any  # the caller's, for |S|
    _scales: _Scales
    _G: SparseOperator | None  # if it is triangular
    _plan: SchurPlan | None
    _sign: int = static()
    _owns_first: bool = static()
    _is_adjoint: bool = static(default=False)

    def _model(self) -> Any:
        return jax.ShapeDtypeStruct(self._places.shape, self._scales.inverse_diagonal.dtype)

    @jax.jit
    def _apply(self, v: Array) -> Array:
        v = devices.with_spec(v)
        first, second = take(v, self._first), take(v, self._second)
        if self._G is None:
            first, second = apply(self._M_first, first), self._for_second(second)
        elif self._is_adjoint:
            first = self._sign * apply(self._M_first, first)
            second = self._for_second(second - (first.conj() @ self._G).conj())
        else:
            second = self._for_second(second)
            first = self._sign * apply(self._M_first, first - apply(self._G, second))
        return take(jnp.concatenate([first, second]), self._places)

    def _for_second(self, r: Array) -> Array:
        inverses, on_constant = self._scales.inverse_diagonal, self._scales.on_constant
        if self._G is None:
            inverses, on_constant = abs(inverses), abs(on_constant)
        if self._M_second is not None:
            return trees.scale(jnp.sign(inverses.real.sum()), apply(self._M_second, r))
        return trees.weighted(inverses, r) + trees.scale(on_constant, r.sum())

    def _flipped(self) -> Matrix:
        if self._G is None:
            return self

        def flipped(M: Any, unknowns: Array) -> Any:
            return adjoint.of_square(M, jnp.zeros(unknowns.shape, self.dtype)) or M

        return dataclasses.replace(
            self,
            _M_first=flipped(self._M_first, self._first),
            _M_second=flipped(self._M_second, self._second),
            _scales=trees.conj(self._scales),
            _is_adjoint=not self._is_adjoint,
        )

    def _inverse_diagonal_estimate(self) -> Array:
        """A probe would show the correction along the constant, and not the units of the rows."""
        return take(self._scales.row_weights, self._places)

    def _pattern(self) -> KnownPattern:
        assert self._plan is not None
        return self._plan.pattern

    def _has_failed(self) -> Any:
        has_failed = self._scales.inverse_diagonal[0] == 0
        return has_failed | self._M_first._has_failed() if self._owns_first else has_failed

    def _updated(self, matrix: Matrix) -> "Schur":
        assert self._plan is not None
        (entries, is_same), M = self._pattern().entries_of(matrix), self._M_first
        entries = precision.widen(entries)
        if self._owns_first:
            M = M._renewed(self._plan.F.of(self._sign * entries))
        scales, G = _scales_of(self._plan, entries, is_same), self._G and self._plan.G.of(entries)
        return dataclasses.replace(self, _M_first=M, _scales=scales, _G=G)

    def __repr__(self) -> str:
        first = repr(self._M_first) if self._owns_first else "your own"
        return f"schur({'diagonal' if self._G is None else 'triangular'}, {first})"


@jax.jit
def _scales_of(plan: SchurPlan, entries: Array, is_sound: Array) -> _Scales:
    """Zeros, which a solve reports as a bad preconditioner, unless the entries are sound."""
    F, G, B, C = (block.of(entries) for block in (plan.F, plan.G, plan.B, plan.C))
    weights, ones = division.quotient(1, F.diagonal()), jnp.ones(C.shape[0], entries.dtype)
    products = B.with_values(B.values * take_counted(entries, plan.mirrors))
    diagonal = C.diagonal() - products @ weights
    # An unknown that nothing couples to keeps the usual scale.
    diagonal = jnp.where(diagonal == 0, diagonal.mean(), diagonal)
    inflow, sizes = G @ ones, _row_sizes(G)
    is_free = trees.max_abs(inflow) <= _NULL * precision.epsilon(entries) * trees.max_abs(sizes)
    own = (C @ ones).sum()
    is_free &= abs(own) <= _NULL * precision.epsilon(entries) * abs(C.values).sum()
    energy = own - ((ones @ B) * weights * inflow).sum()
    rows = jnp.concatenate([_row_sizes(F) + sizes, _row_sizes(B) + _row_sizes(C)])
    found = _Scales(
        *(division.quotient(1, v) for v in (diagonal, jnp.where(is_free, 0, energy), rows))
    )
    return trees.where(is_sound & trees.all_finite(found), found, trees.zeros_like(found))


def _row_sizes(block: SparseOperator) -> Array:
    sizes = abs(block.values)
    return block.with_values(sizes) @ jnp.ones(block.shape[1], sizes.dtype)


def second_block(A: Any) -> np.ndarray | None:
    """Return which unknowns of a SciPy array have a diagonal that is zero, or has the rarer sign,
    or else is small. `None` unless they are the fewer, and each is coupled to the others."""
    diagonal, sizes = A.diagonal().real, abs(A)
    second = diagonal * (1 if (diagonal > 0).sum() >= (diagonal < 0).sum() else -1) <= 0
    if not second.any():
        second = abs(diagonal) < _SMALL * sizes.sum(axis=1)
    is_coupled = sizes[second] @ ~second > 0
    # A few may hang on their own block alone, as a corner's pressure can.
    is_saddle = 0 < second.sum() <= len(second) / 2 and is_coupled.mean() > 0.9
    return second if is_saddle else None


def _checked_second(second: Any, A: Any) -> np.ndarray:
    n = A.shape[0]
    if second is None:
        if (found := second_block(A)) is None:
            raise ValueError(
                "`A` must have a zero or small block on its diagonal, and none was found. Pass the "
                "unknowns of that block as `second`."
            )
        return found
    if is_traced(second):
        raise TypeError("`second` must be concrete. Build `M` outside `jit`, and update it inside.")
    leaves = jax.tree.leaves(checks.listed_numbers_as_array(second))
    given = np.concatenate([np.ravel(leaf) for leaf in leaves])
    if given.dtype.kind in "iu" and given.size and -n <= given.min() <= given.max() < n:
        given = np.isin(np.arange(n), given % n)
    if given.dtype != bool or given.shape != (n,) or given.all() or not given.any():
        raise ValueError(
            f"`second` must mark some of the {n:,} unknowns but not all, by a boolean for each or "
            f"by their indices; got {given.dtype}{list(given.shape)}."
        )
    return given


def _planned(A: Any, first: np.ndarray, second: np.ndarray) -> SchurPlan:
    places = scipy.sparse.csr_array((np.arange(1, A.nnz + 1), A.indices, A.indptr), A.shape)
    F, G, B, C = (
        places[i][:, j].sorted_indices() for i in (first, second) for j in (first, second)
    )

    def block(part: Any) -> _Block:
        pattern = Pattern(part.shape, part.indptr, part.indices)
        layout, slots = choice.planned(pattern)
        return _Block(on_device(pattern, slots, layout), part.data.astype(np.int32))

    mirrors = G[B.indices, entry_rows(B)] if B.nnz else B.data
    indices = (v.astype(np.int32) for v in (A.indptr, A.indices))
    blocks: Any = dict(zip("FGBC", map(block, (F, G, B, C)), strict=True))
    return SchurPlan(KnownPattern(*indices), **blocks, mirrors=mirrors.astype(np.int32))


def _for_first(F: Any, near_null_space: Any, updatable: bool, definite: Definite) -> Any:
    is_hermitian = bool(definite or abs(F - F.conj().T).max() <= _UNSYMMETRIC * abs(F).max())
    if F.shape[0] <= _FACTORED_UP_TO:
        return direct(F, definite=is_hermitian)
    if importlib.util.find_spec("pyamg"):
        return amg(F, near_null_space, updatable=updatable, definite=is_hermitian)
    return fsai(F, updatable=updatable) if is_hermitian else jacobi(F, definite=False)


def schur(
    A: Any,
    second: Any = None,
    *,
    b: PyTree = None,
    definite: Definite = "absolute",
    updatable: bool = False,
    M_first: Any = None,
    M_second: Any = None,
    near_null_space: Any = None,
) -> Preconditioner:
    """A block preconditioner for a saddle point, such as Stokes flow or a constrained minimum.

    The first block gets `amg`, or `direct` if it is small. The second gets the diagonal of its
    Schur complement, and a correction along its constant. For Stokes flow the iterations then
    hardly grow with the mesh, whether or not a pressure is held. It is set up on the host.

    Args:
        A: A sparse or dense matrix with concrete entries, or a function.
        second: The unknowns of the second block: their indices, or a boolean for each, as one array
            or as a tree like `b`. By default they are those whose diagonal entry is zero, of the
            rarer sign, or else small.
        b: For a function, the tree at which its sparse Jacobian is taken.
        definite: "absolute" or True makes it block-diagonal and positive definite, for `minres`.
            False makes it block-triangular, for `gmres` and `bicgstab`.
        updatable: Whether to plan for `M.update(A)`.
        M_first, M_second: Your own approximations of the inverses of the first block, and of the
            Schur complement, such as of a mass matrix. Each is of any kind that `M` may be, is for
            the block with a positive diagonal, and stays as it is in an update.
        near_null_space: That of the first block, as for `amg`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> A = jnp.array([[2.0, 0.0, 1.0], [0.0, 4.0, 1.0], [1.0, 1.0, 0.0]])
        >>> x, info = jaxcg.minres(A, jnp.array([3.0, 5.0, 2.0]), M=jaxcg.precond.schur(A))
        >>> x.round(3).tolist(), int(info.iterations)
        ([1.0, 1.0, 1.0], 3)
    """
    checks.choice("definite", definite, DEFINITE)
    checks.choice("updatable", updatable, (False, True))
    options: Any = dict(definite=definite, updatable=updatable, near_null_space=near_null_space)
    if is_function(A):
        options |= dict(M_first=M_first, M_second=M_second)
        return of_function(lambda J: schur(J, second, **options), A, b, updatable)
    host = host_matrix(A, "schur", definite=False)
    if not host.shape[0]:
        return jacobi(host)
    is_second = _checked_second(second, host)
    first, second = (np.flatnonzero(v).astype(np.int32) for v in (~is_second, is_second))
    dtype = precision.working_dtype(jax.dtypes.canonicalize_dtype(checks.floating(host.dtype)))
    sign = -1 if (host.diagonal().real[first] < 0).all() else 1

    def given(name: str, M: Any, unknowns: np.ndarray) -> Any:
        return convert.preconditioner(M, "its block", jnp.zeros(len(unknowns), dtype), name)

    with programs.outside_traces():
        plan, entries = jax.device_put((_planned(host, first, second), host.data.astype(dtype)))
        own = M_first is None and _for_first(sign * host[first][:, first], **options)
        return Schur(
            _first=jax.device_put(first),
            _second=jax.device_put(second),
            _places=jax.device_put(np.argsort(np.r_[first, second]).astype(np.int32)),
            _M_first=own or given("M_first", M_first, first),
            _M_second=given("M_second", M_second, second),
            _scales=_scales_of(plan, entries, np.True_),
            _G=None if definite else plan.G.of(entries),
            _plan=plan if updatable else None,
            _sign=sign,
            _owns_first=M_first is None,
            _record=jax.device_put(recorded(host.data.astype(dtype))) if updatable else None,
            _refuses=None if updatable else "schur",
        )
