"""The likelihood of a table."""

import jax.numpy as jnp
from jax import Array

from jaxqd.data._counts import Counts
from jaxqd.model._distribution import log_tails, logpmf
from jaxqd.model._family import Family
from jaxqd.model._logspace import floored, log_complement, log_sum, unfloored


def log_likelihood(family: Family, theta: Array, data: Counts) -> Array:
    return jnp.sum(data._frequencies * log_terms(family, theta, data))


def log_terms(family: Family, theta: Array, data: Counts) -> Array:
    """An open last cell counts with the probability of its value or more."""
    terms = logpmf(family, theta, data._values)
    if data.open_last:
        is_open = data._values >= data._open_from
        if data._dense:
            # A simulated table holds all the mass below its open cell, so no tail sum is needed.
            above = log_complement(log_sum(floored(terms[:-1])))
        else:
            above = log_tails(family, theta, jnp.reshape(data._open_from - 1, 1))[0, 1]
        terms = jnp.where(is_open, unfloored(above), terms)
    # An empty cell keeps its term if it has one, for the derivative in its frequency.
    return jnp.where((data._frequencies != 0) | jnp.isfinite(terms), terms, 0.0)
