"""What a pandas object holds: observations, or values with their frequencies."""

from typing import Any

import numpy as np

from jaxqd.data._shapes import LONG, looks_like_rows
from jaxqd.data._words import FREQUENCY, labels_rows, normalised


def values_and_frequencies(data: Any) -> tuple[Any, Any | None]:
    """The frequencies are None if the values are observations."""
    if data.ndim == 1:
        return (data.index, data) if _is_table(data) else (data, None)
    names = [normalised(name) for name in data.columns]
    weights = [j for j, name in enumerate(names) if name in FREQUENCY]
    if len(weights) == 1 and (names.count("count") == 1 or len(names) == 2):
        values = names.index("count") if "count" in names else 1 - weights[0]
        return data.iloc[:, values], data.iloc[:, weights[0]]
    if len(names) == 1:
        return values_and_frequencies(data.iloc[:, 0])
    raise TypeError(
        "It is not clear how to read this DataFrame as count data. Pass one column of "
        "observations, or use qd.Counts.from_table(frame[values], frame[frequencies])."
    )


def _is_table(series: Any) -> bool:
    import pandas as pd

    index, name = series.index, normalised(series.name)
    if name == "proportion":
        raise ValueError("These are proportions. A fit needs frequencies: drop normalize=True.")
    is_tally = name == "count" or name in FREQUENCY
    is_numbered = isinstance(index, pd.RangeIndex) and index.name is None
    if index.nlevels > 1 or index.dtype.kind in "mM" or (is_numbered and not is_tally):
        return False
    labels, numbers = (
        np.asarray(pd.to_numeric(np.asarray(part), errors="coerce"), float)
        for part in (index, series)
    )
    if np.isnan(labels).all() and not isinstance(index.dtype, pd.IntervalDtype):
        return False
    if not index.is_unique or (index.name is not None and labels_rows(index.name)):
        return False
    if is_tally and index.name is not None:
        return True
    if not is_tally and index.name is None and series.name is not None:
        return False

    is_noisy = looks_like_rows(labels, numbers)
    # value_counts() has no zeros, and is sorted by frequency unless it is sorted again.
    is_counted = is_tally and bool(np.all(numbers > 0))
    is_ranked = is_counted and not is_numbered and bool(np.all(np.diff(numbers) <= 0))
    if is_noisy and not is_ranked and name not in FREQUENCY:
        return False
    is_dense = np.ptp(labels) < 2 * labels.size if labels.size else True
    if not is_noisy and (is_ranked or (is_counted and is_dense and not is_numbered)):
        return True
    if is_numbered and name == "count" and labels.size >= LONG and np.any(numbers == 0):
        return False
    raise ValueError(
        "This Series could hold observations, or the frequencies of its index. Use "
        "qd.Counts.from_observations(series) or qd.Counts.from_table(series.index, series)."
    )
