"""Checks of a distribution with concrete parameters, and the words for what they find."""

import warnings
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqd._runtime import compiled
from jaxqd.model._law import Diagnosis, Fault, Law
from jaxqd.model._recurrence import Recurrence
from jaxqd.model._smooth_law import SmoothLaw

if TYPE_CHECKING:
    from jaxqd.model._distribution import Distribution
    from jaxqd.model._family import Family

_CHECKED_CELLS = 128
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
        "results that depend on later cells are NaN. Give the family a closed form with logpmf=."
    ),
    Fault.DIVERGES: "it cannot be normalised: the probabilities do not have a finite sum.",
    Fault.TOO_LONG: (
        "it cannot be normalised within {cell} cells: the tail is neither negligible by then nor "
        "a power law. If the sum is finite, give the family a closed form with logpmf=."
    ),
    Fault.NOT_UNIT_MASS: "its probabilities do not sum to 1. Check logpmf, constant and initial.",
    Fault.DISAGREES: "logpmf disagrees with the recursion at i = {cell}.",
}


@compiled(static=1)
def _diagnose(family: "Family", thetas: ArrayLike) -> Diagnosis:
    def diagnose(theta: Array) -> Diagnosis:
        own = family._law.diagnose(theta)
        if not _has_two_definitions(family):
            return own
        compared = compare_closed_form(family._recursion, family._law, theta, _CHECKED_CELLS, 1e-5)
        return jax.tree.map(partial(jnp.where, own.fault == Fault.NONE), compared, own)

    return jax.lax.map(diagnose, thetas)


def _has_two_definitions(family: "Family") -> bool:
    law = family._law
    return isinstance(law, SmoothLaw) and law.normalised and family.order is not None


def compare_closed_form(
    recurrence: Recurrence, law: Law, theta: Array, length: int, tolerance: float
) -> Diagnosis:
    """Whether the first probabilities of `law` obey the recursion, and can sum to 1.

    Rows are checked one by one, so an unstable recursion does no harm.
    """
    cells = np.arange(recurrence.start, min(recurrence.start + length, recurrence.stop + 1), 1.0)
    order = recurrence.order
    log_p = law.logpmf(theta, jnp.asarray(cells))
    p = jnp.exp(log_p)
    earlier = jnp.stack([jnp.pad(p, (lag, 0))[: p.size] for lag in range(1, order + 1)])
    terms = recurrence.coefficients(theta, jnp.asarray(cells)) * earlier
    constants = recurrence.constants(theta, jnp.asarray(cells))
    size = p + jnp.sum(jnp.abs(terms), axis=0) + jnp.abs(constants)
    wrong = jnp.abs(p - jnp.sum(terms, axis=0) - constants) > tolerance * size + 1e-250
    wrong &= cells >= recurrence.first_row
    if recurrence.initial is not None and p.size >= order:
        first, expected = p[:order], recurrence.initial(theta)
        apart = jnp.abs(first / jnp.sum(first) - expected / jnp.sum(expected)) > tolerance
        wrong = wrong.at[:order].set(apart & (jnp.min(first) > 1e-250))

    falling = jnp.max(log_p[-2:]) < jnp.max(log_p[-4:])
    ended = (cells[-1] == recurrence.stop) | (falling & (jnp.max(p[-2:]) < 1e-20 * jnp.max(p)))
    unbalanced = (jnp.sum(p) > 1 + tolerance) | (ended & (jnp.sum(p) < 1 - tolerance))
    fault = jnp.select([wrong.any(), unbalanced], [Fault.DISAGREES, Fault.NOT_UNIT_MASS], 0)
    return Diagnosis(fault, recurrence.start + jnp.argmax(wrong).astype(float))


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
    return fault, describe_fault(culprit, fault, cells[first])


def describe_fault(distribution: "Distribution", fault: Fault, cell: float) -> str:
    if fault == Fault.NONE:
        return ""
    return f"{distribution!r}: " + _MESSAGES[fault].format(cell=f"{cell:,.0f}")


def check_distribution(distribution: "Distribution") -> None:
    """Refuse what is not a distribution. Warn if it is one that cannot be computed."""
    fault, message = find_fault(distribution)
    if fault == Fault.UNSTABLE:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    elif fault != Fault.NONE:
        raise ValueError(message)


def check_closed_form(distribution: "Distribution") -> None:
    """Refuse a fit whose likelihood would come from a wrong `logpmf`."""
    if _has_two_definitions(distribution.family):
        fault, message = find_fault(distribution)
        if fault in (Fault.DISAGREES, Fault.NOT_UNIT_MASS):
            raise ValueError(message)


def warn_of_nan(distribution: "Distribution") -> None:
    message = find_fault(distribution)[1] or (
        f"{distribution!r}: some results are NaN. Either a parameter is invalid, or they lie where "
        "the recursion is numerically unstable or beyond the cells that it can reach."
    )
    warnings.warn(message, RuntimeWarning, stacklevel=4)
