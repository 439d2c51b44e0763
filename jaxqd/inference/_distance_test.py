"""Luong & Doray's D² tests of fit, D² = n uᵀ Σ*⁻¹ u, summed over classes (their section 4)."""

from typing import Any, NamedTuple

import numpy as np

from jaxqd._runtime import direct, namespace
from jaxqd.estimation import _status
from jaxqd.estimation._estimate import Estimate, minimise, restart_from
from jaxqd.estimation._estimators import Estimator
from jaxqd.estimation._objectives import Conditional, Quadratic, distance_problem, on_ranges
from jaxqd.estimation._problem import each_class, framed
from jaxqd.estimation._sample import Ranges, Sample, lay_out
from jaxqd.estimation._structure import Structure
from jaxqd.inference._test_result import MIN_EXPECTED


class ClassDistances(NamedTuple):
    """Each class's D² and rows, the test's degrees of freedom, and a plain fit's cells."""

    statistics: Any
    rows: Any
    df: Any
    cells: Any


@direct(static=4)
def class_distances(
    well_filled: bool,
    structure: Structure,
    estimator: Estimator,
    width: int,
    sample: Sample,
    found: Estimate | None,
) -> ClassDistances:
    """With `well_filled`, only cells that expect at least 5 observations are used.

    The distance is minimised again from the estimate, if one was `found`.
    """
    family, efficient, xp = structure.family, estimator._for_distance_test, namespace(sample)
    point, frame = (xp.zeros(0), None) if found is None else framed(structure, *found[5:7])
    window = lay_out(family, estimator, width, sample)
    objective, problem = distance_problem(structure, efficient, window, sample, frame)
    ranges = window.ranges
    if well_filled:
        shares = each_class(Conditional.model_shares, Conditional(structure), point, problem)
        used = ranges.n[:, None] * shares.T >= MIN_EXPECTED
        if isinstance(objective, Quadratic):
            # Banded rows need consecutive cells.
            used = (used.cumsum(axis=1) > 0) & (used[:, ::-1].cumsum(axis=1) > 0)[:, ::-1]
        ranges = Ranges.of(ranges.shares, used, ranges.n)
    problem, rows = on_ranges(problem, ranges), ranges.rows(efficient._skipped_cells(family))
    df, failed = rows.sum() - point.size, False
    if found is None:
        problem = problem._replace(extra=point)
    else:
        # A test that cannot be made ends at once, so that it does not hold up a batch.
        possible = (df if structure.is_plain else rows.sum()) > 0
        possible &= found.status != _status.NOT_FINITE
        start = xp.where(possible, restart_from(structure, point, found.status), np.nan)
        solution, problem = minimise(objective, start, problem, point_only=True)
        point, status = solution.point, solution.status
        failed = (status == _status.NOT_FINITE) | (status == _status.ITERATION_LIMIT)
        if not structure.is_plain:
            # A coefficient whose classes all dropped out costs no degree of freedom.
            idle = (status == _status.NOT_IDENTIFIED) & (found.status == _status.CONVERGED)
            df += idle * solution.held.sum()
    statistics = each_class(type(objective).statistics, objective, point, problem)
    cells = xp.where(ranges.used[0], window.cells, -1)[: None if structure.is_plain else 0]
    return ClassDistances(xp.where(failed, np.nan, statistics), rows, df, cells.astype(int))
