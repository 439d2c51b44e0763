"""What a pandas object holds: observations, or values with their frequencies."""

from typing import Any

import numpy as np

from jaxqd.data._classes import bounds_of
from jaxqd.data._shapes import could_be_frequencies, is_numbering, is_rough, is_smooth
from jaxqd.data._words import FREQUENCY, labels_rows, normalised


def values_and_frequencies(data: Any) -> tuple[Any, Any | None]:
    """The frequencies are None if the values are observations."""
    if data.ndim == 1:
        if data.index.nlevels == 1:
            data = data.set_axis(data.index.get_level_values(0))
        return (data.index, data) if _is_table(data) else (data, None)
    names = [normalised(name) for name in data.columns]
    weights = [j for j, name in enumerate(names) if name in FREQUENCY]
    if len(weights) == 1 and names.count("count") == 1:
        return data.iloc[:, names.index("count")], data.iloc[:, weights[0]]
    if len(names) == 1:
        return values_and_frequencies(data.iloc[:, 0])
    if len(names) == 2 and names[1] in {"count", *FREQUENCY}:
        series = data.set_index(data.columns[0]).iloc[:, 0]
        if _is_table(series):
            return series.index, series
    raise TypeError(
        "It is not clear how to read this DataFrame as count data. Pass one column of "
        "observations, or use qd.Counts.from_table(frame[values], frame[frequencies])."
    )


def _is_table(series: Any) -> bool:
    """Names and types decide. Where they and the shape disagree, the user must."""
    import pandas as pd

    index, name = series.index, normalised(series.name)
    if name == "proportion":
        raise ValueError("These are proportions. A fit needs frequencies: drop normalize=True.")
    numbers = pd.to_numeric(series, errors="coerce").to_numpy(float, na_value=np.nan)
    if index.nlevels > 1 or index.dtype.kind in "mM" or not index.is_unique or series.empty:
        return False
    is_tally = name == "count" or name in FREQUENCY
    # value_counts() has no zeros, and is sorted by frequency unless it is sorted again.
    is_counted = bool(np.all(numbers > 0))
    is_ranked = is_counted and bool(np.all(np.diff(numbers) <= 0))
    labels, lasts = _bounds(index)
    has_classes = bool(np.any(labels < lasts))

    if isinstance(index, pd.RangeIndex) and index.name is None:
        is_doubtful = name in FREQUENCY or could_be_frequencies(numbers)
    elif np.isnan(labels).any():
        is_doubtful = has_classes or (is_tally and is_counted) or could_be_frequencies(numbers)
    else:
        names_values = index.name is not None and not labels_rows(index.name)
        smooth = is_smooth(labels, numbers)
        like_rows = is_numbering(labels) and is_rough(labels, numbers)
        if is_tally and (names_values or index.name is None) and not like_rows:
            from_zero = labels.min() == 0 and is_numbering(labels)
            is_plain = names_values or from_zero or has_classes
            is_category = isinstance(index.dtype, pd.CategoricalDtype)
            if smooth or is_category or (is_counted and (is_ranked or is_plain)):
                return True
        is_unnamed = series.name is None and index.name is None
        could_tally = is_tally or is_ranked or names_values or is_unnamed
        is_doubtful = smooth or has_classes or name in FREQUENCY or (is_counted and could_tally)
    if is_doubtful:
        raise ValueError(
            "This Series could hold observations, or the frequencies of its index. Use "
            "qd.Counts.from_observations(series) or qd.Counts.from_table(series.index, series)."
        )
    return False


def _bounds(index: Any) -> np.ndarray:
    """NaN for a label that is neither a number nor a class."""
    if index.dtype.kind in "biuf":
        return np.stack([index.to_numpy(float, na_value=np.nan)] * 2)
    return np.array([bounds_of(label) for label in index]).T
