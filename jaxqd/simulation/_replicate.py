"""What is done to each simulated sample."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd.data._counts import Counts
from jaxqd.estimation._estimate import estimate
from jaxqd.estimation._estimators import Estimator
from jaxqd.estimation._sample import Sample
from jaxqd.estimation._status import NOT_FINITE
from jaxqd.estimation._structure import Structure
from jaxqd.inference._gof import FitTest, run_test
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
class Procedure:
    """A fit or a regression, and its test. Without a `test`, p-values are NaN."""

    structure: Structure
    estimator: Estimator
    test: FitTest | None = FitTest()

    @property
    def columns(self) -> int:
        return len(self.structure.shown)

    def __call__(self, operands: Any, sampler: TableSampler, frequencies: Array) -> Outcomes:
        """`operands` has the values of the fixed parameters, and any covariates."""
        tables = frequencies[0] if self.structure.is_plain else frequencies
        sample = Sample(Counts._on_cells(sampler.cells, tables, sampler.open_last), *operands)
        model = self.structure, self.estimator, sampler.cells.size
        found = estimate(*model, sample, np.full(len(self.structure.domains), np.nan))
        pvalue, unfinished = jnp.asarray(jnp.nan), found.iterations >= _HASTY_ITERATIONS
        if self.test is not None:
            test = run_test(self.test, *model, sample, found)
            pvalue = test.pvalue
            unfinished |= jnp.isnan(pvalue) & (test.df > 0) & (found.status != NOT_FINITE)
        hasty = self.structure.max_iterations == _HASTY_ITERATIONS
        status = jnp.where(hasty & unfinished, UNFINISHED, found.status).astype(jnp.int8)
        return Outcomes(found.values, found.stderr, status, pvalue)

    def hasty(self) -> "Procedure":
        return replace(self, structure=replace(self.structure, max_iterations=_HASTY_ITERATIONS))
