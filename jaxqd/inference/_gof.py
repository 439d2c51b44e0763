"""Tests of fit: the checks around the D², Pearson and likelihood-ratio statistics."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from jaxqd._runtime import check_choice, compiled, is_traced, warn_if_float32
from jaxqd.data._counts import Counts, as_counts
from jaxqd.estimation._estimated import over_batch
from jaxqd.estimation._fit import DEFAULT_ESTIMATOR, check_support
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._qde import QDE
from jaxqd.estimation._result import Fit
from jaxqd.inference import _pooled
from jaxqd.inference._distance_test import composite_distance_test, simple_distance_test
from jaxqd.inference._test_result import TOO_FEW_CELLS, TestResult
from jaxqd.model._distribution import Distribution, check_single
from jaxqd.model._family import Family

Cells = Literal["expected", "fit"] | Sequence[int]
Method = Literal["distance", "pearson", "likelihood_ratio"]


@dataclass(frozen=True)
class FitTest:
    """A choice of statistic and cells."""

    method: str = "distance"
    cells: str | tuple[int, ...] = "expected"

    @classmethod
    def checked(cls, method: str, cells: Cells, family: Family, data: Counts) -> "FitTest":
        check_choice("method", method, ("distance", *_pooled.NAMES))
        if isinstance(cells, str):
            rules = ("expected", "fit") if method == "distance" else ("expected",)
            check_choice(f"With method={method!r}, a rule for cells", cells, rules)
            return cls(method, cells)
        if method == "distance":
            raise ValueError("Classes of your own need method='pearson' or 'likelihood_ratio'.")
        return cls(method, _pooled.checked_edges(family, data, cells))

    def of_one(self, fit: Fit, parameters: Parameters | None = None) -> TestResult:
        """The traced test of one fit."""
        if self.method == "distance":
            return composite_distance_test(
                self.cells == "expected", fit, parameters or fit._parameters
            )
        return self.pooled(fit.distribution, fit.data, len(fit._parameters.free))

    def pooled(self, distribution: Distribution, data: Counts, free: int) -> TestResult:
        edges = None if isinstance(self.cells, str) else self.cells
        theta = jnp.stack(distribution._values)
        return _pooled.pooled_test(self.method, edges, distribution.family, theta, data, free)


def gof(
    distribution: Distribution,
    data: Any,
    cells: Cells = "expected",
    *,
    method: Method = "distance",
    estimator: QDE = DEFAULT_ESTIMATOR,
) -> TestResult:
    """Test that `data` come from `distribution`, with no parameter estimated.

    `cells` and `method` are as in `Fit.gof`. For D², `estimator` gives the form, the rows and
    the range: by default the observed one, so that truncation is no evidence against the model.

    >>> import jaxqd as qd
    >>> qd.gof(qd.families.poisson(lam=0.7), qd.datasets.load("horse_kicks"))
    D² = 2.722, df = 3, p = 0.4364, on 4 cells from 0 to 3
    """
    warn_if_float32()
    check_single(distribution)
    family, data = distribution.family, as_counts(data)
    check_support(family, data)
    test = FitTest.checked(method, cells, family, data)
    if not isinstance(estimator, QDE):
        raise TypeError(f"estimator must be a qd.QDE, not {estimator!r}.")
    if estimator != DEFAULT_ESTIMATOR:
        estimator._check_family(family)
    width = estimator._width(family, data) if method == "distance" else 0
    result = simple_test(test, estimator, width, distribution, data)
    return explained(result, "too few cells have an expected count of at least 5", 3)


@compiled(static=3)
def simple_test(
    test: FitTest, estimator: QDE, width: int, distribution: Distribution, data: Counts
) -> TestResult:
    if test.method == "distance":
        return simple_distance_test(test.cells == "expected", estimator, width, distribution, data)
    return test.pooled(distribution, data, 0)


@compiled(static=1)
def quiet_test(test: FitTest, fit: Fit) -> TestResult:
    """The composite test of a fit or a batch of them, without warnings."""
    return over_batch(test.of_one, fit)


def composite_test(test: FitTest, fit: Fit) -> TestResult:
    return explained(quiet_test(test, fit), TOO_FEW_CELLS, 4)


def explained(result: TestResult, reason: str, stacklevel: int) -> TestResult:
    """Warn, with `reason`, if there are too few cells for the test."""
    if not is_traced(result) and np.ndim(result.df) == 0 and int(result.df) < 1:
        warnings.warn(f"There is no test of fit: {reason}.", RuntimeWarning, stacklevel=stacklevel)
    return replace(result, _too_few=reason)
