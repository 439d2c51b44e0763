"""Telling a frequency table from a numbered list of observations."""

import numpy as np

# With fewer rows than this, their shape says little.
LONG = 20


def looks_like_rows(labels: np.ndarray, numbers: np.ndarray) -> bool:
    """Whether `numbers` are observations beside their `labels`, and not the labels' frequencies.

    A table names most values once, and has similar frequencies for neighbouring values.
    """
    if labels.size < LONG:
        return False
    distinct, position = np.unique(labels, return_inverse=True)
    if 4 * distinct.size < labels.size:
        return True
    sizes = np.log1p(np.abs(np.bincount(position, numbers)))
    return bool(np.mean(np.diff(sizes) ** 2) > np.var(sizes))
