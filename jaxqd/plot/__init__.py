"""Plots. Each takes a result and optionally a matplotlib Axes, and returns the Axes."""

from jaxqd.plot._fits import frequencies, log_ratios, ratios, rootogram
from jaxqd.plot._many import estimates
from jaxqd.plot._profile import profile
from jaxqd.plot._residuals import qq, residuals
from jaxqd.plot._studies import power, pvalues, sampling_distribution
from jaxqd.plot._sums import aggregate, heatmap

__all__ = [
    "aggregate",
    "estimates",
    "frequencies",
    "heatmap",
    "log_ratios",
    "power",
    "profile",
    "pvalues",
    "qq",
    "ratios",
    "residuals",
    "rootogram",
    "sampling_distribution",
]
