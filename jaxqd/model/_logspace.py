"""Arithmetic on logarithms of probabilities.

A finite stand-in for log 0 keeps NaN out of differences and derivatives.
"""

import jax.numpy as jnp
from jax import Array, lax

LOG_ZERO = -1e30


def is_zero(log_value: Array) -> Array:
    return log_value < LOG_ZERO / 2


def floored(log_value: Array) -> Array:
    """Replace −inf by `LOG_ZERO`. NaN stays NaN."""
    return jnp.where(is_zero(log_value), LOG_ZERO, log_value)


def unfloored(log_value: Array) -> Array:
    return jnp.where(is_zero(log_value), -jnp.inf, log_value)


def safe_log(value: Array) -> Array:
    """`LOG_ZERO` at 0 and NaN below it."""
    return jnp.where(value == 0, LOG_ZERO, jnp.log(jnp.where(value == 0, 1.0, value)))


def log_sum(log_terms: Array) -> Array:
    peak = lax.stop_gradient(jnp.max(log_terms))
    return peak + jnp.log(jnp.sum(jnp.exp(log_terms - peak)))


def log_complement(log_p: Array) -> Array:
    """log(1 − p), accurate at both ends."""
    near_one = log_p > -0.7
    rest = jnp.where(log_p >= 0, 0.0, -jnp.expm1(jnp.where(near_one, log_p, -1.0)))
    return jnp.where(near_one, safe_log(rest), jnp.log1p(-jnp.exp(jnp.minimum(log_p, -0.5))))


def running_log_sum(log_terms: Array, reverse: bool = False) -> Array:
    def add(total: Array, term: Array) -> tuple[Array, Array]:
        total = jnp.logaddexp(total, term)
        return total, total

    return lax.scan(add, jnp.asarray(LOG_ZERO, float), log_terms, reverse=reverse)[1]
