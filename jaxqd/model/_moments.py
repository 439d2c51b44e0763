"""Means and variances of groups of cells, merged without cancellation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqd.model._logspace import LOG_ZERO, log_sum
from jaxqd.model._power_tail import PowerTail


class Moments(NamedTuple):
    log_mass: Array
    mean: Array
    variance: Array

    def merge(self, other: "Moments") -> "Moments":
        log_mass = jnp.logaddexp(self.log_mass, other.log_mass)
        own, others = jnp.exp(self.log_mass - log_mass), jnp.exp(other.log_mass - log_mass)
        own, others = own / (own + others), others / (own + others)
        between = own * others * (other.mean - self.mean) ** 2
        return Moments(
            log_mass,
            own * self.mean + others * other.mean,
            own * self.variance + others * other.variance + between,
        )

    def add_cells(self, cells: Array, log_weights: Array) -> "Moments":
        log_mass = log_sum(log_weights)
        shares = jnp.exp(log_weights - log_mass)
        shares /= jnp.sum(shares)
        mean = shares @ cells
        return self.merge(Moments(log_mass, mean, shares @ (cells - mean) ** 2))

    def with_tail(self, tail: PowerTail, last: Array) -> tuple[Array, Array]:
        """The mean and variance once the cells above `last` are added; inf if there is none."""
        log_mass, first, second = (tail.log_mass_above(last, power) for power in range(3))
        mean = jnp.exp(first - log_mass)
        whole = self.merge(Moments(log_mass, mean, jnp.exp(second - log_mass) - mean**2))
        return (
            jnp.where(tail.diverges(1), jnp.inf, whole.mean),
            jnp.where(tail.diverges(2), jnp.inf, whole.variance),
        )


def no_moments() -> Moments:
    return Moments(jnp.asarray(LOG_ZERO, float), jnp.zeros(()), jnp.zeros(()))
