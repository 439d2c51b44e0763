"""`simulate`: the checks around a run of the engine."""

from collections.abc import Mapping

from jax import Array

from jaxqd._runtime import is_traced, warn_if_float32, whole_number
from jaxqd.estimation._fit import DEFAULT_ESTIMATOR, specify
from jaxqd.estimation._mle import Estimator
from jaxqd.model._distribution import Distribution, check_single
from jaxqd.model._family import Family
from jaxqd.simulation._engine import Procedure, run
from jaxqd.simulation._study import Setting, Study
from jaxqd.simulation._tables import table_sampler


def simulate(
    distribution: Distribution,
    n: int,
    replicates: int,
    key: Array,
    family: Family | None = None,
    estimator: Estimator = DEFAULT_ESTIMATOR,
    *,
    fixed: Mapping[str, float] | None = None,
) -> Study:
    """Draw many samples of size `n`, and fit and test each as `fit` and `Fit.gof` would.

    Every fit finds its own starting values. Samples are drawn as frequency tables, so the cost
    does not grow with `n`. A heavy tail beyond some 500 cells becomes an open last cell.

    Args:
        key: A `jax.random.key`. Replicate j depends only on it and on j.
        family: The family to fit, if not that of `distribution`. Its parameters are compared
            with the true ones of the same name.
        fixed: Values for parameters that are not to be estimated.

    >>> import jax, jaxqd as qd
    >>> qd.simulate(qd.families.poisson(lam=2.0), n=500, replicates=1000, key=jax.random.key(0))
    <Study: 1,000 samples of 500 from poisson(lam=2), poisson fitted by QDE(); failures: none>
    """
    warn_if_float32()
    check_single(distribution)
    if is_traced(distribution):
        raise ValueError("simulate needs concrete parameters, since they set the table's width.")
    n = whole_number("n", n, minimum=1)
    family = distribution.family if family is None else family
    parameters, given = specify(family, estimator, None, fixed)
    if family.start > distribution.family.start or family._stop < distribution.family._stop:
        raise ValueError(f"{distribution!r} has values outside the support of {family.name}.")

    sampler = table_sampler(distribution, n, cover=estimator._named_cells)
    outcomes = run(Procedure(parameters, estimator), sampler, given, key, replicates)
    truth = {name: float(value) for name, value in distribution.params.items()}
    setting = Setting(
        repr(distribution),
        family.name,
        repr(estimator),
        n,
        tuple(family.params),
        tuple(family.params.values()),
        tuple(truth.get(name) for name in family.params),
        parameters.fixed,
    )
    return Study(setting, outcomes)
