"""`fit`: the checks around one traced estimation."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqd._runtime import compiled, is_traced, namespace, warn_if_float32
from jaxqd.data._counts import Counts, as_counts
from jaxqd.estimation._estimate import Estimate
from jaxqd.estimation._mle import Estimator
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._qde import QDE
from jaxqd.estimation._result import Fit
from jaxqd.model._distribution import Distribution
from jaxqd.model._family import Family, check_is_family
from jaxqd.model._faults import check_closed_form, find_fault
from jaxqd.model._law import Fault

DEFAULT_ESTIMATOR = QDE()


def fit(
    family: Family,
    data: Any,
    estimator: Estimator = DEFAULT_ESTIMATOR,
    init: Mapping[str, ArrayLike] | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
) -> Fit:
    """Estimate a family's parameters from count data.

    It works under `jit` and `vmap`, and the estimates are differentiable with respect to the
    frequencies. There, failure is only a `status`. Elsewhere bad input raises `ValueError`,
    and a fit that did not converge warns.

    Args:
        data: A list, array or Series of observations, or a table: a `Counts`, a dict or
            `Counter` from value to frequency, or the result of `value_counts()`.
        init: Starting values for some or all parameters. None are needed.
        fixed: Values for parameters that are not to be estimated.

    >>> import jaxqd as qd
    >>> result = qd.fit(qd.families.poisson, qd.datasets.load("horse_kicks"))
    >>> print(f"{result.params['lam']:.3f} ± {result.stderr['lam']:.3f}", result.status)
    0.612 ± 0.056 converged
    """
    warn_if_float32()
    parameters, given = specify(family, estimator, init, fixed)
    data = as_counts(data)
    check_support(family, data)
    width = estimator._width(family, data)
    estimate = _estimate(estimator, parameters, width, data, given)
    result = Fit(family, estimator, parameters.fixed, width, data, estimate)
    if not is_traced(estimate):
        estimator._check_range(
            parameters, data, *map(int, np.nan_to_num(jax.device_get(result.range)))
        )
        _report(result, np.asarray(given))
    return result


@compiled(static=3)
def _estimate(
    estimator: Estimator, parameters: Parameters, width: int, data: Counts, given: Array
) -> Estimate:
    return estimator._estimate(parameters, data, given, width)


def specify(
    family: Family,
    estimator: Estimator,
    init: Mapping[str, ArrayLike] | None,
    fixed: Mapping[str, ArrayLike] | None,
) -> tuple[Parameters, Any]:
    """Check a model, and return its parameters with the vector of given values."""
    check_is_family(family)
    if not isinstance(estimator, Estimator):
        raise TypeError(f"estimator must be qd.QDE(...) or qd.MLE(), not {estimator!r}.")
    estimator._check_family(family)
    return given_values(family, init, fixed)


def given_values(
    family: Family, init: Mapping[str, ArrayLike] | None, fixed: Mapping[str, ArrayLike] | None
) -> tuple[Parameters, Any]:
    starts, constants = family._checked(init or {}), family._checked(fixed or {})
    if len(constants) == len(family.params):
        raise ValueError("Every parameter is fixed. To test one distribution, use qd.gof.")
    given = starts | constants
    for name, value in given.items():
        domain = family.params[name]
        if value.ndim:
            raise ValueError(f"{name} must be one number, but has shape {value.shape}.")
        if name not in constants and not is_traced(value) and value in (domain.lo, domain.hi):
            raise ValueError(f"The starting value of {name} must be strictly inside {domain}.")
    vector = [given.get(name, np.nan) for name in family.params]
    return Parameters(family, frozenset(constants)), namespace(given).array(vector)


def check_support(family: Family, data: Counts) -> None:
    if data._frequencies.ndim != 1:
        raise ValueError("The data are a stack of tables. Use jax.vmap to take them one by one.")
    if is_traced(data):
        return
    values = np.asarray(data._values)[np.asarray(data._frequencies) > 0]
    outside = values[
        ((values < family.start) & (values < data._open_from)) | (values > family._stop)
    ]
    if outside.size:
        end = "and above" if family.stop is None else f"to {family.stop}"
        raise ValueError(
            f"The value {outside[0]:.0f} is outside the support of {family.name}, which is "
            f"{family.start} {end}."
        )


def _report(result: Fit, given: np.ndarray) -> None:
    if result.status == "not_finite":
        # The likeliest cause is a φ that is no distribution anywhere the search looked.
        trial = _first_trial(result._parameters, result._estimate.point, given)
        fault, message = find_fault(Distribution(result.family, tuple(np.asarray(trial))))
        if fault != Fault.NONE:
            raise ValueError(f"No starting point gives valid probabilities. For example, {message}")
    else:
        check_closed_form(result.distribution)
    if result.status != "converged":
        warnings.warn(result.message, RuntimeWarning, stacklevel=3)


@compiled(static=1)
def _first_trial(parameters: Parameters, point: Array, given: Any) -> Array:
    return parameters.theta(point, given)
