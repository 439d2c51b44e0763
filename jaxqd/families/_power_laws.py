"""Families whose tails fall like a power of the count."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxqd.families._special import log_beta, log_beta_mixture
from jaxqd.model._decorator import declared, family, normalised_from
from jaxqd.model._domains import interval, positive, real


def _zeta_logpmf(k: Array, rho: Array) -> Array:
    return -(rho + 1) * jnp.log(k) - jnp.log(special.zeta(rho + 1, 1.0))


@family(params={"rho": positive}, start=1, logpmf=_zeta_logpmf)
def zeta(i: Array, rho: Array) -> Array:
    """Zeta, p_k ∝ k^−(rho+1): p_i = ((i − 1) / i)^(rho+1) p_{i−1} on 1, 2, ..., with rho > 0.

    SciPy: `zipf(rho + 1)`. R: `VGAM::dzeta(shape = rho)`.
    """
    return jnp.exp((rho + 1) * jnp.log1p(-1 / i))


@family(
    params={"rho": positive}, start=1, logpmf=lambda k, rho: jnp.log(rho) + log_beta(k, rho + 1)
)
def yule(i: Array, rho: Array) -> Array:
    """Yule-Simon: p_i = (i − 1)/(i + rho) p_{i−1} on 1, 2, ..., with rho > 0.

    SciPy: `yulesimon(rho)`. R: `VGAM::dyules(shape = rho)`.
    """
    return (i - 1) / (i + rho)


def _generalized_yule_logpmf(k: Array, lam: Array) -> Array:
    return jnp.log(2 * (lam / (lam + (k - 1))) * ((lam + 1) / (lam + k))) - jnp.log(lam + k + 1)


@family(params={"lam": positive}, start=1, logpmf=_generalized_yule_logpmf)
def generalized_yule(i: Array, lam: Array) -> Array:
    """Prasad's generalized Yule: p_i = (lam + i − 2)/(lam + i + 1) p_{i−1} on 1, 2, ..., lam > 0.

    The mean is lam + 1, and the variance is infinite. SciPy: `betanbinom(1, 2, lam, loc=1)`.
    """
    return (lam + (i - 2)) / (lam + i + 1)


def _waring_logpmf(k: Array, a: Array, b: Array, rho: Array) -> Array:
    return log_beta_mixture(rho, b, a, k) - jnp.log1p(k / a)


@declared(_mirror=((1, 1), (0, 1)))
@family(params={"a": positive, "b": positive, "rho": positive}, logpmf=_waring_logpmf)
def generalized_waring(i: Array, a: Array, b: Array, rho: Array) -> Array:
    """Generalized Waring: p_i = (a + i − 1)(b + i − 1) / ((a + b + rho + i − 1) i) p_{i−1}.

    The support is 0, 1, ..., and all three parameters are positive. Swapping a and b changes
    nothing, so a fit gives a ≤ b, unless it has `init` or `fixed`.
    SciPy, for whole a: `betanbinom(a, rho, b)`.
    """
    return (a + (i - 1)) * (b + (i - 1)) / ((a + b + rho + (i - 1)) * i)


@normalised_from(lambda k, alpha, beta: alpha * (k - 1) + beta * jnp.log(k))
@family(params={"alpha": interval(-math.inf, 0), "beta": real}, start=1)
def good(i: Array, alpha: Array, beta: Array) -> Array:
    """Good, p_k ∝ e^(alpha k) k^beta: p_i = e^alpha (i/(i − 1))^beta p_{i−1} on 1, 2, ...

    alpha < 0 and beta is real. beta = −1 is SciPy's `logser(exp(alpha))`, and alpha → 0 is
    `zipf(-beta)`. R: `good::dgood(z = exp(alpha), s = -beta)`, which counts from 0.
    """
    return jnp.exp(alpha - beta * jnp.log1p(-1 / i))
