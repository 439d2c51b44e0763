"""The estimates of many tables."""

from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqd.data._many._tables import Tables
from jaxqd.estimation._estimate import Estimate
from jaxqd.estimation._estimators import QDE, Estimator
from jaxqd.estimation._status import BOUNDARY, NOT_FINITE
from jaxqd.estimation._structure import Structure
from jaxqd.fitting._fit import fit_table
from jaxqd.fitting._many_batches import Kept, WholeFit, groups
from jaxqd.fitting._result import check_closed_forms
from jaxqd.inference._gof import FitTest
from jaxqd.inference._profile import profile_ends
from jaxqd.inference._range_check import is_plausible
from jaxqd.simulation._engine import blocks, leading_progress
from jaxqd.simulation._job import Job

# A step costs the same for one table as for dozens. So those that need more steps than these, or
# have few others of their range, are left to a second pass with wider groups.
_HASTY_STEPS = 80


class ManyEstimates(NamedTuple):
    """NumPy arrays with data sets on the first axis. `found.basis` is None.

    `pvalue` is that of the test in a fit's summary. `strays` marks a default QDE that is
    implausible outside its range. `ends` are those of any profile intervals. `errors` has the words
    of `fit` for each data set that it would refuse, those in `Tables.errors` included. Their
    numbers are NaN, and their status `NOT_FINITE`.
    """

    found: Estimate
    loglik: np.ndarray
    pvalue: np.ndarray
    strays: np.ndarray
    ends: np.ndarray | None
    errors: dict[int, str]

    @classmethod
    def blank(cls, structure: Structure, tables: Tables, profiled: bool) -> "ManyEstimates":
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
        ends = unknown(2, shown) if profiled else None
        return cls(found, unknown(), unknown(), np.zeros(size, bool), ends, dict(tables.errors))


def estimate_many(
    whole: WholeFit, known: Any, tables: Tables, progress: bool | None
) -> ManyEstimates:
    """`known` has the fixed and starting values, as `specify` gives them."""
    structure, estimator = whole.structure, whole.estimator
    many = ManyEstimates.blank(structure, tables, whole.level is not None)
    is_done = np.zeros(len(tables), bool)
    is_done[list(many.errors)] = True
    with leading_progress(progress, len(tables), " data sets", len(many.errors)) as advance:
        for procedure, narrowest, fewest in (whole.hasty(_HASTY_STEPS), 16, 32), (whole, 256, 4):
            for group in groups(structure.family, estimator, tables, ~is_done, narrowest, fewest):
                for own, block in blocks(Job(procedure, (known,), group)):
                    ready = ~block.is_slow | (procedure is whole)
                    block = jax.tree.map(itemgetter(ready), block)
                    places = _keep(procedure, tables, group.members[own][ready], block, many)
                    is_done[places] = True
                    advance(places.size)
        for index in np.flatnonzero(~is_done).tolist():
            _fit_alone(whole, known, tables, index, many)
            advance(1)
    return many


def _keep(
    procedure: WholeFit, tables: Tables, places: np.ndarray, block: Kept, many: ManyEstimates
) -> np.ndarray:
    """Fill in a block, and return the places done. It takes a fit alone to explain a failure."""
    found, loglik, pvalue, log_chance, ends, _ = block
    structure = procedure.structure
    errors = _range_errors(structure, procedure.estimator, found)
    many.errors.update({int(places[row]): error for row, error in errors.items()})
    is_refused = np.isin(np.arange(places.size), list(errors))
    kept = ~is_refused & (found.status != NOT_FINITE)
    check_closed_forms(structure, found.values[kept].T, found.status[kept])
    strays = ~is_plausible(log_chance, tables.sizes[places])
    # A fit that has met a wall is told of that instead.
    strays &= (found.status != BOUNDARY) | found.edges.any(axis=1)
    news = jax.tree.leaves((found, loglik, pvalue, strays, ends))
    for column, new in zip(jax.tree.leaves(many[:-1]), news, strict=True):
        column[places[kept]] = new[kept]
    return places[kept | is_refused]


def _range_errors(structure: Structure, estimator: Estimator, found: Estimate) -> dict[int, str]:
    """By row, for ranges that cannot carry a QDE."""
    errors: dict[int, str] = {}
    if isinstance(estimator, QDE):
        ends, rows = np.unique(np.c_[found.lower, found.upper], axis=0, return_inverse=True)
        for index, (lower, upper) in enumerate(ends.astype(int).tolist()):
            try:
                estimator._check_rows(structure.family, len(structure.free), lower, upper)
            except ValueError as error:
                errors |= dict.fromkeys(np.flatnonzero(rows == index).tolist(), str(error))
    return errors


def _fit_alone(
    whole: WholeFit, known: Any, tables: Tables, index: int, many: ManyEstimates
) -> None:
    """Fill in one data set by the steps of `fit`. A wrong closed form raises, as it spoils all."""
    try:
        result = fit_table(whole.structure, whole.estimator, known, tables.counts(index))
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
    if many.ends is not None:
        statics = whole.structure, whole.estimator, result._width
        many.ends[index] = profile_ends(*statics, result._sample, result._estimate, whole.level)
