"""The catalogue of families. Each is written with the public `family` decorator."""

from jaxqd.families._clustered import hermite, polya_aeppli
from jaxqd.families._inverse_gaussian import poisson_inverse_gaussian
from jaxqd.families._panjer import binomial, logarithmic, negative_binomial, poisson
from jaxqd.families._power_laws import zeta

__all__ = [
    "binomial",
    "hermite",
    "logarithmic",
    "negative_binomial",
    "poisson",
    "poisson_inverse_gaussian",
    "polya_aeppli",
    "zeta",
]
