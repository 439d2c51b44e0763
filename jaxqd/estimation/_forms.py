"""The rows of each QDE form: residuals u, and the band B with Σ* = B Bᵀ.

Row i belongs to cell i of the window. Rows that are not in use are zero throughout.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd.estimation._banded import Covariance, lagged, outer_bands
from jaxqd.estimation._window import Window
from jaxqd.model._family import Family

FORMS = ("residual", "ratio", "log_ratio", "inverse_ratio")


class Terms(NamedTuple):
    """φ with shape (order, cells), and φ₀ if there is one."""

    phi: Array
    constant: Array | None = None


@dataclass(frozen=True)
class Rows:
    family: Family
    form: str
    boundary_rows: bool

    @property
    def skipped_cells(self) -> int:
        """The number of cells at the start of a range that have no row."""
        return 1 if self.boundary_rows else self.family._recursion.order

    def active(self, window: Window) -> Array:
        return window.used & (window.cells >= window.lower + self.skipped_cells)

    def terms(self, theta: Array, window: Window) -> Terms:
        """A boundary row has p_i / p_{i−1} as its only coefficient."""
        recursion = self.family._recursion
        order = recursion.order
        inner = window.cells >= window.lower + order
        cells = jnp.clip(window.cells, window.lower + order, window.upper)
        phi = recursion.coefficients(theta, cells)
        if self.boundary_rows and order > 1:
            log_weights = self.family._log_weights(theta, window.cells, window.upper)
            tied = self.active(window) & ~inner
            ratio = jnp.exp(jnp.where(tied, log_weights - lagged(log_weights, 1), 0.0))
            phi = jnp.where(inner[None], phi, np.eye(order)[:, :1] * ratio[None])
        phi = jnp.where(self.active(window)[None], phi, 1.0)
        if recursion.constant is None:
            return Terms(phi)
        return Terms(phi, jnp.where(inner, recursion.constants(theta, cells), 0.0))

    def observed_ratios(self, window: Window) -> Terms:
        return Terms(self._ratios(window.kept, window)[None])

    def residuals(self, terms: Terms, shares: Array, window: Window) -> Array:
        phi, constant = terms
        if self.form == "residual":
            u = shares - sum(row * lagged(shares, lag) for lag, row in enumerate(phi, start=1))
        else:
            u = self._link(self._ratios(shares, window)) - self._link(phi[0])
        return jnp.where(self.active(window), u if constant is None else u - constant, 0.0)

    def covariance(self, terms: Terms, shares: Array, window: Window) -> Covariance:
        """Σ* = n Cov(u), if the cells have the probabilities `shares`."""
        phi = terms.phi
        root = jnp.where(shares > 0, jnp.sqrt(jnp.where(shares > 0, shares, 1.0)), 0.0)
        if self.form == "residual":
            earlier = [-row * lagged(root, lag) for lag, row in enumerate(phi, start=1)]
            band = jnp.stack([root, *earlier])
        else:
            # The derivative of the link with respect to the log of the ratio.
            slope = phi[0] ** {"ratio": 1, "log_ratio": 0, "inverse_ratio": -1}[self.form]
            spread = 1 / jnp.where(window.used, root, 1.0)
            band = jnp.stack([slope * spread, -slope * lagged(spread, 1)])
        bands = outer_bands(jnp.where(self.active(window)[None], band, 0.0))
        if terms.constant is None:
            return Covariance(bands)
        # A p is φ₀ at the model pmf, and keeps Σ* positive definite at any other.
        return Covariance(bands, self.residuals(Terms(phi), shares, window))

    def _ratios(self, shares: Array, window: Window) -> Array:
        active = self.active(window)
        return jnp.where(active, shares, 1.0) / jnp.where(active, lagged(shares, 1), 1.0)

    def _link(self, ratio: Array) -> Array:
        if self.form == "log_ratio":
            return jnp.log(ratio)
        return 1 / ratio if self.form == "inverse_ratio" else ratio
