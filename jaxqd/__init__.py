"""Count distributions defined by a recursion: pmf, estimation, tests and simulation in JAX.

Importing the package turns on float64 in JAX, unless `JAX_ENABLE_X64` is set.
"""

from jaxqd import datasets, families
from jaxqd.data._counts import Counts
from jaxqd.data._reading import read_counts
from jaxqd.estimation._fit import fit
from jaxqd.estimation._qde import QDE
from jaxqd.estimation._result import Fit
from jaxqd.inference._gof import gof
from jaxqd.inference._test_result import TestResult
from jaxqd.model._decorator import family
from jaxqd.model._distribution import Distribution
from jaxqd.model._domains import interval, positive, real, unit
from jaxqd.model._family import Family
from jaxqd.simulation._simulate import simulate
from jaxqd.simulation._study import Study

__all__ = [
    "QDE",
    "Counts",
    "Distribution",
    "Family",
    "Fit",
    "Study",
    "TestResult",
    "datasets",
    "families",
    "family",
    "fit",
    "gof",
    "interval",
    "positive",
    "read_counts",
    "real",
    "simulate",
    "unit",
]
