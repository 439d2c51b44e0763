"""What is done to each simulated sample."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd.data._counts import Counts
from jaxqd.estimation._mle import Estimator
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._result import Fit
from jaxqd.estimation._status import NOT_FINITE
from jaxqd.estimation.regression._classes import Tables
from jaxqd.estimation.regression._core import Grouped, estimate_coefficients
from jaxqd.estimation.regression._result import Bare
from jaxqd.estimation.regression._structure import Covariates, Structure
from jaxqd.inference._gof import FitTest
from jaxqd.inference._regression_gof import distance_test
from jaxqd.simulation._tables import TableSampler

# Lanes wait for the slowest, so a chunk stops after this many steps. Replicates that need more
# get the status below, and are done again in small chunks.
_HASTY_ITERATIONS = 32
UNFINISHED = -1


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
        pvalue, unfinished = jnp.asarray(jnp.nan), estimate.iterations >= _HASTY_ITERATIONS
        if self.test is not None:
            test = self.test.of_one(fit, self.parameters)
            pvalue = test.pvalue
            unfinished |= jnp.isnan(pvalue) & (test.df > 0) & (estimate.status != NOT_FINITE)
        hasty = self.parameters.max_iterations == _HASTY_ITERATIONS
        status = jnp.where(hasty & unfinished, UNFINISHED, estimate.status).astype(jnp.int8)
        return Outcomes(jnp.stack(estimate.values), jnp.stack(estimate.stderr), status, pvalue)

    def hasty(self) -> "FitEach":
        return replace(self, parameters=replace(self.parameters, max_iterations=_HASTY_ITERATIONS))


@dataclass(frozen=True)
class RegressEach:
    """`order` puts the coefficients as they are reported."""

    structure: Structure
    estimator: Estimator
    order: tuple[int, ...]

    @property
    def columns(self) -> int:
        return len(self.order)

    @property
    def parameters(self) -> Parameters:
        return self.structure.parameters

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

    def hasty(self) -> "RegressEach":
        """A regression's chunks have few lanes already."""
        return self


Procedure = FitEach | RegressEach
