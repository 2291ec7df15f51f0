"""Every public function, as a call on two vectors beside plain JAX that gives the same.

`d` is positive and makes the matrix, and `b` is the right-hand side. A row's name starts with the
public name that it stands for. To add a function, add a row; to let it refuse a composition, give
the words that its error must hold, which name the argument and the way out.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax
import matplotlib.figure
import numpy as np
import optax
import scipy.sparse
from jax import lax

import jaxcg
import jaxcg.lineax
from jaxcg import optim, precond, storage
from jaxcg._core.devices import with_spec

DERIVATIVES = "grad of grad", "forward mode", "filter_grad"
SHARDINGS = "explicit axes", "in_shardings", "shard_map", "shard_map, one matrix"
NOT_SPLIT = {"explicit axes": r"whole on each device.*sharding=b.sharding"}
WHOLE_POINT = {"explicit axes": "whole on each device.*Gather"}


class Row(NamedTuple):
    call: Callable  # of d and b, after the plan if there is one
    reference: Callable
    plan: Callable | None = None  # the set-up on the host, for a size
    is_linear: bool = False  # in b
    takes_axis_name: bool = False
    only_reduces: bool = False  # whether its loops need nothing but all-reduces
    reads_values: bool = False  # whether it goes another way outside `jit`, which no trace shows
    refuses: dict = {}


def key():
    return jax.random.key(0)


def product(d, axis_name=None):
    """A diagonal plus a mean, which couples all devices by one sum."""

    def mean(v):
        found = v.sum() / max(len(v), 1)
        return found if axis_name is None else lax.pmean(found, axis_name)

    return lambda v: d * v + mean(v)


def dense(d):
    return d[:, None] * np.eye(len(d), dtype="f") + np.float32(1 / max(len(d), 1))


def solved(d, b):
    return jnp.linalg.solve(dense(d), b)


def chain(n):
    """A sparse matrix, and the row of each of its entries."""
    pattern = 3 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    matrix = scipy.sparse.csr_array(pattern, dtype="f")
    return matrix, matrix.tocoo().row


def chain_with(A, d):
    """The chain, with d added to its diagonal."""
    matrix, rows = chain(len(d))
    return A.with_values(matrix.data + (rows == matrix.indices) * with_spec(d)[rows])


def chain_solved(d, b):
    return jnp.linalg.solve(chain(len(d))[0].toarray() + jnp.diag(d), b)


def chain_product(d):
    def product(v):
        padded = jnp.pad(v, 1)
        return (3 + d) * v - padded[2:] - padded[:-2]

    return product


def points(n):
    return np.linspace(0, 9, n, dtype="f")


def kernel(d):
    return jaxcg.kernel(lambda p, q: jnp.exp(-abs(p - q)), points(len(d)), d)


def kernel_solved(d, b):
    t = points(len(d))
    return jnp.linalg.solve(np.exp(-abs(t[:, None] - t)) + jnp.diag(d), b)


def two_columns(b):
    return jnp.stack([b, -2 * b], axis=1)


def linear_solvers():
    def on_function(solver, **options):
        def call(d, b, **axis):
            return solver(product(d, **axis), b, **options, **axis)[0]

        return Row(call, solved, is_linear=True, takes_axis_name=True, only_reduces=True)

    def on_matrix(solver, **options):
        return Row(lambda d, b: solver(dense(d), b, **options)[0], solved, is_linear=True)

    def block(d, b, **axis):
        return jaxcg.block_cg(product(d, **axis), two_columns(b), **axis)[0].sum(axis=1)

    def shifted(d, b, **axis):
        return jaxcg.shifted_cg(product(d, **axis), b, jnp.arange(2.0), **axis)[0].sum(axis=0)

    def warm(solver):
        def call(d, b, **axis):
            return solver(product(d, **axis), b, warm_start=jaxcg.WarmStart(d, 1), **axis)[0]

        refuses = {"linear_transpose": "`warm_start`.*Leave it out"}
        return on_function(solver)._replace(call=call, refuses=refuses)

    methods = "cg", "minres", "gmres", "bicgstab", "lstsq", "steepest_descent", "deflated_cg"
    family, unrolled = on_function(jaxcg.cg), {"derivative": "unrolled", "maxiter": 12}
    not_linear = {"linear_transpose": "`derivative`.*implicit"}
    return {
        **{name: on_function(getattr(jaxcg, name)) for name in methods},
        **{f"{v} of a matrix": on_matrix(getattr(jaxcg, v)) for v in ("cg", "gmres", "lstsq")},
        "cg, pipelined": on_function(jaxcg.cg, variant="pipelined"),
        "cg, unrolled": on_function(jaxcg.cg, **unrolled)._replace(refuses=not_linear),
        **{
            f"{name}, {verify}": on_function(getattr(jaxcg, name), verify=verify)
            for name in ("cg", "gmres", "lstsq")
            for verify in ("none", "thorough")
        },
        "cg of a matrix, thorough": on_matrix(jaxcg.cg, verify="thorough"),
        "cg, unrolled, none": on_function(jaxcg.cg, **unrolled, verify="none")._replace(
            refuses=not_linear
        ),
        "Monitor": on_function(jaxcg.cg, monitor=jaxcg.Monitor()),
        "WarmStart": warm(jaxcg.cg),
        "WarmStart in gmres": warm(jaxcg.gmres),
        "block_cg": family._replace(call=block, reference=lambda d, b: -solved(d, b)),
        "shifted_cg": family._replace(
            call=shifted, reference=lambda d, b: solved(d, b) + solved(d + 1, b)
        ),
        "conjugate_directions": on_matrix(jaxcg.conjugate_directions)._replace(
            refuses={"explicit axes": "does not shard.*Gather"}
        ),
        "imperfect_directions": Row(
            lambda d, b: jaxcg.imperfect_directions(product(d), b, [0.5]).iterates[1],
            lambda d, b: b / 2,
            refuses={"explicit axes": "does not shard.*Gather"},
        ),
        "steihaug": Row(
            lambda d, b, **axis: jaxcg.steihaug(product(d, **axis), b, 100.0, **axis)[0],
            solved,
            takes_axis_name=True,
            only_reduces=True,
            refuses=dict.fromkeys(DERIVATIVES, "no derivative.*stop_gradient"),
        ),
    }


def gaussians():
    """Random signs find the determinant of a diagonal matrix exactly."""

    def diagonal(d):
        return lambda v: d * v

    def density(d, b):
        return -(jnp.log(2 * np.pi * d) + b**2 / d).sum() / 2

    def matrix(d):
        return d[:, None] * np.eye(len(d), dtype="f")

    def spiked(d):
        return lambda v: d * v + 3 * v.mean()

    def top_pair(values, vectors, b):
        return values[-1] * vectors[:, -1] * (vectors[:, -1] * b).sum()

    def drawn(d, b):
        return jnp.sqrt(d) * jax.random.normal(key(), (1, len(d)))[0]

    def covariance(p, q):
        return jnp.exp(-abs(p - q))

    def predicted(d, b):
        A = jaxcg.kernel(covariance, np.arange(len(d), dtype="f"), d)
        model, new = jaxcg.posterior(A, b, rank=1, neighbours=800)[0], np.float32([0.5])
        drawn = model.sample(new, key=key())[0][0]
        return jnp.concatenate([model.mean(new), model.variance(new), drawn])

    def conditioned(d, b):
        points = np.arange(len(d), dtype="f")
        cross = covariance(points, np.float32(0.5))
        weights = jnp.linalg.solve(covariance(points[:, None], points[None]) + matrix(d), cross)
        mean, variance = weights @ b, 1 - weights @ cross
        return jnp.stack(
            [mean, variance, mean + variance**0.5 * jax.random.normal(key(), (1, 1))[0, 0]]
        )

    return {
        "posterior": Row(predicted, conditioned, refuses={"size 0": "`points`.*one or more"}),
        "logdet": Row(
            lambda d, b: jaxcg.logdet(diagonal(d), b, key=key(), probes=2)[0],
            lambda d, b: jnp.log(d).sum(),
            only_reduces=True,
        ),
        "log_density": Row(
            lambda d, b: jaxcg.log_density(diagonal(d), b, key=key(), probes=2, rtol=1e-5)[0],
            density,
            only_reduces=True,
        ),
        "log_density of a matrix": Row(
            lambda d, b: jaxcg.log_density(matrix(d), b, key=key(), probes=2, rtol=1e-5)[0], density
        ),
        "sqrt": Row(
            lambda d, b, **axis: jaxcg.sqrt(diagonal(d), b, **axis)[0],
            lambda d, b: jnp.sqrt(d) * b,
            is_linear=True,
            takes_axis_name=True,
            only_reduces=True,
            refuses={"linear_transpose": "`b`.*its own adjoint"},
        ),
        "lobpcg": Row(
            lambda d, b: top_pair(*jaxcg.lobpcg(spiked(d), 1, b=b)[0], b),
            lambda d, b: top_pair(*jnp.linalg.eigh(jax.vmap(spiked(d))(jnp.eye(len(d)))), b),
            only_reduces=True,
            refuses={"size 0": "`X`.*at most 0"},
        ),
        "sample": Row(
            lambda d, b: jaxcg.sample(diagonal(d), b, key=key())[0][0], drawn, only_reduces=True
        ),
    }


def nonlinear_solvers():
    """Each finds the x with d sinh x = b."""

    def exact(d, b):
        return jnp.arcsinh(b / d)

    def extremum(solver, sign):
        def call(d, b, **axis):
            def energy(x):
                total = sign * (d * jnp.cosh(x) - b * x).sum()
                return lax.psum(total, axis["axis_name"]) if axis else total

            return solver(energy, 0 * b, **axis)[0]

        return Row(call, exact, takes_axis_name=True, only_reduces=True)

    def zero(solver, **options):
        def call(d, b, **axis):
            return solver(lambda x: d * jnp.sinh(x) - b, 0 * b, **options, **axis)[0]

        return Row(call, exact, takes_axis_name=True, only_reduces=True)

    def by_iteration(d, b, **axis):
        return jaxcg.fixed_point(lambda x: (x + exact(d, b)) / 2, 0 * b, **axis)[0]

    def errors(d, b):
        fit = jaxcg.least_squares(lambda x: x * d - b, 1.0, covariance="absolute")
        return fit[0] + fit[1].standard_errors

    def exact_errors(d, b):
        return (d @ b / (d @ d) if len(d) else 1) + lax.stop_gradient(d @ d) ** -0.5

    return {
        "minimize": extremum(jaxcg.minimize, 1),
        "maximize": extremum(jaxcg.maximize, -1),
        "least_squares": zero(jaxcg.least_squares, dense=False),
        "least_squares, covariance": Row(
            errors, exact_errors, refuses={"shard_map": "`covariance`.*outside `shard_map`"}
        ),
        "root": zero(jaxcg.root),
        "root by cg": zero(jaxcg.root, method="cg"),
        "fixed_point": Row(by_iteration, exact, takes_axis_name=True, only_reduces=True),
    }


def operators():
    def assembled(assemble, d, b):
        entries = jnp.concatenate([chain(len(d))[0].data, with_spec(d)])
        return jaxcg.cg(assemble(entries), b)[0]

    def assembler(n):
        (matrix, rows), diagonal = chain(n), np.arange(n)
        return jaxcg.assembler(np.r_[rows, diagonal], np.r_[matrix.indices, diagonal], (n, n))

    def stored(d, b):
        state = {"d": d, "M": precond.jacobi(dense(d))}
        state = storage.from_arrays(state, storage.to_arrays(state))
        return jaxcg.cg(dense(state["d"]), b, M=state["M"])[0]

    return {
        "sparse": Row(
            lambda A, d, b: jaxcg.cg(chain_with(A, d), b)[0],
            chain_solved,
            lambda n: jaxcg.sparse(chain(n)[0]),
            is_linear=True,
            refuses=NOT_SPLIT,
        ),
        "assembler": Row(
            assembled,
            chain_solved,
            assembler,
            is_linear=True,
            refuses={**NOT_SPLIT, "size 0": "`shape`.*between 1 and"},
        ),
        "jacobian": Row(
            lambda plan, d, b: jaxcg.cg(plan(chain_product(d), d), b)[0],
            chain_solved,
            lambda n: jaxcg.jacobian(chain_product(np.ones(n, "f")), np.ones(n, "f")),
            is_linear=True,
            refuses=WHOLE_POINT,
        ),
        "kernel": Row(
            lambda d, b: jaxcg.cg(kernel(d), b)[0],
            kernel_solved,
            is_linear=True,
            refuses={"size 0": "`points`.*one or more"},
        ),
        "storage.to_arrays": Row(stored, solved),
        "storage.from_arrays": Row(stored, solved),
    }


def preconditioners():
    """Each is built where it can be, updated in a solve, and applied by itself."""

    def built(build):
        def call(d, b):
            return jaxcg.cg(dense(d), b, M=build(dense(2 * d)).update(dense(d), drift=0.25))[0]

        return Row(call, solved, reads_values=True)

    def updated(build):
        def call(plan, d, b):
            A = chain_with(plan[0], d)
            return jaxcg.cg(A, b, M=plan[1].update(A, drift=0.25))[0]

        def plan(n):
            A = jaxcg.sparse(chain(n)[0])
            return A, build(A)

        return Row(call, chain_solved, plan, refuses=NOT_SPLIT)

    def applied(plan, refuses):
        def reference(d, b):
            return d * (np.asarray(entries(len(d))) @ b)

        @functools.cache
        def entries(n):
            with jax.ensure_compile_time_eval():
                return jax.jit(lambda M: M @ np.eye(n, dtype="f"))(plan(n))

        return Row(lambda M, d, b: d * (M @ b), reference, plan, is_linear=True, refuses=refuses)

    def vecchia(n):
        return precond.vecchia(kernel(np.ones(n, "f")), 3, 2)

    anywhere = {
        "auto": functools.partial(precond.auto, updatable=True),
        "block_jacobi": precond.block_jacobi,
        "chebyshev": precond.chebyshev,
        "direct": precond.direct,
        "direct by LU": functools.partial(precond.direct, definite=False),
        "jacobi": precond.jacobi,
        "nystrom": functools.partial(precond.nystrom, rank=3),
        "pivoted_cholesky": functools.partial(precond.pivoted_cholesky, rank=3),
    }
    planned = {
        **anywhere,
        "amg": functools.partial(precond.amg, updatable=True),
        "fsai": functools.partial(precond.fsai, updatable=True),
        "schur": lambda A: precond.schur(A, np.arange(A.shape[0]) % 3 == 0, updatable=True),
    }
    no_points = {"size 0": "`points`.*one or more"}
    return {
        **{f"precond.{name}": built(build) for name, build in anywhere.items()},
        **{f"precond.{name}, updated": updated(build) for name, build in planned.items()},
        **{
            f"precond.{name}, applied": applied(
                lambda n, build=build: build(chain(n)[0]),
                NOT_SPLIT if name in ("chebyshev", "fsai") else {},
            )
            for name, build in planned.items()
        },
        "precond.auto of a function": Row(
            lambda M, d, b: jaxcg.cg(chain_product(d), b, M=M.update(chain_product(d), drift=0.25))[
                0
            ],
            chain_solved,
            lambda n: precond.auto(chain_product(np.ones(n, "f")), np.ones(n, "f"), updatable=True),
            refuses=WHOLE_POINT,
        ),
        "precond.vecchia, updated": Row(
            lambda M, d, b: jaxcg.cg(kernel(d), b, M=M.update(kernel(d), drift=0.25))[0],
            kernel_solved,
            vecchia,
            refuses=no_points,
        ),
        "precond.vecchia, applied": applied(vecchia, no_points),
    }


def clients():
    def update(optimiser, d, b):
        def loss(x):
            return (x * (d * x / 2 - b)).sum()

        x, optimiser = 0 * b, optax.with_extra_args_support(optimiser)
        value, grad = loss(x), -b
        state = optimiser.init(x)
        return optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)[0]

    def by_lineax(solver):
        def call(d, b):
            return lineax.linear_solve(lineax.MatrixLinearOperator(dense(d)), b, solver).value

        # Lineax refuses these before it calls a solver, its own ones too.
        refuses = dict.fromkeys(["explicit axes", "shard_map"], "structures do not match")
        return Row(call, solved, refuses=refuses)

    no_derivative = dict.fromkeys(["grad of grad", "filter_grad"], "`update`.*stop_gradient")
    return {
        "optim.nonlinear_cg": Row(
            functools.partial(update, optim.nonlinear_cg(memory=0)),
            lambda d, b: b * (b @ b) / (b @ (d * b)),
            refuses=no_derivative,
        ),
        "optim.scale_by_nonlinear_cg": Row(
            functools.partial(update, optim.scale_by_nonlinear_cg()), lambda d, b: -b
        ),
        "optim.hessian_free": Row(
            functools.partial(update, optim.hessian_free(damping=1.0, rtol=1e-5)),
            lambda d, b: b / (d + 1),
            refuses={"explicit axes, eagerly": "`jax.set_mesh`"},
            reads_values=True,
        ),
        **{f"lineax.{v}": by_lineax(getattr(jaxcg.lineax, v)()) for v in jaxcg.lineax.__all__},
    }


def on_the_host():
    """These read concrete values, so each transformation gets the advice to call them outside."""

    def of_history(read):
        def call(d, b):
            read(jaxcg.cg(product(d), b, history=True, maxiter=9)[1])
            return b

        return call

    def diagnosed(d, b):
        jaxcg.diagnose(product(d), b)
        return b

    def plotted(info):
        jaxcg.plot.convergence(info, ax=matplotlib.figure.Figure().subplots())

    calls = {
        "plot.convergence": of_history(plotted),
        **{
            name: of_history(getattr(jaxcg, name))
            for name in ("error_estimates", "lanczos_tridiagonal", "ritz_values")
        },
    }
    refuses = dict.fromkeys([*DERIVATIVES, *SHARDINGS, "vmap"], "(outside|from) `jit`|Gather")
    refuses["explicit axes, eagerly"] = None
    row = Row(None, lambda d, b: b, reads_values=True, refuses=refuses)
    return {
        "diagnose": row._replace(
            call=diagnosed, refuses={**refuses, "explicit axes, eagerly": "does not shard.*Gather"}
        ),
        **{name: row._replace(call=call) for name, call in calls.items()},
    }


TABLE = {
    **linear_solvers(),
    **gaussians(),
    **nonlinear_solvers(),
    **operators(),
    **preconditioners(),
    **clients(),
    **on_the_host(),
}
