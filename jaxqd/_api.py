"""The public names."""

from jaxqd import aggregate, datasets, families, plot
from jaxqd.data._counts import Counts
from jaxqd.data._frames import read_frame
from jaxqd.data._reading import read_counts
from jaxqd.estimation._fit import fit
from jaxqd.estimation._mle import MLE
from jaxqd.estimation._qde import QDE
from jaxqd.estimation._result import Fit
from jaxqd.estimation.regression._design import Design, design
from jaxqd.estimation.regression._regress import regress
from jaxqd.estimation.regression._result import Regression
from jaxqd.inference._check_family import check_family
from jaxqd.inference._compare import compare
from jaxqd.inference._efficiency import efficiency
from jaxqd.inference._gof import gof
from jaxqd.inference._nested import likelihood_ratio_test, overdispersion_test, wald_test
from jaxqd.inference._test_result import TestResult
from jaxqd.model._decorator import family
from jaxqd.model._distribution import Distribution
from jaxqd.model._domains import interval, positive, real, unit
from jaxqd.model._family import Family
from jaxqd.model._transforms import truncated, weighted, zero_inflated, zero_modified
from jaxqd.simulation._files import load_study
from jaxqd.simulation._grid import simulate_grid
from jaxqd.simulation._simulate import simulate
from jaxqd.simulation._study import Study

__all__ = [
    "Counts",
    "Design",
    "Distribution",
    "Family",
    "Fit",
    "MLE",
    "QDE",
    "Regression",
    "Study",
    "TestResult",
    "aggregate",
    "check_family",
    "compare",
    "datasets",
    "design",
    "efficiency",
    "families",
    "family",
    "fit",
    "gof",
    "interval",
    "likelihood_ratio_test",
    "load_study",
    "overdispersion_test",
    "plot",
    "positive",
    "read_counts",
    "read_frame",
    "real",
    "regress",
    "simulate",
    "simulate_grid",
    "truncated",
    "unit",
    "wald_test",
    "weighted",
    "zero_inflated",
    "zero_modified",
]
