"""Families of order 1 that loosen the variance of the Poisson or the binomial."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqd._runtime import whole_number
from jaxqd.families._panjer import excess_variance
from jaxqd.families._special import log_beta_mixture, log_poisson
from jaxqd.model._decorator import by_trials, family
from jaxqd.model._domains import interval, positive
from jaxqd.model._family import Family


def _generalized_poisson_guess(mean: Array, variance: Array) -> dict[str, Array]:
    rest = jnp.sqrt(mean / (mean + excess_variance(mean, variance)))
    return {"alpha": mean * rest, "lam": 1 - rest}


@family(
    params={"alpha": positive, "lam": interval(0, 1, "left")},
    logpmf=lambda k, alpha, lam: log_poisson(k, alpha + k * lam) - jnp.log1p(k * lam / alpha),
    guess=_generalized_poisson_guess,
)
def generalized_poisson(i: Array, alpha: Array, lam: Array) -> Array:
    """Consul's generalized Poisson on 0, 1, ..., with alpha > 0 and 0 ≤ lam < 1.

    i p_i = e^−lam (alpha + i lam)^(i−1) / (alpha + (i − 1) lam)^(i−2) p_{i−1}, and the mean is
    alpha/(1 − lam). R: `VGAM::dgenpois0(theta = alpha, lambda = lam)`. SciPy has none.
    """
    growth = (i - 2) * jnp.log1p(lam / (alpha + (i - 1) * lam))
    return jnp.exp(growth - lam) * (alpha + i * lam) / i


def _hyper_poisson_guess(mean: Array, variance: Array) -> dict[str, Array]:
    return {"lam": variance, "beta": jnp.maximum(variance - mean + 1, 0.1)}


@family(params={"lam": positive, "beta": positive}, guess=_hyper_poisson_guess)
def hyper_poisson(i: Array, lam: Array, beta: Array) -> Array:
    """Hyper-Poisson: p_i = lam/(beta + i − 1) p_{i−1} on 0, 1, ..., with lam > 0 and beta > 0.

    beta = 1 is SciPy's `poisson(lam)`, and a larger beta is overdispersed.
    R: `DGLMExtPois::dhP(gamma = beta, lambda = lam)`.
    """
    return lam / (beta + (i - 1))


def _com_poisson_guess(mean: Array, variance: Array) -> dict[str, Array]:
    return {"lam": mean ** (mean / variance), "nu": mean / variance}


@family(params={"lam": positive, "nu": positive}, guess=_com_poisson_guess)
def com_poisson(i: Array, lam: Array, nu: Array) -> Array:
    """Conway-Maxwell-Poisson: p_i = lam / i^nu p_{i−1} on 0, 1, ..., with lam > 0 and nu > 0.

    nu = 1 is SciPy's `poisson(lam)`, and a larger nu is underdispersed.
    R: `COMPoissonReg::dcmp(lambda = lam, nu = nu)`.
    """
    return lam * jnp.exp(-nu * jnp.log(i))


def beta_binomial(trials: int) -> Family:
    """Beta-binomial on 0, ..., trials: a binomial whose p is Beta(a, b), with a > 0 and b > 0.

    p_i = (trials − i + 1)(a + i − 1) / (i (b + trials − i)) p_{i−1}.
    SciPy: `betabinom(trials, a, b)`. R: `VGAM::dbetabinom.ab(size = trials, shape1 = a,
    shape2 = b)`.
    """
    return _beta_binomial(whole_number("trials", trials, minimum=1))


@by_trials
def _beta_binomial(trials: Any, stop: int | None) -> Family:
    def phi(i: Array, a: Array, b: Array) -> Array:
        return (trials - i + 1) * (a + (i - 1)) / (i * (b + (trials - i)))

    def guess(mean: Array, variance: Array) -> dict[str, Array]:
        p = mean / trials
        excess = variance / (mean * (1 - p)) - 1
        correlation = jnp.clip(excess / jnp.maximum(trials - 1, 1), 1e-4, 0.99)
        return {"a": p * (1 / correlation - 1), "b": (1 - p) * (1 / correlation - 1)}

    phi.__name__, phi.__doc__ = f"beta_binomial({stop})", beta_binomial.__doc__
    return family(
        params={"a": positive, "b": positive},
        stop=stop,
        logpmf=lambda k, a, b: log_beta_mixture(a, b, k, trials - k),
        guess=guess,
    )(phi)
