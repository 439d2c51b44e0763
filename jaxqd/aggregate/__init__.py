"""Aggregate claims: collective, individual, bivariate and correlated sums."""

from jaxqd.aggregate._bivariate import bivariate
from jaxqd.aggregate._clusters import cluster_family, cluster_sum
from jaxqd.aggregate._collective import compound
from jaxqd.aggregate._correlated import (
    correlated_binomial,
    correlated_sum,
    reinsurer_count,
    reinsurer_total,
)
from jaxqd.aggregate._cumulants import cumulants_from_moments, moments_from_cumulants
from jaxqd.aggregate._discretize import discretize
from jaxqd.aggregate._individual import hipp_moment_error, individual
from jaxqd.aggregate._joint_lattice import JointLattice
from jaxqd.aggregate._lattice import Lattice
from jaxqd.aggregate._two_way_fit import BivariateFit, fit_bivariate

__all__ = [
    "BivariateFit",
    "JointLattice",
    "Lattice",
    "bivariate",
    "cluster_family",
    "cluster_sum",
    "compound",
    "correlated_binomial",
    "correlated_sum",
    "cumulants_from_moments",
    "discretize",
    "fit_bivariate",
    "hipp_moment_error",
    "individual",
    "moments_from_cumulants",
    "reinsurer_count",
    "reinsurer_total",
]
