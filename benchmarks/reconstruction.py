"""The gradient of an unrolled reconstruction in float32, whose solves start from the last image.

Each of ten steps denoises by a learned filter, and then fits half of the Fourier coefficients by at
most ten steps of CG. The exact gradient comes from solving in Fourier space.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jax import Array

import jaxcg
from benchmarks import timing

_SIDE, _STEPS, _WEIGHT = 256, 10, 0.05


def main() -> None:
    jax.config.update("jax_enable_x64", False)
    random = np.random.default_rng(0)
    image = jnp.asarray(1 + 5 * scipy.ndimage.gaussian_filter(random.normal(size=(_SIDE,) * 2), 2))
    # Rows are sampled with uneven gains, which gives the solves a spread of eigenvalues.
    gains = random.uniform(0.2, 1, _SIDE // 2 + 1) * (random.random(_SIDE // 2 + 1) < 0.5)
    gains = jnp.asarray(gains).at[0].set(1)[None]

    def filtered(x: Array, factors: Array) -> Array:
        return jnp.fft.irfft(factors * jnp.fft.rfft(x))

    def loss(taps: Array, solve: Any) -> Array:
        x = seen = filtered(image, gains)
        for _ in range(_STEPS):
            denoised = x + jax.scipy.signal.convolve2d(x, taps, "same")
            x = solve(seen + _WEIGHT * denoised, x)
        return ((x - image) ** 2).mean()

    def by(cg: Any) -> Any:
        return lambda b, x0: cg(lambda v: filtered(v, gains + _WEIGHT), b, x0, maxiter=10)[0]

    taps = jnp.asarray(0.01 * random.normal(size=(3, 3)))
    exact = jax.grad(loss)(taps, lambda b, _: filtered(b, 1 / (gains + _WEIGHT)))
    timing.table("The gradient's error", "solver", "%")
    for name, cg in ("jax.scipy", jax.scipy.sparse.linalg.cg), ("jaxcg", jaxcg.cg):
        found = jax.jit(jax.grad(loss), static_argnums=1)(taps, by(cg))
        timing.row(name, 100 * float(jnp.linalg.norm(found - exact) / jnp.linalg.norm(exact)))


if __name__ == "__main__":
    main()
