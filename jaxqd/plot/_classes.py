"""Observed and expected frequencies, in few enough classes to draw."""

import math
from typing import NamedTuple

import numpy as np

from jaxqd.estimation._result import Fit
from jaxqd.estimation.regression._result import Regression

_MOST_CLASSES = 60
# In a wide table, the last class takes this share of the observations.
_POOLED_TAIL = 0.01


class Classes(NamedTuple):
    """Each begins at one of `firsts`. The first and last reach to the ends of the support."""

    firsts: np.ndarray
    width: int
    observed: np.ndarray
    expected: np.ndarray
    is_open: bool

    @property
    def centres(self) -> np.ndarray:
        return self.firsts + (self.width - 1) / 2

    @property
    def label(self) -> str:
        notes = [f"classes of {self.width:,}"] * (self.width > 1)
        notes += [f"the last is {self.firsts[-1]:,.0f} or more"] * self.is_open
        return f"count ({'; '.join(notes)})" if notes else "count"


def classes_of(result: Fit | Regression, firsts: np.ndarray | None = None) -> Classes:
    if isinstance(result, Fit):
        values, frequencies = result.data.values, result.data.frequencies
    else:
        table = result.frequencies()
        values, frequencies = table.index.to_numpy(), table["observed"].to_numpy()
    if firsts is None:
        shown = (frequencies > 0) | (values == values[-1]) & (
            isinstance(result, Fit) and result.data.open_last
        )
        firsts = _firsts(values[shown], frequencies[shown], result.family.start)
    own_class = np.maximum(np.searchsorted(firsts, values, side="right") - 1, 0)
    expected: np.ndarray
    if isinstance(result, Fit):
        above = np.append(1.0, result.distribution.sf(firsts[1:] - 1))
        expected = -float(result._n) * np.diff(above, append=0.0)
    else:
        expected = np.bincount(own_class, table["expected"], firsts.size)
    width = int(firsts[1] - firsts[0]) if firsts.size > 1 else 1
    observed = np.bincount(own_class, frequencies, firsts.size)
    return Classes(firsts, width, observed, expected, bool(firsts[-1] < result.family._stop))


def _firsts(values: np.ndarray, frequencies: np.ndarray, start: int) -> np.ndarray:
    low, high = int(values[0]), int(values[-1])
    if high - low >= _MOST_CLASSES:
        shares = np.cumsum(frequencies) / frequencies.sum()
        high = max(int(values[np.searchsorted(shares, 1 - _POOLED_TAIL)]), low + 20)
    low = start if low - start <= max((high - low) / 2, 3) else low
    width = math.ceil((high - low + 1) / _MOST_CLASSES)
    if width > 1:
        power = 10 ** math.floor(math.log10(width))
        width = next(step * power for step in (1, 2, 5, 10) if step * power >= width)
        low = max(low - low % width, start)
    return np.arange(low, high + 1, width)
