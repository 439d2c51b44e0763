"""Checks of a model and of its data, before any work is done."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxqd._runtime import is_traced, namespace
from jaxqd.data._classes import class_label
from jaxqd.data._counts import Counts
from jaxqd.estimation._estimators import Estimator
from jaxqd.estimation._structure import Structure
from jaxqd.model._family import Family, check_is_family


def specify(
    family: Family,
    estimator: Estimator,
    init: Mapping[str, ArrayLike] | None,
    fixed: Mapping[str, ArrayLike] | None,
) -> tuple[Structure, Any]:
    """Check a model, and return it with a vector of the fixed and starting values, or NaN."""
    check_is_family(family)
    if not isinstance(estimator, Estimator):
        raise TypeError(f"estimator must be qd.QDE(...) or qd.MLE(), not {estimator!r}.")
    estimator._check_family(family)
    return plain_model(family, init, fixed)


def plain_model(
    family: Family, init: Mapping[str, ArrayLike] | None, fixed: Mapping[str, ArrayLike] | None
) -> tuple[Structure, Any]:
    starts, constants = family._checked(init or {}), family._checked(fixed or {})
    if len(constants) == len(family.params):
        raise ValueError("Every parameter is fixed. To test one distribution, use qd.gof.")
    values = starts | constants
    for name, value in values.items():
        domain = family.params[name]
        if value.ndim:
            raise ValueError(f"{name} must be one number, but has shape {value.shape}.")
        if name not in constants and not is_traced(value) and value in (domain.lo, domain.hi):
            raise ValueError(f"The starting value of {name} must be strictly inside {domain}.")
    vector = [values.get(name, np.nan) for name in family.params]
    return Structure.plain(family, constants), namespace(values).array(vector)


def check_support(family: Family, data: Counts) -> None:
    if data._frequencies.ndim != 1:
        raise ValueError("The data are a stack of tables. Use jax.vmap to take them one by one.")
    if is_traced(data):
        return
    values, lasts = np.asarray(data._values), np.asarray(data._tops)
    is_outside = (np.asarray(data._frequencies) > 0) & (
        (lasts < family.start) | (values > family._stop)
    )
    for row in np.flatnonzero(is_outside)[:1]:
        end = "and above" if family.stop is None else f"to {family.stop}"
        raise ValueError(
            f"The value {class_label(values[row], lasts[row])} is outside the support of "
            f"{family.name}, which is {family.start} {end}."
        )
