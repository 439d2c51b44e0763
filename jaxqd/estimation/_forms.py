"""The rows of each QDE form: residuals u, and the band B with Σ* = B Bᵀ.

Row i belongs to cell i of the window. Rows that are not in use are zero throughout.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd.estimation._banded import lagged, outer_bands
from jaxqd.estimation._window import Window
from jaxqd.model._family import Family

FORMS = ("residual", "ratio", "log_ratio", "inverse_ratio")


@dataclass(frozen=True)
class Rows:
    family: Family
    form: str
    boundary_rows: bool

    @property
    def skipped_cells(self) -> int:
        """The number of cells at the start of a range that have no row."""
        return 1 if self.boundary_rows else self.family.order

    def active(self, window: Window) -> Array:
        return window.used & (window.cells >= window.lower + self.skipped_cells)

    def coefficients(self, theta: Array, window: Window) -> Array:
        """φ with shape (order, cells). A boundary row has p_i / p_{i−1} as its only coefficient."""
        order = self.family.order
        inner = window.cells >= window.lower + order
        cells = jnp.clip(window.cells, window.lower + order, window.upper)
        phi = self.family._recurrence.coefficients(theta, cells)
        if self.boundary_rows and order > 1:
            log_weights = self.family._log_weights(theta, window.model_cells)
            tied = self.active(window) & ~inner
            ratio = jnp.exp(jnp.where(tied, log_weights - lagged(log_weights, 1), 0.0))
            phi = jnp.where(inner[None], phi, np.eye(order)[:, :1] * ratio[None])
        return jnp.where(self.active(window)[None], phi, 1.0)

    def observed_ratios(self, window: Window) -> Array:
        return self._ratios(window.kept, window)[None]

    def residuals(self, phi: Array, shares: Array, window: Window) -> Array:
        if self.form == "residual":
            u = shares - sum(row * lagged(shares, lag) for lag, row in enumerate(phi, start=1))
        else:
            u = self._link(self._ratios(shares, window)) - self._link(phi[0])
        return jnp.where(self.active(window), u, 0.0)

    def covariance(self, phi: Array, shares: Array, window: Window) -> Array:
        """The bands of Σ* = n Cov(u), if the cells have the probabilities `shares`."""
        root = jnp.where(shares > 0, jnp.sqrt(jnp.where(shares > 0, shares, 1.0)), 0.0)
        if self.form == "residual":
            earlier = [-row * lagged(root, lag) for lag, row in enumerate(phi, start=1)]
            band = jnp.stack([root, *earlier])
        else:
            # The derivative of the link with respect to the log of the ratio.
            slope = phi[0] ** {"ratio": 1, "log_ratio": 0, "inverse_ratio": -1}[self.form]
            spread = 1 / jnp.where(window.used, root, 1.0)
            band = jnp.stack([slope * spread, -slope * lagged(spread, 1)])
        return outer_bands(jnp.where(self.active(window)[None], band, 0.0))

    def _ratios(self, shares: Array, window: Window) -> Array:
        active = self.active(window)
        return jnp.where(active, shares, 1.0) / jnp.where(active, lagged(shares, 1), 1.0)

    def _link(self, ratio: Array) -> Array:
        if self.form == "log_ratio":
            return jnp.log(ratio)
        return 1 / ratio if self.form == "inverse_ratio" else ratio
