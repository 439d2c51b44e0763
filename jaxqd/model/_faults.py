"""Checks of a distribution with concrete parameters, and the words for what they find."""

import warnings
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxqd._runtime import compiled
from jaxqd.model._law import Diagnosis, Fault
from jaxqd.model._sweep import MAX_CELLS

if TYPE_CHECKING:
    from jaxqd.model._distribution import Distribution
    from jaxqd.model._family import Family

_MESSAGES = {
    Fault.NEGATIVE: (
        "φ gives a negative probability at i = {cell}. Check its signs and the parameters' "
        "domains, or end the range before that cell with stop=."
    ),
    Fault.NOT_FINITE: (
        "the probability at i = {cell} is not finite. Check φ there, and whether the range "
        "should begin later (start=) or end earlier (stop=)."
    ),
    Fault.UNSTABLE: (
        "the recursion is numerically unstable: rounding error takes over at i = {cell}, and "
        "results that need cells from there on are NaN. Give the family a closed form with logpmf=."
    ),
    Fault.DIVERGES: "it cannot be normalised: the probabilities do not have a finite sum.",
    Fault.TOO_LONG: (
        "it cannot be normalised within {cell} cells: the tail is neither negligible by then nor "
        "a power law. If the sum is finite, give the family a closed form with logpmf=."
    ),
    Fault.NOT_UNIT_MASS: "its probabilities do not sum to 1.",
}


@compiled(static=1)
def _diagnose(family: "Family", thetas: ArrayLike) -> Diagnosis:
    return jax.lax.map(family._law.diagnose, thetas)


def find_fault(distribution: "Distribution") -> tuple[Fault, str]:
    """The first fault among the distribution's parameter sets, and a sentence about it."""
    thetas = np.stack(np.broadcast_arrays(*distribution._values), axis=-1)
    thetas = thetas.reshape(-1, thetas.shape[-1])
    faults, cells = jax.device_get(_diagnose(distribution.family, thetas))
    if not faults.any():
        return Fault.NONE, ""
    first = np.flatnonzero(faults)[0]
    fault = Fault(faults[first])
    culprit = type(distribution)(distribution.family, tuple(thetas[first]))
    return fault, f"{culprit!r}: " + _MESSAGES[fault].format(cell=f"{cells[first]:,.0f}")


def check_distribution(distribution: "Distribution") -> None:
    """Refuse what is not a distribution. Warn if it is one that cannot be computed."""
    fault, message = find_fault(distribution)
    if fault == Fault.UNSTABLE:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    elif fault != Fault.NONE:
        raise ValueError(message)


def warn_of_nan(distribution: "Distribution") -> None:
    message = find_fault(distribution)[1] or (
        f"{distribution!r}: some results are NaN. Either a parameter is invalid, or they lie where "
        f"the recursion is numerically unstable or beyond its reach of {MAX_CELLS:,} cells."
    )
    warnings.warn(message, RuntimeWarning, stacklevel=4)
