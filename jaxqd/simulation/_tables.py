"""Frequency tables drawn directly, as a chain of binomials. The cost does not grow with n."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqd.data._counts import Counts
from jaxqd.model._distribution import Distribution
from jaxqd.simulation._binomial import attempt_binomial

MAX_CELLS = 2**20
MAX_N = 10**12
# Chances that a sample has an observation below the first cell, and above the last.
_BELOW, _ABOVE = 1e-12, 1e-3
# A table covers this many times the cells that hold 90% of the mass, or else `_HEAVY_CELLS`.
_HEAVY_FACTOR, _HEAVY_CELLS = 16, 512
_ATTEMPTS_PER_ROUND = 8
_FIRST_LOOK = 1024
# Mass that a sum of probabilities may lack through rounding alone.
_ROUNDING = 1e-13


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TableSampler:
    """Draws tables on consecutive `cells`. If `open_last`, the last means "this or more".

    `shares` holds P(X = i | X ≥ i).
    """

    cells: Any
    shares: Any
    n: Any
    open_last: bool = field(metadata={"static": True})

    def table(self, frequencies: Array) -> Counts:
        open_from = self.cells[-1] if self.open_last else jnp.inf
        width = self.cells.size
        return Counts(self.cells, frequencies, width, open_from, width, self.open_last, True)


@partial(jax.jit, static_argnums=0)
def draw_tables(size: int, shares: Array, n: Array, key: Array, first: Array) -> Array:
    """The frequencies of replicates `first` to `first + size − 1`, one row each.

    Each lane keeps its own place in the table, and moves on when a draw is accepted.
    """
    lanes = jnp.arange(size)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, first + lanes)

    def attempt(place: tuple[Array, Array], uniforms: Array) -> tuple[tuple[Array, Array], Any]:
        cell, left = place
        draw = attempt_binomial(left, jnp.take(shares, cell, mode="clip"), *uniforms)
        # Without the barrier, XLA repeats the whole draw for each of its uses.
        draw = lax.optimization_barrier(draw)
        count = jnp.maximum(draw, 0.0)
        return (cell + (draw >= 0), left - count), (cell, count)

    def next_round(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        index, place, tables = carry
        uniforms = jax.vmap(
            lambda key: jax.random.uniform(
                jax.random.fold_in(key, index), (_ATTEMPTS_PER_ROUND, 2)
            ),
            out_axes=2,
        )(keys)
        place, (cells, counts) = lax.scan(attempt, place, uniforms)
        return index + 1, place, tables.at[lanes[None], cells].add(counts, mode="drop")

    def unfinished(carry: tuple[Array, Any, Array]) -> Array:
        cell, left = carry[1]
        return jnp.any((left > 0) & (cell < shares.size))

    place = (jnp.zeros(size, int), jnp.full(size, n, float))
    start = (jnp.zeros((), int), place, jnp.zeros((size, shares.size)))
    return lax.while_loop(unfinished, next_round, start)[2]


def table_sampler(
    distribution: Distribution, n: int, cover: Sequence[int] = (), open_from: int | None = None
) -> TableSampler:
    """A sampler whose cells include `cover`, and hold nearly every sample of size `n` whole.

    A heavy tail is gathered in the open last cell instead, as is anything from `open_from` on.
    """
    if n > MAX_N:
        raise ValueError(f"n = {n:,} is above the limit of {MAX_N:,}.")
    family = distribution.family
    first, last = _likely_range(distribution, n)
    first = max(min([first, *cover]), family.start)
    last = first + _round_up(max([last, *cover]) - first + 2) - 1
    if open_from is not None:
        first, last = min(first, open_from - 1), open_from
    last = int(min(last, family._stop))
    if last - first >= MAX_CELLS:
        raise ValueError(_too_wide(distribution))

    cells = np.arange(first, last + 1, dtype=float)
    probabilities = _pmf(distribution, first, cells.size)
    rest = 1 - math.fsum(probabilities)
    probabilities[-1] += rest if rest > _ROUNDING else 0.0
    left = np.cumsum(probabilities[::-1])[::-1]
    shares = np.divide(probabilities, left, out=np.ones_like(left), where=left > 0)
    return TableSampler(cells, shares, float(n), open_from is not None or last < family._stop)


def _pmf(distribution: Distribution, first: float, length: int) -> np.ndarray:
    cells = np.minimum(first + np.arange(max(length, _FIRST_LOOK)), first + length - 1)
    probabilities = np.array(distribution.pmf(cells))[:length]
    if np.isnan(probabilities).any() and np.nansum(probabilities) < 1 - 1e-9:
        raise ValueError(f"Tables cannot be drawn from {distribution!r}: its pmf is NaN.")
    return np.nan_to_num(probabilities)


def _likely_range(distribution: Distribution, n: int) -> tuple[int, int]:
    """Read from the pmf where that is near enough, since a quantile is slow to compile."""
    origin, length = distribution.family.start, _FIRST_LOOK
    while length <= 4 * MAX_CELLS:
        cdf = np.cumsum(_pmf(distribution, origin, length))
        levels = [_BELOW / n, 0.9, 1 - max(_ABOVE / n, _ROUNDING)]
        first, bulk, last = np.searchsorted(cdf, levels).tolist()
        last = min(last, first + max(_HEAVY_FACTOR * (bulk - first), _HEAVY_CELLS - 2))
        if last < length:
            return origin + first, origin + last
        if first == length >= 2**16:
            origin = int(distribution.ppf(_BELOW / n))
        length *= 4
    raise ValueError(_too_wide(distribution))


def _too_wide(distribution: Distribution) -> str:
    return (
        f"Tables from {distribution!r} need more than the limit of {MAX_CELLS:,} cells. "
        "Draw observations with distribution.sample instead."
    )


def _round_up(cells: float) -> int:
    """Four widths to an octave: little padding, yet similar studies share compiled code."""
    step = max(8, 2 ** (math.floor(math.log2(cells)) - 2))
    return step * math.ceil(cells / step)
