"""A regression's tables, class by class."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxqd.data._counts import Counts
from jaxqd.estimation._estimators import DEFAULT_ESTIMATOR
from jaxqd.estimation._sample import Sample
from jaxqd.estimation._structure import Structure
from jaxqd.fitting._design import Design
from jaxqd.inference._gof import FitTest, run_test
from jaxqd.inference._test_result import MIN_EXPECTED

if TYPE_CHECKING:
    import pandas as pd

MAX_FREQUENCIES = 2**27


def entries(sample: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The class, value and frequency of each entry."""
    return jax.device_get((sample.classes, sample.counts._values, sample.counts._frequencies))


def beside(left: "pd.DataFrame", columns: dict[str, Any]) -> "pd.DataFrame":
    """Results next to covariates. A covariate with a result's name gets an underscore."""
    return left.rename(columns={name: f"{name}_" for name in columns}).assign(**columns)


def frequencies(design: Design, sample: Sample, by_class: bool) -> "pd.DataFrame":
    import pandas as pd

    start, (classes, values, weights) = design.family.start, entries(sample)
    count, seen = design._labels.count, weights > 0
    width = int(min(values[seen].max() + 1, design.family._stop)) - start + 1
    if count * width > MAX_FREQUENCIES:
        raise ValueError(
            f"{count:,} classes of {width:,} counts are above the limit of {MAX_FREQUENCIES:,}."
        )
    observed = np.zeros((count, width))
    np.add.at(observed, (classes[seen], values[seen].astype(int) - start), weights[seen])
    shares = np.array(design._truth.pmf(start + np.arange(float(width))))[:count]
    shares[:, -1] = np.maximum(1 - shares[:, :-1].sum(axis=1), shares[:, -1])
    expected = np.asarray(design._sizes)[:count, None] * shares
    counts = start + np.arange(width)
    if not by_class:
        totals = {"observed": observed.sum(axis=0), "expected": expected.sum(axis=0)}
        return pd.DataFrame(totals, pd.Index(counts, name="count"))
    rows = design._class_frame().iloc[np.repeat(np.arange(count), width)]
    columns = {
        "count": np.tile(counts, count),
        "observed": observed.ravel(),
        "expected": expected.ravel(),
    }
    return beside(rows, columns)


def pooled_by_class(design: Design, sample: Sample, test: FitTest) -> tuple[np.ndarray, np.ndarray]:
    """Each class's statistic and degrees of freedom."""
    (classes, values, weights), count = entries(sample), design._labels.count
    order = np.argsort(classes, kind="stable")
    bounds = np.searchsorted(classes[order], np.arange(count + 1))
    statistics, dfs = np.zeros(count), np.zeros(count, int)
    known, theta = (
        Structure.plain(design.family, design.family.params),
        design._truth.distribution()._theta,
    )
    # Automatic pooling leaves a smaller class in one piece.
    smallest = 2 * MIN_EXPECTED if test.cells == "expected" else 1e-300
    for index in np.flatnonzero(np.asarray(design._sizes)[:count] >= smallest).tolist():
        rows = order[bounds[index] : bounds[index + 1]]
        own = Sample(Counts.from_table(values[rows], weights[rows]), theta[:, index])
        outcome = run_test(test, known, DEFAULT_ESTIMATOR, 0, own, None)
        if outcome.df > 0:
            statistics[index], dfs[index] = outcome.statistic, outcome.df
    return statistics, dfs
