"""Several families on the same data, in one table."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxqd._display import progress_bar
from jaxqd.data._counts import Counts, as_counts
from jaxqd.estimation._estimators import MLE, Estimator
from jaxqd.fitting._checks import check_support
from jaxqd.fitting._fit import fit
from jaxqd.inference._gof import FitTest
from jaxqd.model._family import Family, check_is_family
from jaxqd.model._jet import Chart

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = [
    *("params", "loglik", "aic", "bic", "delta_aic"),
    *("distance", "distance_df", "distance_pvalue", "pearson", "pearson_df", "pearson_pvalue"),
    *("status", "message", "fit"),
]
_DEFAULT_ESTIMATOR = MLE()


def compare(
    families: Iterable[Family] | Mapping[str, Family],
    data: Any,
    estimator: Estimator = _DEFAULT_ESTIMATOR,
    *,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Fit each family, and list estimates, likelihood, AIC, BIC and tests of fit, best AIC first.

    Rows are named by family, or by the keys of a mapping. A family that cannot take the data
    keeps its row, with the status `refused` and the reason in `message`. To try the whole
    catalogue, pass `qd.families.CATALOGUE`. By default a long run shows its `progress` in a
    terminal or a notebook.

    >>> import jaxqd as qd
    >>> data = qd.datasets.load("federalist_may")
    >>> table = qd.compare([qd.families.poisson, qd.families.geometric], data)
    >>> print(table[["aic", "pearson_pvalue"]].round(3))
                   aic  pearson_pvalue
    family
    geometric  584.852           0.776
    poisson    607.801           0.000
    """
    return compare_with_fits(families, data, estimator, progress).drop(columns="fit")


def compare_with_fits(
    families: Any, data: Any, estimator: Estimator, progress: bool | None = None
) -> "pd.DataFrame":
    import pandas as pd

    members = list(families.values() if isinstance(families, Mapping) else families)
    if not members:
        raise ValueError("There are no families to compare.")
    for family in members:
        check_is_family(family)
    names = list(families) if isinstance(families, Mapping) else [f.name for f in members]
    counts = as_counts(data)
    rows = []
    with (
        _compiling_ahead(members, counts),
        progress_bar(progress, len(members), " families") as advance,
    ):
        for family in members:
            rows.append(_row(family, counts, estimator))
            advance(1)
    table = pd.DataFrame(rows, pd.Index(names, name="family"), _COLUMNS)
    table["delta_aic"] = table["aic"] - table["aic"].min()
    return table.sort_values("aic", kind="stable")


@contextmanager
def _compiling_ahead(families: list[Family], data: Counts) -> Iterator[None]:
    """A second thread compiles the slowest kernels while the other families are fitted."""
    pool = ThreadPoolExecutor(1)
    for family in reversed(families):
        if family._has_slow_cells and family._composite is None:
            pool.submit(_compile, family, data)
    try:
        yield
    finally:
        pool.shutdown(cancel_futures=True)


def _compile(family: Family, data: Counts) -> None:
    """Any error is met again, and reported, by the fit."""
    check_support(family, data)
    theta = family._centre()[:, None]
    family._kernels.weights.run(Chart(theta, theta, theta, order=2), family.start, 1)


def _row(family: Family, data: Counts, estimator: Estimator) -> dict[str, Any]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fit of", RuntimeWarning)
            result = fit(family, data, estimator)
    except ValueError as error:
        return {"params": {}, "aic": np.nan, "status": "refused", "message": str(error)}
    row = {
        "params": {name: float(value) for name, value in result.params.items()},
        **{name: float(getattr(result, name)) for name in ("loglik", "aic", "bic")},
        "fit": result,
        "status": result.status,
        "message": result.message if result._needs_attention else "",
    }
    for method in ("distance", "pearson") if data._lasts is None else ("pearson",):
        test = result._test(FitTest(method))
        row[method] = float(test.statistic)
        row |= {f"{method}_df": int(test.df), f"{method}_pvalue": float(test.pvalue)}
    return row
