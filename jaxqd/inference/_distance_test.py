"""Luong & Doray's D² tests of fit, D² = n uᵀ Σ*⁻¹ u."""

import jax.numpy as jnp
from jax import Array

from jaxqd.data._counts import Counts
from jaxqd.estimation import _conditional, _status
from jaxqd.estimation._conditional import Sample
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._qde import QDE, restart_from
from jaxqd.estimation._result import Fit
from jaxqd.estimation._window import Window
from jaxqd.inference._test_result import MIN_EXPECTED, TestResult, chi_square_test
from jaxqd.model._distribution import Distribution


def composite_distance_test(well_filled: bool, fit: Fit, parameters: Parameters) -> TestResult:
    """With `well_filled`, only cells that expect at least 5 observations are used."""
    estimate = fit._estimate
    estimator = fit.estimator._for_distance_test
    window = fit.estimator._window(fit.family, fit.data, fit._width)
    sample = Sample(window, jnp.stack(estimate.values))
    if well_filled:
        sample = _well_filled(estimator, parameters, estimate.point, sample)
    df = _count_rows(estimator, parameters, sample.window) - len(parameters.free)

    # A test that cannot be made ends at once, so that it does not hold up a batch.
    possible = (df > 0) & (estimate.status != _status.NOT_FINITE)
    start = jnp.where(possible, restart_from(estimate.point, estimate.status), jnp.nan)
    solution, distance = estimator._minimise(parameters, sample, start, point_only=True)
    minimised = (solution.status != _status.NOT_FINITE) & (
        solution.status != _status.ITERATION_LIMIT
    )
    return _result(jnp.where(minimised, distance, jnp.nan), df, sample.window)


def simple_distance_test(
    well_filled: bool, estimator: QDE, width: int, distribution: Distribution, data: Counts
) -> TestResult:
    family = distribution.family
    parameters, point = Parameters(family, frozenset(family.params)), jnp.zeros(0)
    estimator = estimator._for_distance_test
    sample = Sample(estimator._window(family, data, width), jnp.stack(distribution._values))
    if well_filled:
        sample = _well_filled(estimator, parameters, point, sample)
    if estimator._is_conditional(family):
        distance = _conditional.pearson_distance(parameters, point, sample)
    else:
        general = estimator._distance(parameters)
        distance = general.value(point, general.stage(point, sample))
    return _result(distance, _count_rows(estimator, parameters, sample.window), sample.window)


def _well_filled(estimator: QDE, parameters: Parameters, point: Array, sample: Sample) -> Sample:
    window = sample.window
    shares = jnp.exp(_conditional.conditional_logpmf(parameters, point, sample))
    window = window.restricted(window.n * jnp.sum(window.kept) * shares >= MIN_EXPECTED)
    if not estimator._is_conditional(parameters.family):
        # Banded rows need consecutive cells.
        window = window.between(window.lower, window.upper)
    return sample._replace(window=window)


def _count_rows(estimator: QDE, parameters: Parameters, window: Window) -> Array:
    return jnp.sum(window.used) - estimator._skipped_cells(parameters.family)


def _result(distance: Array, df: Array, window: Window) -> TestResult:
    cells = jnp.where(window.used, window.cells, -1).astype(int)
    return chi_square_test("D²", window.n * distance, df, cells)
