"""Search of the whole numbers for the point where a monotone condition starts to hold."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax


def first_true(holds: Callable[[Array], Array], lowest: Array) -> Array:
    """Elementwise, the smallest whole number from `lowest` on that satisfies `holds`.

    It strides outwards and then bisects. The result is inf if no float is large enough.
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
        found = holds(jnp.where(searching, trial, lowest))
        return (
            jnp.where(searching & ~found, trial, below),
            jnp.where(searching & found, trial, above),
        )

    bracket = (lowest - 1, jnp.full_like(lowest, jnp.inf))
    return lax.while_loop(lambda pair: jnp.any(is_open(*pair)), narrow, bracket)[1]
