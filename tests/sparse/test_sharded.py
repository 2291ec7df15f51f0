import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg

import jaxcg
from jaxcg import precond
from tests import meshes, programs
from tests.meshes import both_kinds_of_axis, is_split
from tests.problems import laplacian, poisson, random, relative_error

A = poisson(15)  # 225 rows, which four devices cannot share evenly
B = random(225)


def scattered(n, density, dtype):
    matrix = scipy.sparse.random_array((n, n), density=density, rng=0, dtype=dtype).tolil()
    matrix[n // 2] = np.arange(n)
    return matrix.tocsr()


@pytest.mark.parametrize(
    ("matrix", "kind"),
    [
        (A, "Explicit"),
        (scattered(203, 0.03, np.complex128), "Explicit"),
        (scattered(64, 0.2, np.float64), "Auto"),
        (laplacian(5), "Auto"),
        (scipy.sparse.csr_array((3, 3)), "Auto"),
    ],
    ids=["banded", "complex", "even", "an empty device", "zero"],
)
@pytest.mark.essential
def test_products_values_and_diagonal_are_scipys(matrix, kind):
    op, V = (
        jaxcg.sparse(matrix, sharding=meshes.rows(kind)),
        random((matrix.shape[0], 2), matrix.dtype),
    )
    np.testing.assert_allclose(op @ V, matrix @ V, atol=1e-11)
    np.testing.assert_array_equal(op.values, matrix.data)
    np.testing.assert_array_equal(op.diagonal(), matrix.diagonal())
    for other in (op.with_values(matrix.data**2), op.with_values(op.sharded_values**2)):
        np.testing.assert_allclose(other @ V, matrix.power(2) @ V, atol=1e-9)


@both_kinds_of_axis
@pytest.mark.parametrize(("variant", "reductions"), [("standard", 2), ("pipelined", 1)])
def test_an_iteration_exchanges_one_line_of_the_grid_with_each_neighbour(kind, variant, reductions):
    op = jaxcg.sparse(A, sharding=meshes.rows(kind))

    def solve(op, M, b):
        return jaxcg.cg(op, b, M=M, variant=variant)

    innermost = programs.loops(solve, op, precond.jacobi(op), B)[0]
    exchanged = [c.entries for c in innermost if c.kind != "all-reduce"]
    assert programs.count(innermost, "all-reduce") == reductions
    assert exchanged == [15, 15] * (1 + (variant == "pipelined"))


@pytest.mark.parametrize(
    ("build", "kind"),
    [
        (precond.jacobi, "Auto"),
        (precond.block_jacobi, "Auto"),
        (precond.block_jacobi, "Explicit"),
        (precond.chebyshev, "Explicit"),
        (precond.fsai, "Auto"),
        (precond.fsai, "Explicit"),
    ],
)
def test_preconditioners_shard_and_help_as_on_one_device(build, kind):
    scales = scipy.sparse.diags_array(np.geomspace(1, 100, 225))
    matrix = (scales @ A @ scales).tocsr()
    op = jaxcg.sparse(matrix, sharding=meshes.rows(kind))
    solve, M = jax.jit(lambda op, M: jaxcg.cg(op, B, M=M, rtol=1e-9)), build(op)
    compiled = solve.lower(op, M).compile()
    x, info = compiled(op, M)
    assert info.converged and relative_error(matrix @ np.asarray(x), B) <= 1e-9
    assert int(info.iterations) <= 1.5 * int(
        jaxcg.cg(matrix, B, M=build(matrix), rtol=1e-9)[1].iterations
    )
    assert not programs.count(sum(programs.loops_of(compiled), []), "all-gather")


@both_kinds_of_axis
def test_gradients_in_the_values_are_those_of_the_dense_solve(kind):
    def loss(values, op):
        return (jaxcg.cg(op.with_values(values), B, rtol=1e-11)[0] ** 2).sum()

    sharding, gradient = meshes.rows(kind), jax.jit(jax.grad(loss))
    x = np.linalg.solve(A.toarray(), B)
    expected = -2 * np.linalg.solve(A.toarray(), x)[A.tocoo().row] * x[A.indices]
    with jax.set_mesh(sharding.mesh):
        assert relative_error(gradient(A.data, jaxcg.sparse(A, sharding=sharding)), expected) < 1e-9


@pytest.mark.parametrize("axes", [("x", "y"), ("y", "x"), "y"])
def test_the_rows_may_follow_the_axes_of_a_mesh_in_any_order(axes):
    mesh = jax.sharding.Mesh(meshes.rows().mesh.devices.reshape(2, 2), ("x", "y"))
    matrix = scattered(23, 0.3, np.float64)
    op = jaxcg.sparse(matrix, sharding=jax.NamedSharding(mesh, jax.P(axes)))
    np.testing.assert_allclose(op @ B[:23], matrix @ B[:23], atol=1e-11)


def test_the_padding_neither_sets_the_scale_nor_takes_data():
    matrix, b = 1e-20 * (laplacian(13) + scipy.sparse.eye_array(13)), np.float32(B[:13])
    op = jaxcg.sparse(matrix, sharding=meshes.rows()).astype("float32")
    x, info = jaxcg.lstsq(op, b)
    assert info.converged and x.dtype == np.float32 and relative_error(matrix @ x, b) < 1e-3
    with pytest.raises(ValueError, match="13 rows.*A.pad"):
        jaxcg.cg(op, np.ones(16))


def test_the_other_solvers_take_it_and_padded_vectors_stay_split():
    sharding, exact = meshes.rows("Explicit"), np.linalg.solve(A.toarray(), B)
    op, tight = (
        jaxcg.sparse(lambda rows: A[rows], sharding=sharding, shape=A.shape),
        {"rtol": 1e-11},
    )
    x, _ = jaxcg.cg(op, op.pad(lambda rows: B[rows]), **tight)
    assert is_split(x, sharding) and x.shape == (228,)
    recycled, info = jaxcg.deflated_cg(
        op, B, basis=np.zeros((225, 2)), history="full", maxiter=99, **tight
    )
    assert info.basis.shape == (225, 2) and info.history.iterates.shape == (100, 225)
    for found in (
        np.asarray(x)[:225],
        recycled,
        jaxcg.lstsq(op, B, **tight)[0],
        jaxcg.block_cg(op, np.c_[B, B**2], M=lambda r: r / 4, **tight)[0][:, 0],
        jaxcg.shifted_cg(op, B, [1.0, 0.0], **tight)[0][1],
    ):
        assert relative_error(found, exact) < 1e-8


@pytest.mark.parametrize(
    "call",
    [
        jaxcg.diagnose,
        lambda op: jaxcg.conjugate_directions(op, B),
    ],
)
def test_what_does_not_shard_says_so(call):
    with pytest.raises(TypeError, match="does not shard"):
        call(jaxcg.sparse(A, sharding=meshes.rows()))


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda s: jaxcg.cg(jaxcg.sparse(A[:10], sharding=s), B[:10]), "square"),
        (lambda s: jaxcg.sparse(A, sharding=s.mesh), "split the rows"),
        (lambda s: jaxcg.sparse(lambda rows: A, sharding=s), "`shape`"),
        (lambda s: jaxcg.sparse(lambda rows: A, sharding=s, shape=A.shape), r"shape \(57, 225\)"),
        (lambda s: jaxcg.cg(jaxcg.sparse(A, sharding=s), jnp.ones(5)), r"\(225,\)"),
        (lambda s: jaxcg.cg(poisson(4), jax.device_put(jnp.ones(16), s)), "sharding=b.sharding"),
    ],
)
def test_mistakes_are_named(call, text):
    with pytest.raises((TypeError, ValueError), match=text):
        call(meshes.rows("Explicit"))


@pytest.mark.parametrize(
    ("shape", "kind"), [((23, 10), "Explicit"), ((8, 21), "Auto"), ((10, 11), "Auto")]
)
def test_a_rectangular_matrix_multiplies_transposes_and_fits(shape, kind):
    matrix = scipy.sparse.random_array(shape, density=0.6, rng=0, format="csr")
    op, b, v = jaxcg.sparse(matrix, sharding=meshes.rows(kind)), random(shape[0]), random(shape[1])
    np.testing.assert_allclose(op @ v, matrix @ v)
    np.testing.assert_allclose(op.T.values, matrix.T.tocsr().data)
    for transposed in op.T @ b, jax.jit(lambda op: op.T @ b)(op):
        np.testing.assert_allclose(transposed, matrix.T @ b)

    def total(t, op):
        x, _ = jaxcg.lstsq(op.with_values(t * op.sharded_values), b, rtol=1e-12)
        return x @ v, x

    with jax.set_mesh(op.sharding.mesh):
        slope, x = jax.jit(jax.grad(total, has_aux=True))(1.0, op)
    expected = np.linalg.pinv(matrix.toarray()) @ b
    assert relative_error(x, expected) < 1e-9 and relative_error(slope, -expected @ v) < 1e-8


@both_kinds_of_axis
@pytest.mark.parametrize("count", [400, 401])
def test_a_split_assembly_and_its_gradient(kind, count):
    rows, columns = np.random.default_rng(0).integers(-1, [[13], [10]], (2, count))
    values, u, v, kept = random(count), random(13), random(10), (rows >= 0) & (columns >= 0)
    assemble = jaxcg.assembler(rows, columns, (13, 10), sharding=meshes.rows(kind))
    expected = scipy.sparse.coo_array((values[kept], (rows[kept], columns[kept])), (13, 10))
    with jax.set_mesh(meshes.rows(kind).mesh):
        np.testing.assert_allclose(assemble(values) @ v, expected @ v)
        gradient = jax.jit(jax.grad(lambda values, assemble: u @ (assemble(values) @ v)))(
            values, assemble
        )
    np.testing.assert_allclose(gradient, kept * u[rows] * v[columns])


def test_two_processes_solve_and_differentiate_what_neither_holds_whole():
    side = 31
    command = ["examples/cluster.py", f"--side={side}", "--processes=2"]
    outputs = meshes.in_two_processes(
        lambda address, k: [*command, f"--coordinator={address}", f"--process={k}"]
    )
    temperature = scipy.sparse.linalg.spsolve(poisson(side), np.ones(side**2))
    for output in outputs:
        fields = dict(line.split(": ") for line in output.splitlines() if line.count(": ") == 1)
        assert int(fields["edges built here"]) == side * (side + 1)
        assert "split levels" in fields["preconditioner"] and int(fields["iterations"]) < 25
        # The temperature is inversely proportional to a uniform conductivity.
        found = [float(fields[name]) for name in ("mean", "sum of the gradient")]
        np.testing.assert_allclose(found, [temperature.mean(), -temperature.mean()], 1e-7)
        assert float(fields["mean after a step"]) < found[0]
        assert int(fields["iterations then"]) <= int(fields["iterations"])
