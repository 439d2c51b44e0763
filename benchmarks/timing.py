"""Timers shared by the benchmarks."""

import statistics
import time

import jax


def seconds(function):
    """One call, waiting for JAX to finish."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def cold_and_warm(function, repeats=3):
    """The extra time that the first call took, and the median of later calls."""
    first = seconds(function)
    warm = statistics.median(seconds(function) for _ in range(repeats))
    return first - warm, warm


def per_item(function, items):
    """The mean time of `function(item)` in a plain loop, after one call to warm up."""
    function(items[0])
    return seconds(lambda: [function(item) for item in items]) / len(items)
