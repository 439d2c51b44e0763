"""Tests of fit for a regression: sums over its classes."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

from jaxqd._runtime import compiled
from jaxqd.data._counts import Counts
from jaxqd.estimation import _status
from jaxqd.estimation._estimated import over_batch
from jaxqd.estimation._qde import QDE
from jaxqd.estimation.regression._result import Bare, Regression
from jaxqd.estimation.regression._tables import beside, class_frame
from jaxqd.inference._gof import Cells, FitTest, explained, simple_test
from jaxqd.inference._pooled import NAMES
from jaxqd.inference._test_result import MIN_EXPECTED, TestResult, chi_square_test

if TYPE_CHECKING:
    import pandas as pd


def overall_test(result: Regression, cells: Cells, method: str) -> TestResult:
    test = _checked(result, cells, method)
    if method == "distance":
        outcome = _batched_test(test.cells == "expected", result._bare())
    else:
        result._require_single(f"The {method} test of a regression")
        statistics, dfs = _pooled_by_class(result, test)
        df = dfs.sum() - len(result.params)
        outcome = chi_square_test(
            NAMES[method], jnp.sum(statistics), jnp.asarray(df), jnp.zeros(0, int)
        )
    reason = "too few cells of the classes expect 5 observations. Try bins=, or see frequencies()"
    return explained(outcome, reason, 4)


def class_table(result: Regression, cells: Cells, method: str) -> "pd.DataFrame":
    test, count = _checked(result, cells, method), result.design._labels.count
    if method == "distance":
        parts = _compiled_distances(test.cells == "expected", result._bare())[:2]
        statistics, dfs = (np.asarray(part)[:count] for part in parts)
    else:
        statistics, dfs = _pooled_by_class(result, test)
    statistics = np.where(dfs > 0, statistics, np.nan)
    columns = {
        "n": np.asarray(result.design._sizes)[:count],
        "rows": result._rows(),
        "statistic": statistics,
        "df": dfs,
        "pvalue": stats.chi2.sf(statistics, dfs),
    }
    return beside(class_frame(result), columns)


def distance_test(well_filled: bool, fit: Bare) -> TestResult:
    statistics, rows, estimated = _class_distances(well_filled, fit)
    return chi_square_test("D²", jnp.sum(statistics), jnp.sum(rows) - estimated, jnp.zeros(0, int))


def _class_distances(well_filled: bool, fit: Bare) -> tuple[Array, Array, Array]:
    """Each class's D² and rows, and the number of coefficients that those rows determine."""
    distances, problem = fit.distances()
    estimate = fit._estimate
    if well_filled:
        used = distances.expected(estimate.point, problem) >= MIN_EXPECTED
        if not distances.estimator._is_conditional(fit.structure.family):
            # Banded rows need consecutive cells.
            used = (jnp.cumsum(used, axis=1) > 0) & (jnp.cumsum(used[:, ::-1], axis=1) > 0)[:, ::-1]
        problem = problem._replace(classes=problem.classes._replace(used=used))
    rows = distances.rows(problem.classes)
    possible = (jnp.sum(rows) > 0) & (estimate.status != _status.NOT_FINITE)
    solution, problem = distances.minimise(jnp.where(possible, estimate.point, jnp.nan), problem)
    failed = (solution.status == _status.NOT_FINITE) | (solution.status == _status.ITERATION_LIMIT)
    # A coefficient whose classes all dropped out costs no degree of freedom. One on an edge does.
    idle = jnp.where(solution.status == _status.NOT_IDENTIFIED, jnp.sum(solution.held), 0)
    idle = jnp.where(estimate.status == _status.CONVERGED, idle, 0)
    statistics = jnp.where(failed, jnp.nan, distances.statistics(solution.point, problem))
    return statistics, rows, estimate.point.size - idle


_compiled_distances = compiled(static=1)(_class_distances)


@compiled(static=1)
def _batched_test(well_filled: bool, fit: Bare) -> TestResult:
    return over_batch(partial(distance_test, well_filled), fit)


def _checked(result: Regression, cells: Cells, method: str) -> FitTest:
    return FitTest.checked(
        method, cells, result.family, Counts.from_table([result.family.start], [1])
    )


def _pooled_by_class(result: Regression, test: FitTest) -> tuple[np.ndarray, np.ndarray]:
    design, count = result.design, result.design._labels.count
    classes, values, frequencies = jax.device_get(result._observations)
    order = np.argsort(classes, kind="stable")
    bounds = np.searchsorted(classes[order], np.arange(count + 1))
    statistics, dfs = np.zeros(count), np.zeros(count, int)
    # Automatic pooling leaves a smaller class in one piece.
    smallest = 2 * MIN_EXPECTED if test.cells == "expected" else 1e-300
    for index in np.flatnonzero(np.asarray(design._sizes)[:count] >= smallest).tolist():
        rows = order[bounds[index] : bounds[index + 1]]
        data = Counts.from_table(values[rows], frequencies[rows])
        outcome: Any = simple_test(test, QDE(), 0, design._of_class(index), data)
        if outcome.df > 0:
            statistics[index], dfs[index] = outcome.statistic, outcome.df
    return statistics, dfs
