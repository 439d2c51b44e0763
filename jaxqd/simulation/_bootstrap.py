"""The parametric bootstrap: the fit is repeated on tables drawn from its own distribution."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd._runtime import whole_number
from jaxqd.estimation._fit import specify
from jaxqd.estimation._result import Fit
from jaxqd.inference._gof import distance_test
from jaxqd.inference._test_result import TestResult
from jaxqd.simulation._engine import Outcomes, Procedure, run
from jaxqd.simulation._tables import table_sampler


def bootstrap_test(fit: Fit, cells: str, replicates: int | None, key: Array | None) -> TestResult:
    observed = distance_test(fit, cells)
    if np.isnan(observed.pvalue):
        advice = "Use cells='fit'." if cells != "fit" else "It needs more rows than parameters."
        raise ValueError(f"The fit has no D² to bootstrap, with df = {observed.df}. {advice}")
    # Tables differ in their degrees of freedom, so they are ranked by chi-square p-value.
    pvalues = _resample(fit, cells, replicates, key).pvalue
    tested = pvalues[~np.isnan(pvalues)]
    as_extreme = np.sum(tested <= float(observed.pvalue) * (1 + 1e-6))
    return replace(
        observed,
        name=f"D² (bootstrap; {tested.size:,} of {pvalues.size:,} tables could be tested)",
        pvalue=jnp.asarray((1 + as_extreme) / (1 + tested.size)),
    )


def _resample(fit: Fit, cells: str, replicates: int | None, key: Array | None) -> Outcomes:
    if replicates is None or key is None:
        raise ValueError("The bootstrap needs both bootstrap=B and key=jax.random.key(seed).")
    n = whole_number("To bootstrap, the total frequency", float(fit.data.n), minimum=1)
    fixed = {name: fit.params[name] for name in fit._fixed}
    parameters, given = specify(fit.family, fit.estimator, None, fixed)
    open_from = int(fit.data._open_from) if fit.data.open_last else None
    sampler = table_sampler(fit.distribution, n, fit.estimator._named_cells, open_from)
    return run(Procedure(parameters, fit.estimator, cells), sampler, given, key, replicates)
