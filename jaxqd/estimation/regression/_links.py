"""Link functions, from a linear predictor to a parameter."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit, ndtr, ndtri

from jaxqd.estimation._parameters import Parameters
from jaxqd.model._domains import Domain

# Each link with its inverse.
LINKS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "identity": (lambda x: x, lambda x: x),
    "log": (jnp.log, jnp.exp),
    "sqrt": (jnp.sqrt, lambda x: jnp.where(x > 0, x**2, jnp.nan)),
    "inverse": (jnp.reciprocal, jnp.reciprocal),
    "logit": (logit, jax.nn.sigmoid),
    "probit": (ndtri, ndtr),
    "cloglog": (lambda p: jnp.log(-jnp.log1p(-p)), lambda x: -jnp.expm1(-jnp.exp(x))),
}
# The domain's own map, which is the log for `positive` and the logit for `unit`.
DOMAIN_LINK = "domain"


def default_link(domain: Domain) -> str:
    names = {(-math.inf, math.inf): "identity", (0, math.inf): "log", (0, 1): "logit"}
    return names.get((domain.lo, domain.hi), DOMAIN_LINK)


@dataclass(frozen=True)
class Linked(Parameters):
    """Parameters whose point is one linear predictor for each free parameter.

    A free parameter's entry in `given` multiplies it, which is how exposure enters.
    """

    links: tuple[str, ...] = ()

    @property
    def unlinked(self) -> Parameters:
        return Parameters(self.family, self.fixed)

    def theta(self, point: Array, given: Array) -> Array:
        """NaN outside a domain, so that the solver steps back."""
        values = list(given)
        for eta, link, (j, domain) in zip(point, self.links, self.free.items(), strict=True):
            value = given[j] * (domain.constrain if link == DOMAIN_LINK else LINKS[link][1])(eta)
            values[j] = value * jnp.where(domain.contains(value), 1.0, jnp.nan)
        return jnp.stack(values)

    def point(self, theta: Array) -> Array:
        return jnp.stack(
            [
                (domain.unconstrain if link == DOMAIN_LINK else LINKS[link][0])(theta[j])
                for link, (j, domain) in zip(self.links, self.free.items(), strict=True)
            ]
        )
