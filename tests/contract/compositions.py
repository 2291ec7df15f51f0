"""What users do to a function of two vectors. Each gives a new function, and its arguments."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np

from tests import meshes

N = 48


def vectors(*shape):
    random = np.random.default_rng(0)
    return random.uniform(1, 2, shape).astype("f"), random.normal(size=shape).astype("f")


def loss_of(f):
    return lambda d, b: jnp.sin(f(d, b)).sum()


def with_gradient(f):
    return lambda d, b: (f(d, b), jax.grad(loss_of(f), (0, 1))(d, b))


def grad_of_grad(f):
    """A plain sum's cotangent is constant, so that parts of a rule get no tangent."""

    def squared_slope(d, b):
        return sum((v**2).sum() for v in jax.grad(lambda *v: f(*v).sum(), (0, 1))(d, b))

    return jax.grad(squared_slope, (0, 1))


def forward_mode(f):
    return lambda d, b: jax.jvp(f, (d, b), (b, d))


def transposed(f):
    return lambda d, b: jax.linear_transpose(functools.partial(f, d), b)(b)


def filter_grad(f):
    return lambda d, b: equinox.filter_grad(lambda model: loss_of(f)(*model[:2]))((d, b, "relu"))


def on_each_device(f):
    """Each solves a problem of its own."""
    mesh, rows = meshes.rows().mesh, jax.P("x")
    return jax.shard_map(lambda d, b: f(d[0], b[0])[None], mesh=mesh, in_specs=rows, out_specs=rows)


def data_parallel(f):
    """All devices share d, as they share a model's parameters."""
    mesh, rows = meshes.rows().mesh, jax.P("x")
    specs = {"in_specs": (jax.P(), rows), "out_specs": rows}
    return lambda d, b: jax.shard_map(lambda d, b: f(d, b[0])[None], mesh=mesh, **specs)(d[0], b)


def with_first_d(f):
    return lambda d, b: jnp.stack([f(d[0], each) for each in b])


def across_devices(f):
    local = functools.partial(f, axis_name="x")
    return jax.shard_map(local, mesh=meshes.rows().mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))


def one_by_one(f):
    return lambda d, b: jnp.stack([f(*each) for each in zip(d, b, strict=True)])


def as_it_is(f):
    return f


class Composition(NamedTuple):
    of_call: Callable = as_it_is
    of_reference: Callable | None = None  # if it is not the same
    shape: tuple = (N,)
    needs: str | None = None  # a flag of the row
    placed: str | None = None  # how the arguments reach the devices
    is_eager: bool = False

    def arguments(self):
        given = vectors(*self.shape)
        return jax.device_put(given, meshes.rows("Explicit")) if self.placed == "types" else given

    def context(self):
        is_set = self.placed == "types" and not self.is_eager
        return jax.set_mesh(meshes.rows("Explicit").mesh) if is_set else contextlib.nullcontext()

    def jit(self, f):
        return jax.jit(f, **{"in_shardings": meshes.rows()} if self.placed == "jit" else {})


COMPOSITIONS = {
    "grad of grad": Composition(grad_of_grad),
    "forward mode": Composition(forward_mode),
    "vmap": Composition(jax.vmap, one_by_one, (2, N)),
    "linear_transpose": Composition(transposed, needs="is_linear"),
    "explicit axes": Composition(placed="types"),
    "explicit axes, eagerly": Composition(placed="types", is_eager=True),
    "in_shardings": Composition(placed="jit"),
    "shard_map": Composition(on_each_device, one_by_one, (4, N)),
    "shard_map, one matrix": Composition(data_parallel, with_first_d, (4, N)),
    "axis_name": Composition(across_devices, as_it_is, needs="takes_axis_name"),
    "filter_grad": Composition(filter_grad),
    "size 0": Composition(shape=(0,), is_eager=True),
}
