"""The quadratic distance estimator: its options, and the route that each takes."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd._runtime import bucket, check_choice, is_traced, whole_number
from jaxqd.data._counts import Counts
from jaxqd.estimation import _conditional, _status
from jaxqd.estimation._conditional import Sample
from jaxqd.estimation._distance import Distance
from jaxqd.estimation._estimate import Estimate, conclude
from jaxqd.estimation._forms import FORMS, Rows
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._small_matrices import inverse, sandwich
from jaxqd.estimation._solver import Solution
from jaxqd.estimation._window import Window, lay_out
from jaxqd.model._family import Family

MAX_CELLS = 2**20
_WEIGHTS = ("iterated", "continuous", "empirical", "identity")


@dataclass(frozen=True, repr=False)
class QDE:
    """The estimator that minimises uᵀ U u, where u holds the residuals of the recursion.

    With the defaults it equals the maximum likelihood estimator conditional on the range used.

    Args:
        form: `"residual"` is p̂_i − Σ φ_j p̂_{i−j}. For order 1, `"ratio"`, `"log_ratio"` and
            `"inverse_ratio"` compare p̂_i / p̂_{i−1} with φ.
        weights: `"iterated"`: Σ*⁻¹ from the model pmf at the current θ. `"continuous"`: from
            φ(θ) and p̂, inside the objective. `"empirical"`: fixed, from p̂ and the observed
            ratios, or a first-stage φ above order 1. `"identity"` or a symmetric positive
            definite matrix with one row per residual: fixed, with sandwich standard errors.
        jacobian: For iterated weights, ∂Φ/∂θ at the model pmf (`"expected"`) or at p̂
            (`"observed"`).
        lower, upper: The cells used; by default the smallest and largest observed values.
            `upper="first_gap"` stops before the first empty cell. The ratio forms and the
            continuous and empirical weights need positive cells, so they always stop there.
        boundary_rows: Add the r − 1 rows that tie the first r cells of the range together.

    >>> QDE(form="ratio", upper=5)
    QDE(form='ratio', upper=5)
    """

    form: Literal["residual", "ratio", "log_ratio", "inverse_ratio"] = "residual"
    weights: Any = "iterated"
    jacobian: Literal["expected", "observed"] = "expected"
    lower: int | None = None
    upper: int | Literal["first_gap"] | None = None
    boundary_rows: bool = True

    def __post_init__(self) -> None:
        check_choice("form", self.form, FORMS)
        check_choice("jacobian", self.jacobian, ("expected", "observed"))
        check_choice("boundary_rows", self.boundary_rows, (True, False))
        if isinstance(self.weights, str):
            check_choice("weights", self.weights, _WEIGHTS)
        else:
            object.__setattr__(self, "weights", _frozen_matrix(self.weights))
        if self.lower is not None:
            object.__setattr__(self, "lower", whole_number("lower", self.lower))
        if isinstance(self.upper, str):
            check_choice("upper, if not a number,", self.upper, ("first_gap",))
        elif self.upper is not None:
            object.__setattr__(self, "upper", whole_number("upper", self.upper, self.lower or 0))

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            return f"<{len(value)} × {len(value)}>" if isinstance(value, tuple) else repr(value)

        changed = [f.name for f in fields(self) if getattr(self, f.name) != f.default]
        return f"QDE({', '.join(f'{name}={show(getattr(self, name))}' for name in changed)})"

    @property
    def _last_cell(self) -> int | None:
        return None if isinstance(self.upper, str) else self.upper

    @property
    def _named_cells(self) -> list[int]:
        """Cells that a simulated table must hold, however rare they are."""
        return [cell for cell in (self.lower, self._last_cell) if cell is not None]

    @property
    def _for_distance_test(self) -> "QDE":
        """Only weights that estimate Σ*⁻¹ give a chi-square statistic."""
        efficient = self.weights in ("iterated", "continuous", "empirical")
        return self if efficient else replace(self, weights="iterated")

    @property
    def _stops_at_gap(self) -> bool:
        needs_positive = self.form != "residual" or self.weights in ("continuous", "empirical")
        return needs_positive or self.upper == "first_gap"

    def _is_conditional(self, family: Family) -> bool:
        """Whether this estimator is the conditional MLE, for which there is a closed form."""
        plain = (self.form, self.weights, self.jacobian) == ("residual", "iterated", "expected")
        return plain and not family._has_constant and (self.boundary_rows or family.order == 1)

    def _skipped_cells(self, family: Family) -> int:
        return Rows(family, self.form, self.boundary_rows).skipped_cells

    def _distance(self, parameters: Parameters) -> Distance:
        rows = Rows(parameters.family, self.form, self.boundary_rows)
        return Distance(parameters, rows, self.weights, self.jacobian)

    def _check_family(self, family: Family) -> None:
        if family.order is None:
            raise ValueError(
                f"The QDE cannot fit {family.name}: {family._why_no_recursion}. Use qd.MLE()."
            )
        if self.form != "residual" and family._has_constant:
            raise ValueError(f"{family.name} has a constant term, which needs form='residual'.")
        if self.form != "residual" and family.order > 1:
            raise ValueError(
                f"form={self.form!r} needs a recursion of order 1, but {family.name} has order "
                f"{family.order}. Use form='residual'."
            )

    def _width(self, family: Family, data: Counts) -> int:
        """The static number of cells to lay the table out on."""
        if is_traced(data._values):
            cells: float = data._span * (1 if self.lower is None else 4)
            if self._last_cell is not None:
                cells = self._last_cell - (self.lower or family.start) + 1
        else:
            values = np.asarray(data._values)
            if not is_traced(data._frequencies):
                values = values[np.asarray(data._frequencies) > 0]
            last = values.max() if self._last_cell is None else self._last_cell
            cells = (
                min(last, family._stop) - (values.min() if self.lower is None else self.lower) + 1
            )
        if self._stops_at_gap:
            cells = min(cells, data._values.size + 1)
        if cells > MAX_CELLS:
            raise ValueError(
                f"The range has {cells:,.0f} cells, and the QDE takes at most {MAX_CELLS:,}. "
                "Use qd.MLE(), or narrow the range with QDE(lower=, upper=)."
            )
        return bucket(cells)

    def _window(self, family: Family, data: Counts, width: int) -> Window:
        return lay_out(family, data, width, self.lower, self._last_cell, self._stops_at_gap)

    def _shared_window(self, family: Family, pooled: Counts, width: int) -> Window:
        """The range of a regression, before each class stops at its own first gap."""
        return lay_out(
            family, pooled, width, self.lower, self._last_cell, False, self._stops_at_gap
        )

    def _estimate(self, parameters: Parameters, data: Counts, given: Array, width: int) -> Estimate:
        window = self._window(parameters.family, data, width)
        sample = Sample(window, given)
        start = _conditional.starting_point(parameters, sample)
        solution = self._minimise(parameters, sample, start)[0]
        if self._is_conditional(parameters.family):
            covariance = inverse(solution.curvature, solution.held) / jnp.sum(window.kept)
        else:
            parts = self._distance(parameters).bread_and_meat(solution.point, sample)
            covariance = sandwich(*parts, solution.held)
        return conclude(
            parameters, solution, covariance / window.n, given, window.lower, window.upper
        )

    def _minimise(
        self, parameters: Parameters, sample: Sample, start: Array, point_only: bool = False
    ) -> tuple[Solution, Array]:
        """The solution, and the distance there. Every other QDE starts from the default one."""
        first = parameters.solve(
            partial(_conditional.local_model, parameters), start, sample, point_only=point_only
        )
        if self._is_conditional(parameters.family):
            return first, _conditional.pearson_distance(parameters, first.point, sample)
        restart = restart_from(first.point, first.status)
        distance = self._distance(parameters)
        staged = distance.stage(restart, sample)
        solution = parameters.solve(distance.local_model, restart, staged)
        solution = solution._replace(iterations=jnp.maximum(first.iterations, solution.iterations))
        return solution, distance.value(solution.point, staged)

    def _check_rows(self, parameters: Parameters, lower: int, upper: int) -> None:
        rows = max(upper - lower + 1 - self._skipped_cells(parameters.family), 0)
        gap = ", which stops at the first empty cell," if self._stops_at_gap else ""
        if rows < len(parameters.free):
            raise ValueError(
                f"There are fewer rows than parameters: the range {lower} to {upper}{gap} gives "
                f"{rows} rows, and {parameters.family.name} has {len(parameters.free)} free. "
                "The QDE needs more distinct values or a fixed parameter; or try qd.MLE()."
            )
        if not isinstance(self.weights, str) and len(self.weights) != rows:
            raise ValueError(
                f"The weight matrix has {len(self.weights)} rows, but the range {lower} to "
                f"{upper}{gap} gives {rows}."
            )

    def _check_range(self, parameters: Parameters, data: Counts, lower: int, upper: int) -> None:
        """Explain a range that cannot carry the fit."""
        self._check_rows(parameters, lower, upper)
        if not data.frequencies[(data.values >= lower) & (data.values <= upper)].any():
            raise ValueError(f"The range {lower} to {upper} is empty: it has no observations.")


def restart_from(point: Array, status: Array) -> Array:
    """A fit that ran to an edge hands on a point at which the data can still be felt."""
    return jnp.where(status == _status.CONVERGED, point, jnp.clip(point, -8.0, 8.0))


def _frozen_matrix(weights: Any) -> tuple[tuple[float, ...], ...]:
    matrix = np.asarray(weights, float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"A weight matrix must be square, but this has shape {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise ValueError("A weight matrix must be finite.")
    if np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max():
        raise ValueError("A weight matrix must be symmetric.")
    matrix = (matrix + matrix.T) / 2
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError("A weight matrix must be positive definite.") from None
    return tuple(map(tuple, matrix.tolist()))
