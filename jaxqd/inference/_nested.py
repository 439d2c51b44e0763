"""Tests between nested models."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd._runtime import compiled, warn_if_float32
from jaxqd.data._counts import Counts, as_counts
from jaxqd.estimation import _conditional, _status
from jaxqd.estimation._conditional import Sample
from jaxqd.estimation._fit import check_support
from jaxqd.estimation._likelihood import log_likelihood
from jaxqd.estimation._mle import MLE
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._qde import restart_from
from jaxqd.estimation._result import Fit
from jaxqd.estimation._solver import solve
from jaxqd.families import negative_binomial, poisson
from jaxqd.inference._test_result import TestResult, chi_square_test


def wald_test(fit: Fit, null: Mapping[str, float] | Fit) -> TestResult:
    """Test that some parameters have given values, from the estimates and their covariance.

    `null` gives the values by name, or is a fit of the same family that has them `fixed`.

    >>> import jaxqd as qd
    >>> fit = qd.fit(qd.families.poisson, qd.datasets.load("horse_kicks"), qd.MLE())
    >>> qd.wald_test(fit, {"lam": 0.5})
    Wald = 3.967, df = 1, p = 0.04639
    """
    fit._require_single("A Wald test")
    if isinstance(null, Fit):
        _check_same_data(fit, null)
        if null.family is not fit.family or not _fixes_more(null, fit):
            raise ValueError(
                "The null fit must be of the same family, with more parameters fixed. For "
                "different families, use qd.likelihood_ratio_test."
            )
        null = {name: float(null.params[name]) for name in null._fixed - fit._fixed}
    values = fit.family._checked(null)
    if not values or fit._fixed & values.keys():
        raise ValueError("The null must give values to one or more parameters that are not fixed.")
    for name, value in values.items():
        if value in (fit.family.params[name].lo, fit.family.params[name].hi):
            raise ValueError(
                f"{name} = {value:g} is on the edge of its domain, where a Wald test does not "
                "hold. Use qd.likelihood_ratio_test."
            )
    positions = [list(fit.params).index(name) for name in values]
    cov = np.asarray(fit.cov)[np.ix_(positions, positions)]
    if not fit.converged:
        raise ValueError(f"A Wald test needs a converged fit. {fit.message}")
    gap = np.array([fit.params[name] - value for name, value in values.items()])
    return _chi_square("Wald", gap @ np.linalg.solve(cov, gap), len(values))


def likelihood_ratio_test(full: Fit, null: Fit, *, boundary: bool | None = None) -> TestResult:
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
    null, full = sorted((full, null), key=lambda fit: len(fit._parameters.free))
    df = len(full._parameters.free) - len(null._parameters.free)
    statistic = 2 * (float(full.loglik) - float(null.loglik))
    nested = df > 0 and statistic > -1e-6 * float(full.data.n)
    if nested and boundary is None:
        nested, boundary = map(bool, _locate(full, null))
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


@compiled()
def _locate(full: Fit, null: Fit) -> tuple[Array, Array]:
    """Whether the larger model can reproduce the smaller fit, and whether only at one edge."""
    window = MLE()._window(null.family, null.data, null._width)
    window = window.between(window.lower, jnp.minimum(window.cells[-1], null.family._stop))
    log_shares = _conditional.conditional_logpmf(
        null._parameters, null._estimate.point, Sample(window, jnp.stack(null._estimate.values))
    )
    window = window._replace(shares=jnp.exp(log_shares))
    sample = Sample(window.restricted(log_shares > -30), jnp.stack(full._estimate.values))
    start = restart_from(full._estimate.point, full._estimate.status)
    solution = solve(partial(_conditional.local_model, full._parameters), start, sample)
    distance = _conditional.pearson_distance(full._parameters, solution.point, sample)
    same_support = full.family.start <= null.family.start
    on_edge = (solution.status != _status.CONVERGED) & (sum(solution.held) == 1)
    return (distance < 1e-8) & same_support, on_edge


def _fixes_more(null: Fit, full: Fit) -> bool:
    agree = all(null.params[name] == full.params[name] for name in full._fixed)
    return null._fixed > full._fixed and agree


def _check_same_data(first: Fit, second: Fit) -> None:
    def observed(data: Counts) -> tuple[Any, ...]:
        seen = data.frequencies > 0
        return data.values[seen], data.frequencies[seen], data._open_from

    if not all(jax.tree.map(np.array_equal, observed(first.data), observed(second.data))):
        raise ValueError("The two fits are of different data.")
