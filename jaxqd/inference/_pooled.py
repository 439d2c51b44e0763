"""Pearson and likelihood-ratio tests of fit, on classes that cover the whole support."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlogy

from jaxqd._runtime import is_traced, whole_number
from jaxqd.data._counts import Counts
from jaxqd.estimation._window import is_valid
from jaxqd.inference._test_result import MIN_EXPECTED, TestResult, chi_square_test
from jaxqd.model._distribution import log_tails, ppf
from jaxqd.model._family import Family

NAMES = {"pearson": "Pearson X²", "likelihood_ratio": "G²"}
# Classes may begin at each of this many cells, and in a wider table at as many quantiles.
_CANDIDATES = 1024


def checked_edges(family: Family, data: Counts, cells: Sequence[int]) -> tuple[int, ...]:
    """The user's classes, each given by its first value."""
    edges = tuple(
        whole_number("The first value of a class", cell) for cell in np.asarray(cells).tolist()
    )
    if len(edges) < 2 or np.any(np.diff(edges) <= 0):
        raise ValueError(f"cells must list the first value of each class in order, not {cells!r}.")
    if edges[0] != family.start or edges[-1] > family._stop:
        raise ValueError(
            f"The classes must cover the support of {family.name}: the first begins at "
            f"{family.start}, and none begins past the last cell."
        )
    if not is_traced(data) and np.any(edges[-1] > data._open_from):
        raise ValueError(f"No class can begin inside the open cell {np.min(data._open_from):.0f}+.")
    return edges


def pooled_test(
    method: str,
    edges: tuple[int, ...] | None,
    family: Family,
    theta: Array,
    data: Counts,
    free: int,
) -> TestResult:
    """Without `edges`, cells are pooled from the left until each class expects at least 5."""
    firsts = _candidates(family, theta, data) if edges is None else jnp.asarray(edges, float)
    below, above = jnp.exp(log_tails(family, theta, firsts - 1)).T
    # Each difference is taken in the tail where it keeps its digits.
    shares = jnp.where(below < 0.5, jnp.diff(below, append=1.0), -jnp.diff(above, append=0.0))
    begins = _class_starts(data.n * shares, data.n * above) if edges is None else firsts >= 0

    group = jnp.cumsum(begins) - 1
    own_group = group[jnp.searchsorted(firsts, data._values, side="right") - 1]
    expected = jnp.zeros(firsts.size).at[group].add(data.n * shares)
    observed = jnp.zeros(firsts.size).at[own_group].add(data._frequencies)
    cells = jnp.full(firsts.size, -1.0).at[group].max(jnp.where(begins, firsts, -1.0))

    statistic = jnp.where(is_valid(family, data), discrepancy(method, observed, expected), jnp.nan)
    result = chi_square_test(
        NAMES[method], statistic, jnp.sum(begins) - 1 - free, cells.astype(int)
    )
    return replace(result, _observed=observed, _expected=expected)


def discrepancy(method: str, observed: Array, expected: Array) -> Array:
    divisor = jnp.where((expected == 0) & (observed == 0), 1.0, expected)
    if method == "pearson":
        return jnp.sum((observed - expected) ** 2 / divisor)
    return jnp.maximum(2 * jnp.sum(xlogy(observed, observed / divisor)), 0.0)


def _candidates(family: Family, theta: Array, data: Counts) -> Array:
    """Sorted values at which a class may begin, the first being the start of the support."""
    lowest = jnp.min(jnp.where(data._frequencies > 0, data._values, jnp.inf))
    length = data._span if data._dense else min(data._span, _CANDIDATES)
    firsts = jnp.concatenate([jnp.zeros(1), lowest + jnp.arange(length + 1)])
    if data._span > length:
        classes = jnp.clip(jnp.floor(data.n / (2 * MIN_EXPECTED)), 2, _CANDIDATES)
        levels = jnp.minimum(jnp.arange(1, _CANDIDATES), classes - 1) / classes
        firsts = jnp.sort(jnp.concatenate([firsts, ppf(family, theta, levels) + 1]))
    return jnp.clip(firsts, family.start, jnp.minimum(data._open_from, family._stop))


def _class_starts(expected: Array, expected_from: Array) -> Array:
    def step(so_far: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        begins = (so_far >= MIN_EXPECTED) & (inputs[1] >= MIN_EXPECTED)
        return jnp.where(begins, 0.0, so_far) + inputs[0], begins

    return lax.scan(step, jnp.zeros(()), (expected, expected_from))[1].at[0].set(True)
