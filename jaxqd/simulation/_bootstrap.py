"""The parametric bootstrap: the fit is repeated on tables drawn from its own distribution."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd._runtime import whole_number
from jaxqd.estimation._fit import specify
from jaxqd.estimation._result import Fit
from jaxqd.inference._gof import FitTest, quiet_test
from jaxqd.inference._test_result import TestResult
from jaxqd.simulation._engine import Outcomes, Procedure, run
from jaxqd.simulation._tables import table_sampler


def bootstrap_test(
    test: FitTest, fit: Fit, replicates: int | None, key: Array | None
) -> TestResult:
    observed = quiet_test(test, fit)
    if np.isnan(observed.pvalue):
        raise ValueError(
            f"There is no {observed.name} to bootstrap, with df = {observed.df}. It needs more "
            "cells than parameters: try cells='fit' for D², or classes of your own."
        )
    # Tables differ in their degrees of freedom, so they are ranked by chi-square p-value.
    pvalues = _resample(test, fit, replicates, key).pvalue
    tested = pvalues[~np.isnan(pvalues)]
    as_extreme = np.sum(tested <= float(observed.pvalue) * (1 + 1e-6))
    return replace(
        observed,
        name=f"{observed.name} (bootstrap; {tested.size:,} of {pvalues.size:,} tables testable)",
        pvalue=jnp.asarray((1 + as_extreme) / (1 + tested.size)),
    )


def _resample(test: FitTest, fit: Fit, replicates: int | None, key: Array | None) -> Outcomes:
    if replicates is None or key is None:
        raise ValueError("The bootstrap needs both bootstrap=B and key=jax.random.key(seed).")
    n = whole_number("To bootstrap, the total frequency", float(fit.data.n), minimum=1)
    fixed = {name: fit.params[name] for name in fit._fixed}
    parameters, given = specify(fit.family, fit.estimator, None, fixed)
    open_from = int(fit.data._open_from) if fit.data.open_last else None
    cover = [*fit.estimator._named_cells, *(() if isinstance(test.cells, str) else test.cells[-1:])]
    sampler = table_sampler(fit.distribution, n, cover, open_from)
    return run(Procedure(parameters, fit.estimator, test), sampler, given, key, replicates)
