"""Luong & Doray's D² tests of fit, D² = n uᵀ Σ*⁻¹ u."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd._runtime import check_choice, compiled, is_traced, warn_if_float32
from jaxqd.data._counts import Counts, as_counts
from jaxqd.estimation import _conditional, _status
from jaxqd.estimation._conditional import Sample
from jaxqd.estimation._fit import DEFAULT_ESTIMATOR, check_support
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._qde import QDE, restart_from
from jaxqd.estimation._result import Fit, over_batch
from jaxqd.estimation._window import Window
from jaxqd.inference._test_result import TOO_FEW_CELLS, TestResult, chi_square_test
from jaxqd.model._distribution import Distribution, check_single

MIN_EXPECTED = 5.0
CELL_RULES = ("expected", "fit")


def gof(
    distribution: Distribution,
    data: Any,
    cells: Literal["expected", "fit"] = "expected",
    *,
    estimator: QDE = DEFAULT_ESTIMATOR,
) -> TestResult:
    """The D² test that `data` come from `distribution`, with no parameter estimated.

    `estimator` gives the form, the rows and the range, by default the observed one, so that
    truncation is no evidence against the distribution. `cells="expected"` keeps those cells
    with an expected count of at least 5, and `"fit"` keeps them all.

    >>> import jaxqd as qd
    >>> qd.gof(qd.families.poisson(lam=0.7), qd.datasets.load("horse_kicks"))
    D² = 2.722, df = 3, p = 0.4364, on 4 cells from 0 to 3
    """
    warn_if_float32()
    check_single(distribution)
    check_choice("cells", cells, CELL_RULES)
    family, data = distribution.family, as_counts(data)
    check_support(family, data)
    estimator._check_family(family)
    width = estimator._width(family, data)
    result = _simple_test(estimator, cells, width, distribution, data)
    _warn_if_too_few_cells(result, "too few cells have an expected count of at least 5", 3)
    return result


def composite_test(fit: Fit, cells: str) -> TestResult:
    result = distance_test(fit, cells)
    _warn_if_too_few_cells(result, TOO_FEW_CELLS, 4)
    return result


def distance_test(fit: Fit, cells: str) -> TestResult:
    check_choice("cells", cells, CELL_RULES)
    return _batched_test(cells, fit)


def _warn_if_too_few_cells(result: TestResult, reason: str, stacklevel: int) -> None:
    if not is_traced(result) and np.ndim(result.df) == 0 and int(result.df) < 1:
        warnings.warn(f"There is no test of fit: {reason}.", RuntimeWarning, stacklevel=stacklevel)


@compiled(static=1)
def _batched_test(cells: str, fit: Fit) -> TestResult:
    return over_batch(partial(minimised_test, cells), fit)


def minimised_test(cells: str, fit: Fit) -> TestResult:
    """The traced composite test of one fit."""
    parameters, estimate = fit._parameters, fit._estimate
    estimator = _with_efficient_weights(fit.estimator)
    window = estimator._window(fit.family, fit.data, fit._width)
    sample = Sample(window, jnp.stack(estimate.values))
    if cells == "expected":
        sample = _well_filled(estimator, parameters, estimate.point, sample)
    df = _count_rows(estimator, parameters, sample.window) - len(parameters.free)

    # A test that cannot be made ends at once, so that it does not hold up a batch.
    possible = (df > 0) & (estimate.status != _status.NOT_FINITE)
    start = jnp.where(possible, restart_from(estimate.point, estimate.status), jnp.nan)
    solution, distance = estimator._minimise(parameters, sample, start)
    minimised = (solution.status != _status.NOT_FINITE) & (
        solution.status != _status.ITERATION_LIMIT
    )
    return _result(jnp.where(minimised, distance, jnp.nan), df, sample.window)


@compiled(static=3)
def _simple_test(
    estimator: QDE, cells: str, width: int, distribution: Distribution, data: Counts
) -> TestResult:
    family = distribution.family
    parameters, point = Parameters(family, frozenset(family.params)), jnp.zeros(0)
    estimator = _with_efficient_weights(estimator)
    sample = Sample(estimator._window(family, data, width), jnp.stack(distribution._values))
    if cells == "expected":
        sample = _well_filled(estimator, parameters, point, sample)
    if estimator._is_conditional(family):
        distance = _conditional.pearson_distance(parameters, point, sample)
    else:
        general = estimator._distance(parameters)
        distance = general.value(point, general.stage(point, sample))
    return _result(distance, _count_rows(estimator, parameters, sample.window), sample.window)


def _with_efficient_weights(estimator: QDE) -> QDE:
    """Only weights that estimate Σ*⁻¹ give a chi-square statistic. The range stays the same."""
    if estimator.weights in ("iterated", "continuous", "empirical"):
        return estimator
    return replace(estimator, weights="iterated")


def _well_filled(estimator: QDE, parameters: Parameters, point: Array, sample: Sample) -> Sample:
    window = sample.window
    shares = jnp.exp(_conditional.conditional_logpmf(parameters, point, sample))
    window = window.restricted(window.n * jnp.sum(window.kept) * shares >= MIN_EXPECTED)
    if not estimator._is_conditional(parameters.family):
        # Banded rows need consecutive cells.
        window = window.between(window.lower, window.upper)
    return sample._replace(window=window)


def _count_rows(estimator: QDE, parameters: Parameters, window: Window) -> Array:
    return jnp.sum(window.used) - estimator._distance(parameters).rows.skipped_cells


def _result(distance: Array, df: Array, window: Window) -> TestResult:
    cells = jnp.where(window.used, window.cells, -1).astype(int)
    return chi_square_test("D²", window.n * distance, df, cells)
