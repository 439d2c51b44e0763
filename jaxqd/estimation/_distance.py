"""The quadratic distance uᵀ U u for any form and any weights, by banded algebra."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd.estimation._banded import Covariance
from jaxqd.estimation._conditional import Sample, conditional_logpmf
from jaxqd.estimation._forms import Rows, Terms
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._small_matrices import dot, gram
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
    """u, Sᵀ and Σ*, the last two at the model pmf."""

    residuals: Array
    slopes: Array
    sigma: Covariance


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
            residuals, slopes, sigma = self.linearise(point, staged.sample)
            if self.jacobian == "observed":
                slopes = self._slopes(point, staged.sample, staged.sample.window.kept)
            white = sigma.whiten(jnp.concatenate([residuals[None], -slopes]))
            return LocalModel(None, dot(white[1:], white[0]), gram(white[1:]))
        white, partials = value_and_partials(lambda z: self._weighted(z, staged), point)
        return LocalModel(white @ white / 2, dot(partials, white), gram(partials))

    def value(self, point: Array, staged: Staged) -> Array:
        """uᵀ Σ*⁻¹ u, for efficient weights."""
        if self.weights == "iterated":
            window, terms = staged.sample.window, self._terms(point, staged.sample)
            sigma = self.rows.covariance(terms, self._model_shares(point, staged.sample), window)
            residuals = self.rows.residuals(terms, window.kept, window)
            return jnp.sum(sigma.whiten(residuals[None]) ** 2)
        return jnp.sum(self._weighted(point, staged) ** 2)

    def stage(self, first_stage: Array, sample: Sample) -> Staged:
        staged = Staged(sample, first_stage, jnp.ones(()))
        if self.is_efficient:
            return staged
        slopes = self._slopes(first_stage, sample, sample.window.kept)
        size = jnp.sum(jax.vmap(lambda row: self._fixed_root(row, sample))(slopes) ** 2)
        return staged._replace(scale=jax.lax.stop_gradient(jax.lax.rsqrt(size + 1e-300)))

    def linearise(self, point: Array, sample: Sample) -> Linearisation:
        window, terms = sample.window, self._terms(point, sample)
        model = self._model_shares(point, sample)
        return Linearisation(
            self.rows.residuals(terms, window.kept, window),
            self._slopes(point, sample, model if self.rows.form == "residual" else window.kept),
            self.rows.covariance(terms, model, window),
        )

    def bread_and_meat(self, point: Array, sample: Sample) -> tuple[Array, Array | None]:
        """SᵀUS and SᵀUΣ*US, the parts of the sandwich. For efficient weights they are equal."""
        _, slopes, sigma = self.linearise(point, sample)
        if self.is_efficient:
            return gram(sigma.whiten(slopes)), None

        def weigh(row: Array) -> Array:
            white, pull_back = jax.vjp(lambda vector: self._fixed_root(vector, sample), row)
            return pull_back(white)[0]

        weighted = jax.vmap(weigh)(slopes)
        return gram(slopes, weighted), gram(weighted, jax.vmap(sigma.multiply)(weighted))

    def _terms(self, point: Array, sample: Sample) -> Terms:
        return self.rows.terms(self.parameters.theta(point, sample.given), sample.window)

    def _slopes(self, point: Array, sample: Sample, shares: Array) -> Array:
        """∂Φ/∂θ, transposed, with `shares` in the place of p̂."""
        return -value_and_partials(
            lambda z: self.rows.residuals(self._terms(z, sample), shares, sample.window), point
        )[1]

    def _model_shares(self, point: Array, sample: Sample) -> Array:
        """The model pmf, scaled to the observed share of the range so as to survive truncation.

        Iterated ratio forms use the whole pmf instead, as Doray & Arsenault do, and so must a
        recursion with a constant term.
        """
        window = sample.window
        iterated_ratio = self.rows.form != "residual" and self.weights == "iterated"
        if iterated_ratio or self.rows.family._has_constant:
            theta = self.parameters.theta(point, sample.given)
            whole = jnp.exp(
                logpmf(self.parameters.family, theta, jnp.minimum(window.cells, window.upper))
            )
            return jnp.where(window.used, whole, 0.0)
        return jnp.sum(window.kept) * jnp.exp(conditional_logpmf(self.parameters, point, sample))

    def _weighted(self, point: Array, staged: Staged) -> Array:
        """Residuals whose squares sum to the objective, for weights that are not iterated."""
        sample, window = staged.sample, staged.sample.window
        terms = self._terms(point, sample)
        residuals = self.rows.residuals(terms, window.kept, window)
        if not self.is_efficient:
            return staged.scale * self._fixed_root(residuals, sample)
        if self.weights == "empirical" and len(terms.phi) == 1 and terms.constant is None:
            terms = self.rows.observed_ratios(window)
        elif self.weights == "empirical":
            terms = self._terms(staged.first_stage, sample)
        return self.rows.covariance(terms, window.kept, window).whiten(residuals[None])[0]

    def _fixed_root(self, vector: Array, sample: Sample) -> Array:
        """Cᵀv, where C Cᵀ = U. It is NaN if a matrix U does not match the number of rows."""
        if isinstance(self.weights, str):
            return vector
        root, active = np.linalg.cholesky(self.weights), self.rows.active(sample.window)
        entries = jnp.take(vector, jnp.argmax(active) + jnp.arange(len(root)), mode="clip")
        return entries @ root * jnp.where(jnp.sum(active) == len(root), 1.0, jnp.nan)
