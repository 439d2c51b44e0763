"""Queries of a regression's fitted distributions, in memory that does not grow with the rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqd.estimation._structure import Covariates
from jaxqd.fitting._classes import group_rows
from jaxqd.model._distribution import Distribution

# Few enough for tables to answer. A compiled law takes some 100 kB for each distribution.
_BLOCK = 2**11


def ask_rows(query: Callable[..., Any], laws: Distribution, *points: np.ndarray) -> np.ndarray:
    """A `Distribution` method, with any point for each row. Equal rows are asked once."""
    theta = laws._theta
    alike, firsts = group_rows(Covariates(np.vstack([theta, *points]).T, np.ones(theta.shape[1])))
    answers = [
        query(Distribution(laws.family, tuple(theta[:, own])), *(x[own] for x in points))
        for own in np.split(firsts, range(_BLOCK, len(firsts), _BLOCK))
    ]
    return np.concatenate(answers)[alike]
