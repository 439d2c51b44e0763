"""The estimates of many tables."""

from typing import Any, NamedTuple

import numpy as np

from jaxqd._display import progress_bar
from jaxqd.data._many._tables import Tables
from jaxqd.estimation._estimate import Estimate
from jaxqd.estimation._estimators import Estimator
from jaxqd.estimation._status import NOT_FINITE
from jaxqd.estimation._structure import Structure
from jaxqd.fitting._fit import fit_table
from jaxqd.inference._gof import FitTest


class ManyEstimates(NamedTuple):
    """NumPy arrays with data sets on the first axis. `found.basis` is None.

    `pvalue` is that of the test in a fit's summary. `strays` marks a default QDE that is
    implausible outside its range. `errors` has the words of `fit` for each data set that it would
    refuse, those in `Tables.errors` included. Their numbers are NaN, and their status `NOT_FINITE`.
    """

    found: Estimate
    loglik: np.ndarray
    pvalue: np.ndarray
    strays: np.ndarray
    errors: dict[int, str]

    @classmethod
    def blank(cls, structure: Structure, tables: Tables) -> "ManyEstimates":
        size, shown = len(tables), len(structure.shown)

        def unknown(*shape: int) -> np.ndarray:
            return np.full((size, *shape), np.nan)

        found = Estimate(
            values=unknown(shown),
            stderr=unknown(shown),
            cov=unknown(shown, shown),
            edges=np.zeros((size, shown)),
            status=np.full(size, NOT_FINITE, np.int8),
            coefficients=unknown(len(structure.free)),
            basis=None,
            lower=unknown(),
            upper=unknown(),
            iterations=np.zeros(size, np.int32),
        )
        return cls(found, unknown(), unknown(), np.zeros(size, bool), dict(tables.errors))


def estimate_many(
    structure: Structure, estimator: Estimator, known: Any, tables: Tables, progress: bool | None
) -> ManyEstimates:
    """`known` has the fixed and starting values, as `specify` gives them."""
    many = ManyEstimates.blank(structure, tables)
    with progress_bar(progress, len(tables), " data sets") as advance:
        for index in range(len(tables)):
            if index not in many.errors:
                _fit_alone(structure, estimator, known, tables, index, many)
            advance(1)
    return many


def _fit_alone(
    structure: Structure,
    estimator: Estimator,
    known: Any,
    tables: Tables,
    index: int,
    many: ManyEstimates,
) -> None:
    """Fill in one data set by the steps of `fit`. A wrong closed form raises, as it spoils all."""
    try:
        result = fit_table(structure, estimator, known, tables.counts(index))
    except ValueError as error:
        many.errors[index] = str(error)
        return
    result._check_closed_form()
    for column, value in zip(many.found, result._estimate, strict=True):
        if column is not None:
            column[index] = value
    many.loglik[index] = result._loglik()
    many.pvalue[index] = result._test(FitTest.usual(result.data)).pvalue
    many.strays[index] = bool(result._straying)
