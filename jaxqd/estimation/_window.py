"""A table laid out on consecutive cells, with the range that an estimator uses."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqd.data._counts import Counts
from jaxqd.model._family import Family


class Window(NamedTuple):
    """`shares` are frequencies over `n`. Cells outside `lower`..`upper` are never `used`."""

    cells: Array
    shares: Array
    n: Array
    lower: Array
    upper: Array
    used: Array

    @property
    def kept(self) -> Array:
        """The shares of the cells in use, and 0 elsewhere."""
        return jnp.where(self.used, self.shares, 0.0)

    def restricted(self, used: Array) -> "Window":
        lower = jnp.min(jnp.where(used, self.cells, self.upper))
        upper = jnp.max(jnp.where(used, self.cells, lower))
        return self._replace(lower=lower, upper=upper, used=used)

    def between(self, lower: Array, upper: Array) -> "Window":
        used = (self.cells >= lower) & (self.cells <= upper)
        return self._replace(lower=lower, upper=upper, used=used)


def is_valid(family: Family, data: Counts) -> Array:
    """The traced counterpart of the checks that concrete data get."""
    values, frequencies = data._values, data._frequencies
    possible = (values >= family.start) | (values >= data._open_from)
    possible &= (values <= family._stop) & (values == jnp.floor(values))
    return jnp.all((frequencies == 0) | ((frequencies > 0) & possible)) & (data.n > 0)


def lay_out(
    family: Family,
    data: Counts,
    width: int,
    lower: int | None,
    upper: int | None,
    stop_at_gap: bool,
    crop: bool = False,
) -> Window:
    """`n` is NaN if the data are invalid, or the range overflows `width` and may not be cropped."""
    values, frequencies = data._values, data._frequencies
    seen = frequencies > 0
    smallest = jnp.min(jnp.where(seen, values, jnp.max(values)))
    first = jnp.maximum(smallest if lower is None else lower, family.start).astype(float)
    last = jnp.max(jnp.where(seen, values, 0.0)) if upper is None else jnp.asarray(upper, float)
    last = jnp.minimum(jnp.minimum(last, data._open_from - 1), family._stop)

    if data._dense:
        cells, counts = values, frequencies
    else:
        cells = first + jnp.arange(width, dtype=float)
        index = jnp.where((values >= first) & (values <= cells[-1]), values - first, width)
        counts = jnp.zeros(width).at[index.astype(int)].add(frequencies, mode="drop")
    if stop_at_gap:
        gaps = jnp.where((cells >= first) & ~(counts > 0), cells, jnp.inf)
        last = jnp.minimum(last, jnp.min(gaps) - 1)
    last = jnp.maximum(jnp.minimum(last, cells[-1]) if crop else last, first)

    n = jnp.where(is_valid(family, data) & (last <= cells[-1]), data.n, jnp.nan)
    return Window(cells, counts / n, n, first, last, (cells >= first) & (cells <= last))
