"""Observations grouped by equal covariates, in the layouts that the estimators read."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd._runtime import is_traced, namespace
from jaxqd.data._counts import Counts
from jaxqd.estimation.regression._structure import Covariates, padded_count

_SORTED_CLASSES = 10_000


class Observations(NamedTuple):
    """Each distinct pair of class and value, with its frequency. Padding has frequency 0."""

    classes: Any
    values: Any
    frequencies: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tables:
    """A frequency table for each class on common consecutive cells. The last may be open."""

    cells: Array
    frequencies: Array
    open_last: bool = field(default=False, metadata={"static": True})

    def counts(self, frequencies: Array) -> Counts:
        return Counts._on_cells(self.cells, frequencies, self.open_last)


def group_rows(covariates: Covariates) -> tuple[np.ndarray, np.ndarray]:
    """The class of each row, and the first row of each class. Few classes are sorted."""
    rows = len(covariates.exposure)
    if is_traced(covariates):
        return np.arange(rows), np.arange(rows)
    import pandas as pd

    columns = [*np.asarray(covariates.matrix).T, np.asarray(covariates.exposure)]
    labels = np.zeros(rows, np.int64)
    for column in columns:
        codes, levels = pd.factorize(column + 0.0)
        if len(levels) > 1:
            labels, distinct = pd.factorize(labels * len(levels) + codes)
            if len(distinct) == rows:
                break
    firsts = np.empty(labels.max() + 1, np.int64)
    firsts[labels[::-1]] = np.arange(rows)[::-1]
    if len(firsts) > _SORTED_CLASSES:
        return labels, firsts
    order = np.lexsort([column[firsts] for column in reversed(columns)])
    return np.argsort(order)[labels], firsts[order]


def padded(tree: Any, zero_last: bool = False) -> Any:
    """Arrays lengthened by repeating their last row. With `zero_last`, the last gets zeros."""
    extra = padded_count(len(tree[0])) - len(tree[0])

    def pad(array: Any, mode: Any) -> Any:
        widths = [(0, extra)] + [(0, 0)] * (array.ndim - 1)
        return namespace(array).pad(array, widths, mode=mode)

    modes = ["edge"] * (len(tree) - 1) + ["constant" if zero_last else "edge"]
    return type(tree)(*map(pad, tree, modes))


def collect(labels: np.ndarray, values: Any, frequencies: Any) -> Observations:
    """Rows of the same class and value are merged, where the values are known."""
    if not is_traced(values, frequencies):
        seen = frequencies > 0
        labels, values, frequencies = labels[seen], values[seen], frequencies[seen]
        if labels.max() + 1 < len(labels):
            distinct, codes = np.unique(values, return_inverse=True)
            pairs, index = np.unique(labels * len(distinct) + codes, return_inverse=True)
            labels, values = pairs // len(distinct), distinct[pairs % len(distinct)]
            frequencies = np.bincount(index, frequencies)
    return padded(Observations(labels, values, frequencies), zero_last=True)


def tabulate(observations: Observations, classes: int, first: Array, width: int) -> Tables:
    """Values outside the cells are left out."""
    offsets = observations.values - first
    index = jnp.where((offsets >= 0) & (offsets < width), offsets, width).astype(int)
    frequencies = jnp.zeros((classes, width))
    frequencies = frequencies.at[observations.classes, index].add(
        observations.frequencies, mode="drop"
    )
    return Tables(first + jnp.arange(width, dtype=float), frequencies)


def class_sizes(observations: Observations, classes: int) -> Array:
    return jnp.zeros(classes).at[observations.classes].add(observations.frequencies)
