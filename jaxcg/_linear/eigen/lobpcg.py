"""`lobpcg`: from its arguments to matrices and columns, and back."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._core import checks, flat, precision
from jaxcg._core.failure import OnFailure
from jaxcg._core.matrix import Matrix
from jaxcg._core.monitor import Monitor
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.eigen.info import EigenInfo
from jaxcg._linear.eigen.pairs import EigenRequest, eigenpairs
from jaxcg._linear.engine.options import DEFAULT_RTOL, Options
from jaxcg._linear.engine.solve import run
from jaxcg._operators import convert, flattened
from jaxcg._sparse.sharded import padding
from jaxcg._sparse.sharded.padding import RowSharded

_GUARDS = 2  # one shows whether the last wanted value has an equal, and one speeds that up
_SINGLE_AIM = 1e-4  # in float32 the small eigenproblems round the vectors by more than 1e-5
_MOST_STEPS = 10_000


def lobpcg(
    A: Any,
    X: PyTree,
    B: Any = None,
    *,
    M: Any = None,
    Y: PyTree = None,
    largest: bool = True,
    b: PyTree = None,
    key: Array | None = None,
    rtol: ArrayLike = DEFAULT_RTOL,
    maxiter: ArrayLike | None = None,
    history: bool = False,
    on_failure: OnFailure = "ignore",
    derivative_rtol: ArrayLike | None = None,
    derivative_maxiter: ArrayLike | None = None,
    monitor: Monitor | None = None,
    progress: bool = False,
) -> tuple[tuple[Array, PyTree], EigenInfo]:
    """Find the extreme eigenpairs of A v = λ B v, for a Hermitian A and a positive definite B.

    Both results are differentiable, forward and reverse, in whatever `A`, `B` and `Y` hold. The
    values cost no solve, and the vectors one each. The other keywords are as in `cg`.

    Args:
        A, B: Of any kind that `cg` takes. Without `B` it is the identity.
        X: How many pairs, or a block with a starting column for each, such as the last step's
            vectors. For a function of a pytree, each leaf has a last axis for the columns.
        M: For the smallest values, an approximation of the inverse of A, or of A + σ B.
        Y: Independent columns, or one vector, to stay B-orthogonal to.
        largest: Whether to find the largest values, or else the smallest.
        b: For a function, a tree that it acts on, unless `X` shows that.
        key: For the random starting columns. Without it they are the same at each call.
        rtol: It has converged when ‖A v − λ B v‖ ≤ rtol |λ| ‖B v‖ for each pair, where a λ near
            zero counts as a hundredth of the next. By default it aims at an error of 1e-5
            in the vectors, or 1e-4 in float32.
        maxiter: The most steps; ten times the unknowns, up to 10,000, by default.

    Returns:
        `(values, vectors)`, with the most extreme first, and an `EigenInfo`. The vectors are
        B-orthonormal columns, whose signs follow those of `X`, or else a fixed rule.

    Example:
        >>> import jax, jax.numpy as jnp, jaxcg
        >>> def lowest(stiffness):
        ...     A = stiffness * (2 * jnp.eye(30) - jnp.eye(30, k=1) - jnp.eye(30, k=-1))
        ...     (values, vectors), info = jaxcg.lobpcg(A, 2, largest=False)
        ...     return values[0]
        >>> print(f"{lowest(100.0):.3f} {jax.grad(lowest)(100.0):.5f}")
        1.026 0.01026
    """
    options = Options.among(locals())
    checks.choice("largest", largest, (False, True))
    checks.choice("history", history, (False, True))
    is_count = isinstance(X, numbers.Integral) or (checks.is_array(X) and np.ndim(X) == 0)
    X = X if is_count else checks.vector("X", checks.listed_numbers_as_array(X))
    like = _example(A, b, None if is_count else X)
    matrices = {"A": A, "B": B, "M": M}
    matrices = {name: _matrix(name, v, like) for name, v in matrices.items() if v is not None}
    start, held = None if is_count else _columns("X", X, like), _columns("Y", Y, like)
    count = checks.positive_count("X", X if start is None else start.shape[1])
    n = flat.length(like)
    if count > (room := n - (0 if held is None else held.shape[1])):
        raise ValueError(f"`X` must ask for at most {max(room, 0)} pairs; got {count}.")
    blocks = [v for v in (start, held) if v is not None]
    kinds = [matrices[name].dtype for name in ("A", "B") if name in matrices]
    dtype = precision.working_dtype(checks.floating(precision.promote(*kinds, *blocks)))
    options = options._replace(
        maxiter=min(10 * n, _MOST_STEPS) if maxiter is None else maxiter,
        derivative_maxiter=10 * n if derivative_maxiter is None else derivative_maxiter,
    )
    key = None if key is None else checks.key(key)
    aim = DEFAULT_RTOL if np.finfo(dtype).bits == 64 else _SINGLE_AIM
    settings, size = options.checked(np.zeros((), dtype), n, aim), min(count + _GUARDS, room)
    plan = EigenRequest(matrices.get("M"), start, key, settings, dtype, n, count, size, largest)
    (values, vectors), info = run(eigenpairs, plan, matrices["A"], matrices.get("B"), held)
    if isinstance(A, RowSharded):
        vectors = padding.trimmed(vectors, n, A.sharding)
    like = jax.tree.map(
        lambda v: precision.cast(v, dtype) if jnp.iscomplexobj(vectors) else precision.widen(v),
        like,
    )
    if getattr(like, "ndim", None) != 1:
        vectors = jax.vmap(lambda v: flat.unflatten(v, like), 1, -1)(vectors)
    return (values, vectors), info


def _example(A: Any, b: PyTree, X: PyTree) -> PyTree:
    """One vector, in the caller's structure."""
    given = convert.matrix_or_product("A", A)
    if isinstance(given, Matrix):
        return jnp.zeros(convert.square_shape("A", given), checks.floating(given.dtype))
    if b is None and X is not None:
        if any(leaf.ndim == 0 or not leaf.shape[-1] for leaf in jax.tree.leaves(X)):
            raise ValueError(f"`X` must have a last axis of columns; got {checks.describe(X)}.")
        b = jax.tree.map(lambda leaf: leaf[..., 0], X)
    return lax.stop_gradient(convert.square_system(A, convert.example_vector(A, b))[1])


def _matrix(name: str, given: Any, like: PyTree) -> Matrix:
    given = convert.matrix_or_product(name, given)
    matrix = flattened.as_matrix(given, None if isinstance(given, Matrix) else like)
    if matrix.shape[0] != (n := flat.length(like)):
        raise ValueError(f"`{name}` must have the shape of `A`, {(n, n)}; got {matrix.shape}.")
    return matrix._padded() if isinstance(matrix, RowSharded) else matrix


def _columns(name: str, given: PyTree, like: PyTree) -> Array | None:
    if given is None:
        return None
    given = convert.as_floats(checks.vector(name, checks.listed_numbers_as_array(given)))
    if checks.shapes(given) == checks.shapes(like):
        return flat.flatten(given)[:, None]
    if isinstance(given, Array) and given.ndim == 2 and len(given) == flat.length(like):
        return given
    first = jax.eval_shape(lambda tree: jax.tree.map(lambda v: v.sum(-1, v.dtype), tree), given)
    checks.same_shapes(f"A column of `{name}`", first, "a vector of `A`", like)
    return jax.vmap(flat.flatten, -1, 1)(given)
