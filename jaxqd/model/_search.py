"""Search of the whole numbers for the point where a monotone condition starts to hold."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax


def first_true(margin: Callable[[Array], Array], lowest: Array) -> Array:
    """Elementwise, the smallest whole number from `lowest` on whose `margin` is at least 0.

    It strides outwards and then bisects. The result is inf if no float is large enough, and
    NaN if the margin was.
    """

    def next_trial(below: Array, above: Array) -> Array:
        near, far = below - lowest + 2, above - lowest + 2
        stride = lowest + near * jnp.where(near < 2.0**24, 4.0, 2.0**24)
        halfway = jnp.where(
            far > 16 * near, lowest + jnp.sqrt(near) * jnp.sqrt(far), below / 2 + above / 2
        )
        return jnp.floor(jnp.where(jnp.isinf(above), stride, halfway))

    def is_open(below: Array, above: Array) -> Array:
        trial = next_trial(below, above)
        return (below < trial) & (trial < above)

    def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        below, above = bracket
        trial, searching = next_trial(below, above), is_open(below, above)
        excess = margin(jnp.where(searching, trial, lowest))
        found = excess >= 0
        trial = jnp.where(jnp.isnan(excess), jnp.nan, trial)
        return (
            jnp.where(searching & ~found, trial, below),
            jnp.where(searching & found, trial, above),
        )

    bracket = (lowest - 1, jnp.full_like(lowest, jnp.inf))
    below, above = lax.while_loop(lambda pair: jnp.any(is_open(*pair)), narrow, bracket)
    return jnp.where(jnp.isnan(below), jnp.nan, above)
