"""Families whose tails fall like a power of the count."""

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxqd.model._decorator import family
from jaxqd.model._domains import positive


def _zeta_logpmf(k: Array, rho: Array) -> Array:
    return -(rho + 1) * jnp.log(k) - jnp.log(special.zeta(rho + 1, 1.0))


@family(params={"rho": positive}, start=1, logpmf=_zeta_logpmf)
def zeta(i: Array, rho: Array) -> Array:
    """Zeta, p_k ∝ k^−(rho+1): p_i = ((i − 1) / i)^(rho+1) p_{i−1} on 1, 2, ..., with rho > 0.

    SciPy: `zipf(rho + 1)`. R: `VGAM::dzeta(shape = rho)`.
    """
    return jnp.exp((rho + 1) * jnp.log1p(-1 / i))
