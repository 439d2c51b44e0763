"""Tests between nested models."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial, singledispatch
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd._runtime import bucket, compiled, warn_if_float32
from jaxqd.data._counts import Counts, as_counts
from jaxqd.estimation import _conditional, _status
from jaxqd.estimation._conditional import Sample
from jaxqd.estimation._fit import check_support
from jaxqd.estimation._likelihood import log_likelihood
from jaxqd.estimation._mle import MAX_WINDOW, MLE
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._qde import restart_from
from jaxqd.estimation._result import Fit
from jaxqd.estimation._solver import solve
from jaxqd.estimation._window import Window
from jaxqd.estimation.regression._result import Regression
from jaxqd.families import negative_binomial, poisson
from jaxqd.inference._test_result import TestResult, chi_square_test
from jaxqd.model._distribution import Distribution
from jaxqd.model._logspace import log_sum

Fitted = Fit | Regression


def wald_test(fit: Fitted, null: Mapping[str, float] | Fitted) -> TestResult:
    """Test that some parameters have given values, from the estimates and their covariance.

    `null` gives the values by name, or is a smaller fit of the same family: one that has them
    `fixed`, or a regression that lacks some columns, whose coefficients are then 0.

    >>> import jaxqd as qd
    >>> fit = qd.fit(qd.families.poisson, qd.datasets.load("horse_kicks"), qd.MLE())
    >>> qd.wald_test(fit, {"lam": 0.5})
    Wald = 3.967, df = 1, p = 0.04639
    """
    fit._require_single("A Wald test")
    if not isinstance(null, Mapping):
        _check_same_data(fit, null)
        null = _restrictions(fit, null)
    domains = fit._free_domains
    values = {name: float(value) for name, value in null.items()}
    if not values or values.keys() - domains.keys():
        raise ValueError(f"The null must give values to some of: {', '.join(domains)}.")
    for name, value in values.items():
        if not domains[name].lo < value < domains[name].hi:
            raise ValueError(
                f"{name} = {value:g} is not strictly inside {domains[name]}, so a Wald test does "
                "not hold. For a value on the edge, use qd.likelihood_ratio_test."
            )
    positions = [list(fit.params).index(name) for name in values]
    cov = np.asarray(fit.cov)[np.ix_(positions, positions)]
    if not fit.converged:
        raise ValueError(f"A Wald test needs a converged fit. {fit.message}")
    gap = np.array([fit.params[name] - value for name, value in values.items()])
    return _chi_square("Wald", gap @ np.linalg.solve(cov, gap), len(values))


def likelihood_ratio_test(
    full: Fitted, null: Fitted, *, boundary: bool | None = None
) -> TestResult:
    """Test one maximum likelihood fit against a larger one of the same data, in either order.

    The families may differ. The larger is fitted to the smaller's pmf, which shows whether they
    are nested, and whether the smaller lies on an edge of it. On one edge the null law is an even
    mixture of chi-squares with df − 1 and df degrees of freedom. Giving `boundary` skips that
    check and chooses the law.

    >>> import jaxqd as qd
    >>> data = qd.datasets.load("federalist_may")
    >>> full = qd.fit(qd.families.negative_binomial, data, qd.MLE())
    >>> qd.likelihood_ratio_test(full, qd.fit(qd.families.geometric, data, qd.MLE()))
    Likelihood ratio = 0.3301, df = 1, p = 0.5656
    """
    for fit in (full, null):
        fit._require_single("A likelihood-ratio test")
        if not isinstance(fit.estimator, MLE):
            raise ValueError("A likelihood-ratio test needs fits made with qd.MLE().")
        if fit.status in ("not_finite", "iteration_limit"):
            raise ValueError(f"A likelihood-ratio test needs both maxima. {fit.message}")
    _check_same_data(full, null)
    null, full = sorted((full, null), key=lambda fit: len(fit._free_domains))
    df = len(full._free_domains) - len(null._free_domains)
    statistic = 2 * (float(full.loglik) - float(null.loglik))
    nested = df > 0 and statistic > -1e-6 * float(full._n)
    if nested and boundary is None:
        nested, boundary = locate(full, null)
    if not nested:
        raise ValueError(
            f"{null.family.name} is not nested in {full.family.name} as fitted, so the test does "
            "not apply. Compare their AIC with qd.compare."
        )
    return _ratio_test(bool(boundary), max(statistic, 0.0), df)


def overdispersion_test(data: Any) -> TestResult:
    """The likelihood-ratio test of the Poisson against the negative binomial.

    The Poisson is on the boundary, so under it the statistic is 0 half of the time and
    otherwise chi-square with one degree of freedom. A statistic of 0 has a p-value of 1.

    >>> import jaxqd as qd
    >>> qd.overdispersion_test(qd.datasets.load("federalist_may"))
    Likelihood ratio (null on a boundary) = 23.28, df = 1, p = 7.006e-07
    """
    warn_if_float32()
    data = as_counts(data)
    check_support(poisson, data)
    return _overdispersion(data)


@compiled()
def _overdispersion(data: Counts) -> TestResult:
    logliks = []
    for family in (poisson, negative_binomial):
        unknown = jnp.full(len(family.params), jnp.nan)
        estimate = MLE()._estimate(Parameters(family), data, unknown, MLE()._width(family, data))
        loglik = log_likelihood(family, jnp.stack(estimate.values), data)
        logliks.append(jnp.where(estimate.status == _status.ITERATION_LIMIT, jnp.nan, loglik))
    return _ratio_test(True, jnp.maximum(2 * (logliks[1] - logliks[0]), 0.0), 1)


@compiled(static=1)
def _chi_square(name: str, statistic: Any, df: Any) -> TestResult:
    return chi_square_test(name, statistic, df, jnp.zeros(0, int))


@compiled(static=1)
def _ratio_test(boundary: bool, statistic: Any, df: Any) -> TestResult:
    if not boundary:
        return _chi_square("Likelihood ratio", statistic, df)
    result = _chi_square("Likelihood ratio (null on a boundary)", statistic, df)
    fewer = jnp.where(df > 1, _chi_square("", statistic, df - 1).pvalue, 0.0)
    # A fit that stopped just short of the edge leaves a statistic of rounding size.
    return replace(result, pvalue=jnp.where(statistic < 1e-7, 1.0, (result.pvalue + fewer) / 2))


@singledispatch
def locate(full: Fitted, null: Fitted) -> tuple[bool, bool]:
    """Whether the larger model can reproduce the smaller fit, and whether only at one edge."""
    if isinstance(full, Regression) and isinstance(null, Regression):
        if not _columns_nested(full, null):
            return False, False
        parameters, start, target = (
            full._structure.parameters.unlinked,
            full._typical(),
            null._typical(),
        )
    else:
        assert isinstance(full, Fit)
        assert isinstance(null, Fit)
        parameters, start, target = full._parameters, full.distribution, null.distribution
    first = float(np.min(observations(null)[0]))
    width = bucket(min(np.max(observations(null)[0]) - first + 1, MAX_WINDOW))
    nested, on_edge = _reproduce(parameters, width, start, target, first, full._estimate.status)
    return bool(nested) and full.family.start <= null.family.start, bool(on_edge)


@compiled(static=2)
def _reproduce(
    parameters: Parameters,
    width: int,
    start: Distribution,
    target: Distribution,
    first: float,
    status: Array,
) -> tuple[Array, Array]:
    cells = first + jnp.arange(width, dtype=float)
    log_shares = target.logpmf(cells)
    log_shares -= log_sum(log_shares)
    window = Window(cells, jnp.exp(log_shares), jnp.ones(()), cells[0], cells[-1], cells >= 0)
    theta = jnp.stack(start._values)
    sample = Sample(window.restricted(log_shares > -30), theta)
    point = restart_from(parameters.point(theta), status)
    solution = solve(partial(_conditional.local_model, parameters), point, sample)
    distance = _conditional.pearson_distance(parameters, solution.point, sample)
    return distance < 1e-8, (solution.status != _status.CONVERGED) & (jnp.sum(solution.held) == 1)


def _columns_nested(full: Regression, null: Regression) -> bool:
    """Whether the null's first linear predictor, and any of the same name, is one of the full's.

    Rows are matched by position, so the data must be in the same order.
    """
    blocks = [fit._row_blocks() for fit in (full, null)]
    if full._structure.parameters.links[0] != null._structure.parameters.links[0]:
        return np.ptp(next(iter(blocks[1].values())), axis=0).max() == 0
    for index, (name, own) in enumerate(blocks[1].items()):
        other = blocks[0].get(
            name, next(iter(blocks[0].values())) if index == 0 else own[:, :1] ** 0
        )
        other = other / np.linalg.norm(other, axis=0)
        rest = own - other @ np.linalg.lstsq(other, own, rcond=None)[0]
        if np.any(np.linalg.norm(rest, axis=0) > 1e-6 * np.linalg.norm(own, axis=0)):
            return False
    return True


def _restrictions(full: Fitted, null: Fitted) -> dict[str, float]:
    """The values at which `full` becomes `null`."""
    given, own = (_fixed_values(fit) for fit in (null, full))
    dropped = full._free_domains.keys() - null._free_domains.keys()
    alike = null.family is full.family and own.items() <= given.items()
    if isinstance(full, Regression) and isinstance(null, Regression):
        given = {name: 0.0 for names in full._structure.columns for name in names or ()} | given
        alike = alike and _columns_nested(full, null)
    if not (
        alike and null._free_domains.keys() < full._free_domains.keys() and dropped <= given.keys()
    ):
        raise ValueError(
            "The null fit must be of the same family, with more parameters fixed or fewer columns. "
            "For other nested fits, use qd.likelihood_ratio_test."
        )
    return {name: given[name] for name in dropped}


def _fixed_values(fit: Fitted) -> dict[str, float]:
    if isinstance(fit, Fit):
        return {name: float(fit.params[name]) for name in fit._fixed}
    values = zip(fit.family.params, fit._structure.fixed_values, strict=True)
    return {name: value for name, value in values if name in fit._structure.parameters.fixed}


@singledispatch
def observations(fit: Fitted) -> tuple[Any, ...]:
    """The observed values, their frequencies, and where an open cell begins."""
    data = fit.data if isinstance(fit, Fit) else Counts.from_table(*fit._observations[1:])
    seen = data.frequencies > 0
    return data.values[seen], data.frequencies[seen], data._open_from


def _check_same_data(first: Fitted, second: Fitted) -> None:
    if type(first) is not type(second):
        raise ValueError(
            "Compare two fits of one kind: plain, bivariate or regressions. "
            "'count ~ 1' has no covariates."
        )
    pairs = list(zip(observations(first), observations(second), strict=True))
    if isinstance(first, Regression) and isinstance(second, Regression):
        pairs.append((first._row_exposures(), second._row_exposures()))
    if not all(np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-12, 0) for a, b in pairs):
        raise ValueError("The two fits are of different data.")
