"""Families with φ(i) = a + b/i."""

from functools import cache

import jax.numpy as jnp
from jax import Array

from jaxqd._runtime import whole_number
from jaxqd.families._special import log_binomial, log_poisson
from jaxqd.model._decorator import family
from jaxqd.model._domains import positive, unit
from jaxqd.model._family import Family


def excess_variance(mean: Array, variance: Array) -> Array:
    """Variance beyond a Poisson's, kept positive so that moment guesses stay in their domains."""
    return jnp.maximum(variance - mean, 0.01 * mean)


@family(
    params={"lam": positive},
    logpmf=lambda k, lam: log_poisson(k, lam),
    guess=lambda mean, variance: {"lam": mean},
)
def poisson(i: Array, lam: Array) -> Array:
    """Poisson: p_i = (lam / i) p_{i−1} on 0, 1, ..., with lam > 0.

    SciPy: `poisson(lam)`. R: `dpois(lambda = lam)`.
    """
    return lam / i


def _negative_binomial_logpmf(k: Array, mean: Array, size: Array) -> Array:
    total = size + mean
    return log_binomial(size, k, size / total, mean / total) - jnp.log1p(k / size)


@family(
    params={"mean": positive, "size": positive},
    logpmf=_negative_binomial_logpmf,
    guess=lambda mean, variance: {"mean": mean, "size": mean**2 / excess_variance(mean, variance)},
)
def negative_binomial(i: Array, mean: Array, size: Array) -> Array:
    """Negative binomial: p_i = mean (size + i − 1) / ((size + mean) i) p_{i−1} on 0, 1, ...

    Both parameters are positive, and the variance is mean + mean²/size.
    SciPy: `nbinom(size, size / (size + mean))`. R: `dnbinom(size = size, mu = mean)`.
    """
    return mean / (size + mean) * (size + (i - 1)) / i


def binomial(trials: int) -> Family:
    """Binomial: p_i = (trials − i + 1) p / (i (1 − p)) p_{i−1} on 0, ..., trials, with 0 < p < 1.

    `binomial(12)` is a family with the one parameter `p`.
    SciPy: `binom(trials, p)`. R: `dbinom(size = trials, prob = p)`.
    """
    return _binomial(whole_number("trials", trials, minimum=1))


@cache
def _binomial(trials: int) -> Family:
    def phi(i: Array, p: Array) -> Array:
        return (trials - i + 1) * p / (i * (1 - p))

    phi.__name__, phi.__doc__ = f"binomial({trials})", binomial.__doc__
    return family(
        params={"p": unit},
        stop=trials,
        logpmf=lambda k, p: log_binomial(k, trials - k, p, 1 - p),
        guess=lambda mean, variance: {"p": mean / trials},
    )(phi)


@family(
    params={"p": unit},
    start=1,
    logpmf=lambda k, p: k * jnp.log(p) - jnp.log(-k * jnp.log1p(-p)),
    guess=lambda mean, variance: {"p": 1 - mean / (variance + mean**2)},
)
def logarithmic(i: Array, p: Array) -> Array:
    """Logarithmic series: p_i = p (i − 1) / i p_{i−1} on 1, 2, ..., with 0 < p < 1.

    SciPy: `logser(p)`. R: `actuar::dlogarithmic(prob = p)`.
    """
    return p * (i - 1) / i
