"""Aggregate claims: collective, individual, bivariate and correlated sums."""

from jaxqd.aggregate._amounts._cumulants import cumulants_from_moments, moments_from_cumulants
from jaxqd.aggregate._amounts._discretize import discretize
from jaxqd.aggregate._amounts._lattice import Lattice
from jaxqd.aggregate._bivariate._bivariate import bivariate
from jaxqd.aggregate._bivariate._joint_lattice import JointLattice
from jaxqd.aggregate._bivariate._two_way_fit import BivariateFit, fit_bivariate
from jaxqd.aggregate._collective._collective import compound
from jaxqd.aggregate._correlated._binomial_family import correlated_binomial_family
from jaxqd.aggregate._correlated._clusters import cluster_family, cluster_sum
from jaxqd.aggregate._correlated._correlated import (
    correlated_binomial,
    correlated_sum,
    reinsurer_count,
    reinsurer_total,
)
from jaxqd.aggregate._individual._individual import hipp_moment_error, individual

__all__ = [
    "BivariateFit",
    "JointLattice",
    "Lattice",
    "bivariate",
    "cluster_family",
    "cluster_sum",
    "compound",
    "correlated_binomial",
    "correlated_binomial_family",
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
