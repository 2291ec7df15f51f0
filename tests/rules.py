"""A linear function that JAX can differentiate only by its own rule, in reverse mode."""

import jax


def on_host(v):
    return 2 * v


@jax.custom_vjp
def twice(v):
    return jax.pure_callback(on_host, v, v, vmap_method="expand_dims")


twice.defvjp(lambda v: (twice(v), None), lambda _, pull: (twice(pull),))
