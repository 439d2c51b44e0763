"""The public names."""

from jaxqd import aggregate, datasets, families, plot
from jaxqd.data._counts import Counts
from jaxqd.data._frames import read_frame
from jaxqd.data._reading import read_counts
from jaxqd.estimation._estimators import MLE, QDE
from jaxqd.fitting._check_family import check_family
from jaxqd.fitting._compare import compare
from jaxqd.fitting._design import Design, design
from jaxqd.fitting._efficiency import efficiency
from jaxqd.fitting._fit import fit, gof
from jaxqd.fitting._fit_many import fit_many
from jaxqd.fitting._fit_result import Fit
from jaxqd.fitting._many_result import Fits
from jaxqd.fitting._nested import (
    distance_difference_test,
    likelihood_ratio_test,
    overdispersion_test,
    wald_test,
)
from jaxqd.fitting._objective import objective
from jaxqd.fitting._regress import regress
from jaxqd.fitting._regression_result import Regression
from jaxqd.inference._test_result import TestResult
from jaxqd.model._by_mean import by_mean
from jaxqd.model._decorator import family, from_logpmf
from jaxqd.model._distribution import Distribution
from jaxqd.model._domains import interval, positive, real, unit
from jaxqd.model._family import Family
from jaxqd.model._from_pgf import from_pgf
from jaxqd.model._mixture import mixture
from jaxqd.model._transforms import truncated, weighted, zero_inflated, zero_modified
from jaxqd.studies._files import load_study
from jaxqd.studies._grid import simulate_grid
from jaxqd.studies._simulate import simulate
from jaxqd.studies._study import Study

__all__ = [
    "Counts",
    "Design",
    "Distribution",
    "Family",
    "Fit",
    "Fits",
    "MLE",
    "QDE",
    "Regression",
    "Study",
    "TestResult",
    "aggregate",
    "by_mean",
    "check_family",
    "compare",
    "datasets",
    "design",
    "distance_difference_test",
    "efficiency",
    "families",
    "family",
    "fit",
    "fit_many",
    "from_logpmf",
    "from_pgf",
    "gof",
    "interval",
    "likelihood_ratio_test",
    "load_study",
    "mixture",
    "objective",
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
