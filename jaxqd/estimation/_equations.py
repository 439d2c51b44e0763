"""The estimating equations of a fit, for those who study the method itself."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd._runtime import compiled, is_traced
from jaxqd.data._counts import Counts
from jaxqd.estimation._banded import to_dense
from jaxqd.estimation._conditional import Sample
from jaxqd.estimation._estimate import Estimate
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._qde import QDE

MAX_DENSE_ROWS = 4096


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Equations:
    """The rows of a QDE at its estimate. Under `jit` they are padded with rows of zeros.

    Attributes:
        rows: The cell i of each row.
        residuals: u = p̂ − Φ, or its counterpart in a ratio form.
        S: ∂Φ/∂θ at the model pmf, with a column for each free parameter.
        sigma_bands: Σ* = n Cov(u) at the model pmf, as `sigma_bands[l, i] = Σ*[i, i − l]`.
        constant: φ₀ for each row, usually 0. Σ* is the band less φ₀ φ₀ᵀ.
    """

    rows: Array
    residuals: Array
    S: Array
    sigma_bands: Array
    constant: Array

    @property
    def sigma(self) -> Array:
        """Σ* as a dense matrix, for up to 4,096 rows."""
        if self.rows.size > MAX_DENSE_ROWS:
            raise ValueError(
                f"Σ* has {self.rows.size:,} rows, and the dense form is limited to "
                f"{MAX_DENSE_ROWS:,}. Use sigma_bands."
            )
        return to_dense(self.sigma_bands) - jnp.outer(self.constant, self.constant)


def equations(
    estimator: QDE, parameters: Parameters, width: int, data: Counts, estimate: Estimate
) -> Equations:
    padded, active = _padded_equations(estimator, parameters, width, data, estimate)
    if is_traced(padded):
        return padded
    rows, residuals, slopes, bands, constant = jax.device_get(jax.tree.leaves(padded))
    kept = np.asarray(active)
    trimmed = rows[kept], residuals[kept], slopes[kept], bands[:, kept], constant[kept]
    return Equations(*map(jnp.asarray, trimmed))


@compiled(static=3)
def _padded_equations(
    estimator: QDE, parameters: Parameters, width: int, data: Counts, estimate: Estimate
) -> tuple[Equations, Array]:
    window = estimator._window(parameters.family, data, width)
    distance = estimator._distance(parameters)
    residuals, slopes, sigma = distance.linearise(
        estimate.point, Sample(window, jnp.stack(estimate.values))
    )
    natural = slopes / parameters.slopes(estimate.point)[:, None]
    rows = window.cells.astype(int)
    constant = jnp.zeros_like(residuals) if sigma.offset is None else sigma.offset
    return Equations(rows, residuals, natural.T, sigma.bands, constant), distance.rows.active(
        window
    )
