"""Tails that fall like a power of k, recognised from a few weights and summed in closed form.

Beyond a cell N the model is log w(k) = c − s log(k/N) + Σ_{j=1..5} c_j (N/k)^j, interpolated
at N, N/2, ..., N/64. The same fit from N/2 gives a second s, and their gap is the error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqd.model._logspace import LOG_ZERO, is_zero
from jaxqd.model._search import first_true

ANCHORS = 8
FIRST_OCTAVE = 12
_CORRECTIONS = ANCHORS - 3
_SERIES_TERMS = 11
# An exponent this close to the critical one is on it: the fit cannot tell them apart.
_CRITICAL_MARGIN = 1e-9


def _interpolation_matrix() -> np.ndarray:
    octaves = np.arange(ANCHORS - 2, -1, -1.0)
    powers = [2.0 ** (octaves * j) for j in range(1, _CORRECTIONS + 1)]
    design = np.column_stack([np.ones_like(octaves), octaves * np.log(2), *powers])
    return np.linalg.inv(design)


_INTERPOLATE = _interpolation_matrix()


class PowerTail(NamedTuple):
    """The weights of cells above `knot`. Unless `present`, they are zero."""

    present: Array
    knot: Array
    level: Array
    exponent: Array
    corrections: Array

    def log_weight(self, cells: Array) -> Array:
        ratio = self.knot / jnp.maximum(cells, self.knot)
        correction = ratio * jnp.polyval(self.corrections[::-1], ratio)
        value = self.level + self.exponent * jnp.log(ratio) + correction
        return jnp.where(self.present, value, LOG_ZERO)

    def diverges(self, power: int | Array = 0) -> Array:
        return self.present & (self.exponent - power <= 1 + _CRITICAL_MARGIN)

    def log_mass_above(self, cells: Array, power: int = 0) -> Array:
        """log Σ_{k > cell} k^power w(k) by Euler-Maclaurin. Meaningless if it `diverges`."""
        edge = jnp.maximum(cells, self.knot) + 0.5
        ratio = self.knot / edge
        decay = jnp.where(self.diverges(power), 2.0, self.exponent - power)
        orders = np.arange(_SERIES_TERMS).reshape(-1, *[1] * edge.ndim)
        s, square = decay + orders, edge[None] ** 2
        curvature = s / square * (7 * (s + 1) * (s + 2) / (5760 * square) - 1 / 24)
        total = self._series() @ (
            jnp.exp(orders * jnp.log(ratio)[None]) * (1 / (s - 1) + curvature)
        )
        scale = self.level + self.exponent * jnp.log(ratio) + (power + 1) * jnp.log(edge)
        return jnp.where(self.present, scale + jnp.log(total), LOG_ZERO)

    def invert(self, log_mass: Array, wanted: Array) -> Array:
        """For the `wanted` entries, the first cell with at most `log_mass` above it."""
        return first_true(
            lambda cells: jnp.where(wanted, log_mass - self.log_mass_above(cells), 0.0),
            jnp.full_like(log_mass, self.knot),
        )

    def _series(self) -> Array:
        """Taylor coefficients of exp(Σ c_j t^j)."""
        slopes = jnp.zeros(_SERIES_TERMS).at[1 : _CORRECTIONS + 1].set(self.corrections)
        lag = np.subtract.outer(np.arange(_SERIES_TERMS), np.arange(_SERIES_TERMS))
        multiply = slopes[np.maximum(lag, 0)]
        one = jnp.zeros(_SERIES_TERMS).at[0].set(1.0)
        orders = jnp.arange(_SERIES_TERMS - 1, 0, -1, dtype=float)
        return lax.scan(lambda series, order: (one + multiply @ series / order, None), one, orders)[
            0
        ]


def no_tail() -> PowerTail:
    one = jnp.ones(())
    return PowerTail(jnp.asarray(False), one, 0 * one, 4 * one, jnp.zeros(_CORRECTIONS))


def fit_tail(log_weights: Array, knot: Array) -> tuple[PowerTail, Array]:
    """Fit the weights at knot/128, ..., knot/2, knot. Also returns the error of the exponent."""
    usable = jnp.all(jnp.isfinite(log_weights) & ~is_zero(log_weights))
    log_weights = jnp.where(usable, log_weights, 0.0)
    relative = log_weights - log_weights[-1]
    fitted = _INTERPOLATE @ relative[1:]
    earlier_exponent = _INTERPOLATE[1] @ relative[:-1]
    error = jnp.abs(fitted[1] - earlier_exponent) / jnp.maximum(jnp.abs(fitted[1]), 1.0)
    usable &= jnp.sum(jnp.abs(fitted[2:])) < 0.2
    tail = PowerTail(usable, knot, log_weights[-1] + fitted[0], fitted[1], fitted[2:])
    return tail, jnp.where(usable, error, jnp.inf)


def tail_or_none(accepted: Array, tail: PowerTail) -> PowerTail:
    return PowerTail(*(jnp.where(accepted, *pair) for pair in zip(tail, no_tail(), strict=True)))


def last_bend(local_exponent: Callable[[Array], Array]) -> Array:
    """The last octave at which a tail's exponent is still far from its final value, or 0.

    A power law fitted before it, say up to a cap or a cut-off, would not last.
    """
    cells = jnp.asarray(2.0 ** np.arange(FIRST_OCTAVE, 31))
    exponents = local_exponent(cells)
    return jnp.max(jnp.where(jnp.abs(exponents - exponents[-1]) <= 0.25, 0.0, 2 * cells))
