"""The parametric bootstrap: the fit is repeated on tables drawn from its own distribution."""

import warnings
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd._runtime import whole_number
from jaxqd.estimation import _status
from jaxqd.estimation._estimated import check_level
from jaxqd.estimation._fit import specify
from jaxqd.estimation._result import Fit
from jaxqd.inference._gof import FitTest, quiet_test
from jaxqd.inference._test_result import TestResult
from jaxqd.simulation._engine import Job, run
from jaxqd.simulation._procedures import FitEach, Outcomes
from jaxqd.simulation._sampler import Population


def bootstrap_intervals(
    fit: Fit, level: float, replicates: int | None, key: Array | None
) -> dict[str, tuple[Array, Array]]:
    check_level(level)
    outcomes = _resample(None, fit, replicates, key)
    # An estimate on an edge is an estimate still, and belongs in the percentiles.
    usable = np.isin(outcomes.status, [_status.CONVERGED, _status.BOUNDARY])
    if not usable.all():
        message = f"{np.sum(~usable):,} of {usable.size:,} bootstrap fits failed, and are left out."
        if not usable.any():
            raise ValueError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    bounds = np.quantile(outcomes.values[usable], [(1 - level) / 2, (1 + level) / 2], axis=0)
    return {
        name: (jnp.asarray(low), jnp.asarray(high))
        for name, low, high in zip(fit.params, *bounds, strict=True)
    }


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


def _resample(
    test: FitTest | None, fit: Fit, replicates: int | None, key: Array | None
) -> Outcomes:
    if replicates is None or key is None:
        raise ValueError("The bootstrap needs both bootstrap=B and key=jax.random.key(seed).")
    n = whole_number("To bootstrap, the total frequency", round(float(fit.data.n), 6), minimum=1)
    fixed = {name: fit.params[name] for name in fit._fixed}
    parameters, given = specify(fit.family, fit.estimator, None, fixed)
    open_from = int(fit.data._open_from) if fit.data.open_last else None
    cover = fit.estimator._named_cells
    if test is not None and not isinstance(test.cells, str):
        cover += [test.cells[1] - 1, test.cells[-1]]
    sampler = Population.of(fit.distribution, n).sampler(cover, open_from)
    return run(Job(FitEach(parameters, fit.estimator, test), given, sampler, key, replicates))
