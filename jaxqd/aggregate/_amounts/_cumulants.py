"""Conversions between moments and cumulants, by μ_{j+1} = Σ_i C(j, i) κ_{i+1} μ_{j−i}."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqd.aggregate._numerics._checks import as_array


def moments_from_cumulants(cumulants: Any) -> Array:
    """The raw moments of orders 1 to r, from the cumulants of orders 1 to r.

    With the first cumulant set to 0, they are the central moments.

    >>> print(moments_from_cumulants([2.0, 2.0, 2.0]))
    [ 2.  6. 22.]
    """
    cumulants, moments = as_array("cumulants", cumulants, 1), [1.0]
    for cumulant in cumulants:
        moments.append(cumulant + _lower_terms(cumulants, moments))
    return jnp.asarray(moments[1:])


def cumulants_from_moments(moments: Any) -> Array:
    """The cumulants of orders 1 to r, from the raw moments of orders 1 to r.

    >>> print(cumulants_from_moments([2.0, 6.0, 22.0]))
    [2. 2. 2.]
    """
    moments = [1.0, *as_array("moments", moments, 1)]
    cumulants: list[Any] = []
    for order in range(1, len(moments)):
        cumulants.append(moments[order] - _lower_terms(cumulants, moments[:order]))
    return jnp.asarray(cumulants)


def _lower_terms(cumulants: Any, moments: list[Any]) -> Any:
    """What the next moment has besides its own cumulant."""
    j = len(moments) - 1
    return sum(float(math.comb(j, i)) * cumulants[i] * moments[j - i] for i in range(j))
