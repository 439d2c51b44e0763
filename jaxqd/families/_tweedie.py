"""The Poisson-Tweedie family, from its generating function."""

import math

import jax.numpy as jnp
from jax import Array

from jaxqd.families._panjer import excess_variance
from jaxqd.model._domains import interval, positive
from jaxqd.model._from_pgf import from_pgf

# A power closer to 0 is moved out to here, where expm1(power x) / power is x to rounding error.
_SMALLEST_POWER = 1e-20


def _guess(mean: Array, variance: Array) -> dict[str, Array]:
    dispersion = 1 + excess_variance(mean, variance) / mean
    return {"mean": mean, "dispersion": dispersion, "power": jnp.asarray(0.1)}


@from_pgf(
    params={
        "mean": positive,
        "dispersion": interval(1, math.inf),
        "power": interval(-math.inf, 1),
    },
    guess=_guess,
)
def poisson_tweedie(z: Array, mean: Array, dispersion: Array, power: Array) -> Array:
    spread = (dispersion - 1) / (1 - power)
    return jnp.exp(-mean / spread * jnp.expm1(power * jnp.log1p(spread * (1 - z))) / power)
