"""The quadratic distance uᵀ U u for any form and any weights, by banded algebra."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd.estimation import _banded
from jaxqd.estimation._conditional import Sample, conditional_logpmf
from jaxqd.estimation._forms import Rows
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._small_matrices import Vector, factor, gram, stacked
from jaxqd.estimation._solver import LocalModel
from jaxqd.model._autodiff import value_and_partials
from jaxqd.model._distribution import logpmf

Weights = str | tuple[tuple[float, ...], ...]


class Staged(NamedTuple):
    """A sample with its first-stage point, and a factor that gives fixed weights a usual size."""

    sample: Sample
    first_stage: Array
    scale: Array


class Linearisation(NamedTuple):
    """u, Sᵀ and the bands of Σ*, the last two at the model pmf."""

    residuals: Array
    slopes: Array
    bands: Array


@dataclass(frozen=True)
class Distance:
    parameters: Parameters
    rows: Rows
    weights: Weights
    jacobian: str

    @property
    def is_efficient(self) -> bool:
        """Whether U estimates Σ*⁻¹."""
        return self.weights in ("iterated", "continuous", "empirical")

    def local_model(self, point: Array, staged: Staged) -> LocalModel:
        if self.weights == "iterated":
            residuals, slopes, bands = self.linearise(point, staged.sample)
            if self.jacobian == "observed":
                slopes = self._slopes(point, staged.sample, staged.sample.window.kept)
            white = _banded.whiten(bands, jnp.concatenate([residuals[None], -slopes]))
            return LocalModel(None, list(white[1:] @ white[0]), gram(white[1:]))
        white, partials = value_and_partials(lambda z: self._weighted(z, staged), point)
        return LocalModel(white @ white / 2, list(partials @ white), gram(partials))

    def value(self, point: Array, staged: Staged) -> Array:
        """uᵀ Σ*⁻¹ u, for efficient weights."""
        if self.weights == "iterated":
            window, phi = staged.sample.window, self._phi(point, staged.sample)
            bands = self.rows.covariance(phi, self._model_shares(point, staged.sample), window)
            residuals = self.rows.residuals(phi, window.kept, window)
            return jnp.sum(_banded.whiten(bands, residuals[None]) ** 2)
        return jnp.sum(self._weighted(point, staged) ** 2)

    def stage(self, first_stage: Array, sample: Sample) -> Staged:
        staged = Staged(sample, first_stage, jnp.ones(()))
        if self.is_efficient:
            return staged
        slopes = self._slopes(first_stage, sample, sample.window.kept)
        size = jnp.sum(jax.vmap(lambda row: self._fixed_root(row, sample))(slopes) ** 2)
        return staged._replace(scale=jax.lax.stop_gradient(jax.lax.rsqrt(size + 1e-300)))

    def linearise(self, point: Array, sample: Sample) -> Linearisation:
        window, phi = sample.window, self._phi(point, sample)
        model = self._model_shares(point, sample)
        return Linearisation(
            self.rows.residuals(phi, window.kept, window),
            self._slopes(point, sample, model if self.rows.form == "residual" else window.kept),
            self.rows.covariance(phi, model, window),
        )

    def covariance(self, point: Array, sample: Sample, held: Vector) -> Array:
        """n Cov of the point: (SᵀΣ*⁻¹S)⁻¹, or the sandwich for other weights."""
        _, slopes, bands = self.linearise(point, sample)
        if self.is_efficient:
            return stacked(factor(gram(_banded.whiten(bands, slopes)), held).inverse())

        def weigh(row: Array) -> Array:
            white, pull_back = jax.vjp(lambda vector: self._fixed_root(vector, sample), row)
            return pull_back(white)[0]

        weighted = jax.vmap(weigh)(slopes)
        bread = stacked(factor(gram(slopes, weighted), held).inverse())
        influence = bread @ weighted
        return stacked(gram(influence, jax.vmap(_banded.multiply, (None, 0))(bands, influence)))

    def _phi(self, point: Array, sample: Sample) -> Array:
        return self.rows.coefficients(self.parameters.theta(point, sample.given), sample.window)

    def _slopes(self, point: Array, sample: Sample, shares: Array) -> Array:
        """∂Φ/∂θ, transposed, with `shares` in the place of p̂."""
        return -value_and_partials(
            lambda z: self.rows.residuals(self._phi(z, sample), shares, sample.window), point
        )[1]

    def _model_shares(self, point: Array, sample: Sample) -> Array:
        """The model pmf, scaled to the observed share of the range so as to survive truncation.

        Iterated ratio forms use the whole pmf instead, as Doray & Arsenault do.
        """
        window = sample.window
        if self.rows.form != "residual" and self.weights == "iterated":
            theta = self.parameters.theta(point, sample.given)
            whole = jnp.exp(logpmf(self.parameters.family, theta, window.model_cells))
            return jnp.where(window.used, whole, 0.0)
        return jnp.sum(window.kept) * jnp.exp(conditional_logpmf(self.parameters, point, sample))

    def _weighted(self, point: Array, staged: Staged) -> Array:
        """Residuals whose squares sum to the objective, for weights that are not iterated."""
        sample, window = staged.sample, staged.sample.window
        phi = self._phi(point, sample)
        residuals = self.rows.residuals(phi, window.kept, window)
        if not self.is_efficient:
            return staged.scale * self._fixed_root(residuals, sample)
        if self.weights == "empirical" and self.rows.family.order == 1:
            phi = self.rows.observed_ratios(window)
        elif self.weights == "empirical":
            phi = self._phi(staged.first_stage, sample)
        return _banded.whiten(self.rows.covariance(phi, window.kept, window), residuals[None])[0]

    def _fixed_root(self, vector: Array, sample: Sample) -> Array:
        """Cᵀv, where C Cᵀ = U. It is NaN if a matrix U does not match the number of rows."""
        if isinstance(self.weights, str):
            return vector
        root, active = np.linalg.cholesky(self.weights), self.rows.active(sample.window)
        entries = jnp.take(vector, jnp.argmax(active) + jnp.arange(len(root)), mode="clip")
        return entries @ root * jnp.where(jnp.sum(active) == len(root), 1.0, jnp.nan)
