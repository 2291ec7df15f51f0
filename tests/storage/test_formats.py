"""Pickles, copies, checkpoints and exported functions, as today's code makes them."""

import copy
import doctest
import inspect
import json
import pickle
from typing import Any, NamedTuple

import cloudpickle
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint
import pytest
import scipy.sparse
from flax.training.train_state import TrainState

import jaxcg
from jaxcg._core import kinds
from jaxcg._core.pytrees import pytree_dataclass, static
from jaxcg.storage import from_arrays, to_arrays
from tests import meshes
from tests.storage.objects import PYTREES, assert_same, objects
from tests.storage.version1 import write


def blank(tree):
    return jax.tree.map(lambda v: jax.device_put(np.zeros_like(v)), tree)


def exported(function, *arguments):
    return jax.export.export(jax.jit(function))(*arguments).serialize()


def band(offset, dtype=np.float32):
    """The same arrays, in shape, for every offset of one size."""
    return jaxcg.sparse(scipy.sparse.eye_array(8, k=offset, dtype=dtype))


class Pair(NamedTuple):
    first: Any
    second: Any


@pytest.mark.parametrize("dumps", [pickle.dumps, cloudpickle.dumps])
def test_pickles_name_no_private_module(dumps):
    trees, others, A = objects(*PYTREES), objects("others"), write.laplacian(12)
    # Today's objects may hold classes that the stored ones do not.
    trees["new"] = [jaxcg.sparse(A), jaxcg.precond.fsai(A), jaxcg.precond.amg(A)]
    data = dumps((trees, jax.tree.structure(trees), others))
    assert b"jaxcg._" not in data and b"precond._" not in data and b"optim._" not in data
    found, structure, found_others = pickle.loads(data)
    assert_same(found, trees)
    assert structure == jax.tree.structure(trees)
    assert repr(found_others) == repr(others)


def test_a_newer_version_and_an_unknown_kind_are_named(monkeypatch):
    monkeypatch.setattr(kinds, "VERSION", 99)
    newer = [pickle.dumps(v) for v in (band(1), jaxcg.Status.CONVERGED, jaxcg.SolveError())]
    arrays = to_arrays(band(1))
    monkeypatch.undo()
    for data in newer:
        with pytest.raises(ValueError, match="format version 99.*Upgrade jaxcg"):
            pickle.loads(data)
    with pytest.raises(ValueError, match="format version 99"):
        from_arrays(band(1), arrays)
    with pytest.raises(ValueError, match="knows no stored 'Bonded'"):
        pickle.loads(pickle.dumps(band(1)).replace(b"Banded", b"Bonded"))
    with pytest.raises(ValueError, match=r"has the fields \['offcuts'\]"):
        pickle.loads(pickle.dumps(band(1)).replace(b"offsets", b"offcuts"))


def test_a_class_can_be_renamed_and_gain_and_lose_fields(monkeypatch):
    monkeypatch.setattr(kinds, "_ORIGINS", {})

    @pytree_dataclass
    class _Ball:
        diameters: Any

    old = _Ball((jnp.float32(6),))
    data, arrays, program = pickle.dumps(old), to_arrays(old), exported(lambda ball: ball, old)
    kinds._ORIGINS.clear()

    @pytree_dataclass
    @kinds.named("Ball")
    class Sphere:
        radius: Any
        centre: Any = None
        solid: bool = static(default=True)

        @staticmethod
        def _upgrade(fields, version):
            if "diameters" in fields:
                fields["radius"] = fields.pop("diameters")[0] / 2
            return fields

    expected, from_version_1 = Sphere(jnp.float32(3)), object.__new__(Sphere)
    from_version_1.__setstate__({**vars(old), "_kind": Sphere})
    for found in (pickle.loads(data), from_arrays(blank(expected), arrays), from_version_1):
        assert_same(found, expected)
    with pytest.raises(ValueError, match="Export it again"):
        jax.export.deserialize(program)


def test_two_classes_cannot_share_a_kind():
    with pytest.raises(TypeError, match="would both be stored as 'Info'"):

        @pytree_dataclass
        class _Info:
            pass


@pytest.mark.essential
def test_the_source_of_a_stored_class_is_found():
    for cls in jaxcg.Info, jaxcg.Status, jaxcg.optim.HessianFreeState, type(band(1)):
        assert f"class {cls.__name__}(" in inspect.getsource(cls)
        assert b"jaxcg._" not in pickle.dumps(cls) and pickle.loads(pickle.dumps(cls)) is cls


def test_no_example_hides_in_a_private_class():
    """doctest passes over a class that does not give its file as its module."""
    for cls in (cls for cls in kinds.KINDS.values() if cls.__module__ == "jaxcg.storage"):
        assert not any(test.examples for test in doctest.DocTestFinder().find(cls, module=False))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_copies_keep_their_values(duplicate):
    for group in objects(*PYTREES).values():
        for tree in list(group.values())[:3]:
            assert_same(duplicate(tree), tree)


def test_a_deep_copy_shares_no_array():
    info = jaxcg.Info(np.array(0), np.array(1), np.array(0.5))
    copy.deepcopy(info).iterations[...] = 2
    assert info.iterations == 1


def through_flax(tree, target, _):
    data = flax.serialization.to_bytes(to_arrays(tree))
    return from_arrays(target, flax.serialization.msgpack_restore(data))


def through_orbax(tree, target, folder):
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "saved", to_arrays(tree))
        checkpointer.wait_until_finished()
        return from_arrays(target, checkpointer.restore(folder / "saved", to_arrays(target)))


both_libraries = pytest.mark.parametrize("through", [through_flax, through_orbax])


def test_flax_restores_every_object(tmp_path):
    trees = objects(*PYTREES)
    assert_same(through_flax(trees, blank(trees), tmp_path), trees)


@both_libraries
@pytest.mark.essential
def test_a_train_state_is_restored_with_all_that_it_holds(through, tmp_path):
    class State(TrainState):
        held: Any

    found = objects(*PYTREES)
    held = Pair(
        {"A": found["operators"]["empty"], "M": found["preconditioners"]["jacobi on trees"]},
        {"a/b": found["infos"]["lstsq"], "x.y": jnp.ones(1), "x": {"y": jnp.ones(2, "bfloat16")}},
    )
    optimiser, opt_state = jaxcg.optim.hessian_free(), found["optimisers"]["hessian_free"]
    state = State(jnp.int32(3), write.loss, write.tree(), optimiser, opt_state, held)
    target = blank(state).replace(step=0), jax.random.key(0), print
    restored, key, function = through((state, jax.random.key(5), print), target, tmp_path)
    assert_same(restored, state)
    assert key == jax.random.key(5) and function is print


@both_libraries
def test_a_target_of_another_layout_is_refused(through, tmp_path):
    with pytest.raises(ValueError, match=r"_layout, the saved `offsets` is \[1\]; got \[-1\]"):
        through({"A": band(1)}, {"A": band(-1)}, tmp_path)


def test_a_target_that_differs_in_any_other_way_is_refused():
    M, info = objects("preconditioners")["preconditioners"], objects("infos")["infos"]
    for saved, target, complaint in [
        (M["jacobi"], M["fsai"], "node is Jacobi; got Fsai"),
        (M["nystrom"], M["pivoted_cholesky"], "`_name`"),
        (band(1), band(2), r"shape is \[7\]; got \[6\]"),
        (band(1), band(1, np.complex64), "dtype is float32; got complex64"),
        (info["cg"], info["history"], "node is None; got History"),
        ({"a": 1}, {"b": 1}, "list of children"),
        ({"a": print}, {"a": 1}, "an object; got an array"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            from_arrays(target, to_arrays(saved))
    with pytest.raises(ValueError, match="a dict that `to_arrays` made"):
        from_arrays(band(1), {})


def test_an_abstract_target_is_enough():
    tree = objects("optimisers"), band(1)
    assert_same(from_arrays(jax.eval_shape(lambda: tree), to_arrays(tree)), tree)


@both_libraries
def test_a_sharded_operator_is_restored_onto_the_devices_of_its_target(through, tmp_path):
    A, rows = write.laplacian(12), meshes.rows()
    op = jaxcg.sparse(A, sharding=rows)
    restored = through(op, jaxcg.sparse(2 * A, sharding=rows), tmp_path)
    assert_same(restored, op)
    assert meshes.is_split(restored, rows)


@meshes.both_kinds_of_axis
def test_split_arrays_go_onto_the_mesh_that_is_set(kind):
    rows, A = meshes.rows(kind), write.laplacian(1200)
    with jax.set_mesh(rows.mesh):
        op = jaxcg.sparse(A, sharding=rows)
        state = {"A": op, "M": jaxcg.precond.amg(op), "x": op.pad(np.ones(1200)), "k": jnp.ones(3)}
        saved, abstract = jax.device_get(to_arrays(state)), jax.eval_shape(lambda v: v, state)
        for target in abstract, None, {**state, "M": None}:
            restored = from_arrays(target, saved)
            assert_same(restored, state)
            for found, expected in zip(*map(jax.tree.leaves, (restored, state)), strict=True):
                if isinstance(expected, jax.Array) and not expected.is_fully_replicated:
                    assert meshes.is_split(found, expected.sharding)
        np.testing.assert_allclose(restored["M"] @ restored["x"], state["M"] @ state["x"])
    for target in [None, abstract][: 1 + (kind == "Explicit")]:
        with pytest.raises(ValueError, match="jax.set_mesh"):
            from_arrays(target, saved)


def test_none_in_a_target_takes_what_was_saved():
    trees = objects("operators", "preconditioners", "infos")
    assert_same(from_arrays(None, to_arrays(trees)), trees)
    state = {"M": band(1), "more": [1.5, (jax.random.key(3), "text"), {2: None}], "f": print}
    restored = from_arrays({"M": None, "more": None, "f": print}, to_arrays(state))
    assert_same(restored.pop("M"), state.pop("M"))
    assert restored == state
    with pytest.raises(ValueError, match="must hold it"):
        from_arrays(None, to_arrays(state))
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        from_arrays(None, to_arrays(np.ones(2)))


def test_what_cannot_be_stored_says_so_and_can_still_be_copied():
    sharded = jaxcg.sparse(write.laplacian(12), sharding=meshes.rows())
    with pytest.raises(TypeError, match="split over devices.*to_arrays"):
        pickle.dumps(sharded)
    with pytest.raises(TypeError, match="split over devices"):
        exported(lambda A: A, sharded)
    M = jaxcg.precond.chebyshev(write.on_trees, write.tree(), bounds=(2, 5))
    for store in (pickle.dumps, cloudpickle.dumps, to_arrays, lambda M: exported(lambda M: M, M)):
        with pytest.raises(TypeError, match="traced function.*build it again"):
            store(M)
    assert_same(copy.deepcopy((sharded, M)), (sharded, M))


def test_a_preconditioner_for_the_users_own_class_is_stored():
    M = jaxcg.precond.jacobi(lambda pair: pair, Pair(write.vector(3), write.vector(2)))
    assert_same(pickle.loads(pickle.dumps(M)), M)
    assert_same(from_arrays(blank(M), to_arrays(M)), M)
    with pytest.raises(TypeError, match="close over it"):
        exported(lambda M: M, M)


def test_every_object_passes_through_a_serialised_function():
    trees = objects(*PYTREES)
    trees["optimisers"]["scale_by"] = trees["optimisers"]["scale_by"][0]  # the rest is optax's
    function = jax.export.deserialize(exported(lambda trees: trees, trees))
    assert_same(function.call(trees), trees)


@pytest.mark.essential
def test_a_serialised_solve_returns_its_info():
    A, b = jaxcg.sparse(write.laplacian(12)), write.vector(12)
    solve = jax.export.deserialize(exported(lambda A, b: jaxcg.cg(A, b, history=True), A, b))
    x, info = solve.call(A, b)
    np.testing.assert_allclose(write.laplacian(12) @ x, b, atol=1e-4)
    assert info.converged and info.history.residual_norms[0] == pytest.approx(np.linalg.norm(b))


@pytest.mark.essential
def test_every_info_goes_into_strict_json():
    logs = {name: info.to_dict() for name, info in objects("infos")["infos"].items()}
    assert json.loads(json.dumps(logs, allow_nan=False)) == logs
    assert logs["batch"]["status"] == ["CONVERGED", "NOT_POSITIVE_DEFINITE"]
    assert logs["batch"]["converged"] == [True, False]
    assert logs["steihaug"]["on_boundary"] is True
    assert logs["full history"]["history"]["residuals"]["b"][0][0] == write.tree()["b"][0].tolist()


def test_json_holds_what_it_has_no_numbers_for():
    aux = {
        1: np.array([np.nan, np.inf, -np.inf, 0.5], jnp.bfloat16),
        2: Pair(np.complex64(1 + 2j), [jax.random.key(3), "text", None, float("nan")]),
    }
    log = jaxcg.MinimizeInfo(np.array(5), 0, np.float32("inf"), 1.5, 1, 1, aux).to_dict()
    assert (log["status"], log["value"], log["history"]) == ("NON_FINITE", "Infinity", None)
    assert log["message"].startswith("NON_FINITE after 0 iterations")
    assert log["aux"] == {
        "1": ["NaN", "Infinity", "-Infinity", 0.5],
        "2": {"first": {"real": 1.0, "imag": 2.0}, "second": [[0, 3], "text", None, "NaN"]},
    }
    with pytest.raises(TypeError, match="needs concrete values"):
        jax.jit(jaxcg.Info.to_dict)(objects("infos")["infos"]["cg"])
