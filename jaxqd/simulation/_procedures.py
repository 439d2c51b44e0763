"""What is done to each simulated sample."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd.data._counts import Counts
from jaxqd.estimation._mle import Estimator
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._result import Fit
from jaxqd.estimation.regression._classes import Tables
from jaxqd.estimation.regression._core import Grouped, estimate_coefficients
from jaxqd.estimation.regression._result import Bare
from jaxqd.estimation.regression._structure import Covariates, Structure
from jaxqd.inference._gof import FitTest
from jaxqd.inference._regression_gof import distance_test
from jaxqd.simulation._tables import TableSampler


class Outcomes(NamedTuple):
    """One entry for each replicate. `values` and `stderr` have a column for each parameter."""

    values: Any
    stderr: Any
    status: Any
    pvalue: Any


@dataclass(frozen=True)
class FitEach:
    """Without a `test`, p-values are NaN."""

    parameters: Parameters
    estimator: Estimator
    test: FitTest | None = FitTest()

    @property
    def columns(self) -> int:
        return len(self.parameters.family.params)

    def __call__(self, given: Array, sampler: TableSampler, frequencies: Array) -> Outcomes:
        data = Counts._on_cells(sampler.cells, frequencies[0], sampler.open_last)
        family, fixed, width = self.parameters.family, self.parameters.fixed, sampler.cells.size
        estimate = self.estimator._estimate(self.parameters, data, given, width)
        fit = Fit(family, self.estimator, fixed, width, data, estimate)
        pvalue = jnp.nan if self.test is None else self.test.of_one(fit).pvalue
        values, stderr = jnp.stack(estimate.values), jnp.stack(estimate.stderr)
        return Outcomes(values, stderr, estimate.status.astype(jnp.int8), pvalue)


@dataclass(frozen=True)
class RegressEach:
    """`order` puts the coefficients as they are reported."""

    structure: Structure
    estimator: Estimator
    order: tuple[int, ...]

    @property
    def columns(self) -> int:
        return len(self.order)

    def __call__(
        self, covariates: Covariates, sampler: TableSampler, frequencies: Array
    ) -> Outcomes:
        data = Grouped(covariates, None, Tables(sampler.cells, frequencies, sampler.open_last))
        width, order = sampler.cells.size, np.array(self.order)
        no_start = jnp.full(self.columns, jnp.nan)
        estimate = estimate_coefficients(self.structure, self.estimator, width, data, no_start)
        test = distance_test(True, Bare(self.structure, self.estimator, width, data, estimate))
        status = estimate.status.astype(jnp.int8)
        return Outcomes(estimate.values[order], estimate.stderr[order], status, test.pvalue)


Procedure = FitEach | RegressEach
