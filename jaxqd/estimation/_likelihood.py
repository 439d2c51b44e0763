"""The likelihood of a table."""

import jax.numpy as jnp
from jax import Array

from jaxqd.data._counts import Counts
from jaxqd.model._distribution import log_tails, logpmf
from jaxqd.model._family import Family


def log_likelihood(family: Family, theta: Array, data: Counts) -> Array:
    """An open last cell counts with the probability of its value or more."""
    frequencies = data._frequencies
    seen = frequencies != 0
    terms = logpmf(family, theta, jnp.where(seen, data._values, family.start))
    if data.open_last:
        above = log_tails(family, theta, jnp.reshape(data._open_from - 1, 1))[0, 1]
        terms = jnp.where(data._values >= data._open_from, above, terms)
    return jnp.sum(frequencies * jnp.where(seen, terms, 0.0))
