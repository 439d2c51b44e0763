"""`fit_bivariate` and its result."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqd import families
from jaxqd._display import Text
from jaxqd._runtime import check_choice, compiled, is_traced, warn_if_float32
from jaxqd.aggregate._bivariate import bivariate
from jaxqd.aggregate._two_way_model import Observed, Trivariate, estimate, log_cells, trivariate
from jaxqd.aggregate._two_way_table import as_table, checked_classes, class_labels, pooled_classes
from jaxqd.estimation._estimated import Estimated, over_batch
from jaxqd.estimation._fit import given_values
from jaxqd.estimation._mle import MLE
from jaxqd.estimation._report import summarise
from jaxqd.estimation._result import Fit
from jaxqd.inference._gof import explained
from jaxqd.inference._nested import locate, observations
from jaxqd.inference._pooled import NAMES, discrepancy
from jaxqd.inference._test_result import Rectangle, TestResult, chi_square_test
from jaxqd.model._distribution import Distribution
from jaxqd.model._family import Family, check_is_family

if TYPE_CHECKING:
    import pandas as pd

_TOO_FEW = "too few classes have an expected count of at least 5"


def fit_bivariate(
    shared: Family,
    data: Any,
    *,
    first: Family = families.poisson,
    second: Family = families.poisson,
    init: Mapping[str, ArrayLike] | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
) -> "BivariateFit":
    """Fit (N₀ + N₁, N₀ + N₂) to pairs of counts, by maximum likelihood from five starts.

    Args:
        shared, first, second: The families of N₀, N₁ and N₂. Their parameters' names get the
            endings `_0`, `_1` and `_2`.
        data: A two-way table of counts up to 511: a matrix whose entry [n, m] is a frequency,
            a `pandas.crosstab`, or a dict or `Counter` from pair to frequency.
        init, fixed: As in `fit`.

    >>> import jaxqd as qd
    >>> fit = qd.aggregate.fit_bivariate(qd.families.poisson, qd.datasets.accidents())
    >>> print(f"{fit.params['lam_0']:.4f} ± {fit.stderr['lam_0']:.4f}, {fit.loglik:.3f}")
    0.6389 ± 0.1682, -259.589
    """
    warn_if_float32()
    for family in (shared, first, second):
        check_is_family(family)
    model: Any = trivariate(shared, first, second)
    (parameters, given), table = given_values(model, init, fixed), as_table(data)
    if not is_traced(table):
        _check_support(model, table)
    found, _ = estimate(parameters, Observed(table, given, 0.0))
    result = BivariateFit(model, MLE(), parameters.fixed, 0, table, found)
    if not is_traced(found) and result.status != "converged":
        warnings.warn(result.message, RuntimeWarning, stacklevel=2)
    return result


def _check_support(model: Trivariate, table: np.ndarray) -> None:
    (shared, first, second), (n, m) = model.parts, np.nonzero(table)
    least = np.maximum(shared.start, np.maximum(n - first._stop, m - second._stop))
    most = np.minimum(shared._stop, np.minimum(n - first.start, m - second.start))
    if np.any(least > most):
        cell = np.argmax(least > most)
        raise ValueError(f"The pair ({n[cell]}, {m[cell]}) is outside the support of {model.name}.")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class BivariateFit(Fit):
    """A `Fit` whose `data` is a matrix of frequencies, and whose `distribution` is of a pair."""

    family: Trivariate = field(metadata={"static": True})  # type: ignore[assignment]
    data: Any

    @property
    def components(self) -> tuple[Distribution, ...]:
        """The fitted N₀, N₁ and N₂, for `bivariate(*fit.components, severities)`."""
        values = self.family.split(self._estimate.values)
        return tuple(map(Distribution, self.family.parts, values))

    @property
    def distribution(self) -> Any:
        shared, first, second = self.components
        return bivariate(shared, first, second)

    @property
    def expected(self) -> Array:
        """The fitted frequency of each cell of `data`."""
        return _expected(self.data.shape[-2:], False, self)

    @property
    def loglik(self) -> Array:
        return _loglik(self)

    def confint(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:  # type: ignore[override]
        """Wald intervals that stay inside each domain."""
        return Estimated.confint(self, level)

    def gof(  # type: ignore[override]
        self,
        cells: Literal["expected"] | Sequence[Rectangle] = "expected",
        *,
        method: Literal["pearson", "likelihood_ratio"] = "pearson",
    ) -> TestResult:
        """A chi-square test of fit, on classes that cover every pair.

        By default rows are pooled, and then columns within them, until each class expects 5.
        Classes of your own, which `jit` and `vmap` need, are each (first row, last row, first
        column, last column), with None for an open end.
        """
        return explained(self._test(cells, method), _TOO_FEW, 3)

    def frequencies(self) -> "pd.DataFrame":
        """The observed and expected frequency of each pair in `data`."""
        import pandas as pd

        self._require_single("frequencies()")
        pairs = pd.MultiIndex.from_product(
            list(map(range, self.data.shape)), names=["first", "second"]
        )
        columns = {"observed": np.ravel(self.data), "expected": np.ravel(self.expected)}
        return pd.DataFrame(columns, pairs)

    def summary(self) -> Text:
        self._require_single("summary()")
        scope = "a table of {} by {}".format(*self.data.shape)
        return summarise(self, scope, replace(self._test("expected", "pearson"), _too_few=_TOO_FEW))

    def _test(self, cells: Any, method: str) -> TestResult:
        check_choice("method", method, tuple(NAMES))
        shape = tuple(length + 1 for length in self.data.shape[-2:])
        if isinstance(cells, str):
            check_choice("A rule for cells", cells, ("expected",))
            self._require_single("Automatic pooling")
            classes = pooled_classes(np.asarray(_expected(shape, True, self)))
        else:
            classes = checked_classes(cells)
        return _grouped_test(method, classes, self, class_labels(classes, shape))

    @property
    def _n(self) -> Array:
        return self.data.sum(axis=(-2, -1))

    @property
    def _label(self) -> str:
        return f"bivariate({', '.join(map(repr, self.components))})"

    @property
    def _limit(self) -> str:
        return ""

    @property
    def _theta(self) -> Array:
        return jnp.stack(self._estimate.values)


@compiled(static=2)
def _expected(shape: tuple[int, ...], open_last: bool, fit: BivariateFit) -> Array:
    return over_batch(lambda f: f._n * f.family.probabilities(f._theta, shape, open_last), fit)


@compiled()
def _loglik(fit: BivariateFit) -> Array:
    return over_batch(lambda f: jnp.sum(f.data * log_cells(f.family, f._theta, f.data)[0]), fit)


@compiled(static=2)
def _grouped_test(
    method: str, classes: tuple[Rectangle, ...], fit: BivariateFit, labels: Any
) -> TestResult:
    def test(one: BivariateFit) -> TestResult:
        rows, columns = one.data.shape
        observed = jnp.zeros(len(classes)).at[labels[:rows, :columns]].add(one.data)
        expected = jnp.zeros(len(classes)).at[labels].add(_expected(labels.shape, True, one))
        df = jnp.asarray(len(classes) - 1 - len(one._free_domains))
        statistic = discrepancy(method, observed, expected)
        result = chi_square_test(NAMES[method], statistic, df, jnp.arange(len(classes)))
        return replace(result, _observed=observed, _expected=expected, _rectangles=classes)

    return over_batch(test, fit)


@observations.register
def _pairs_seen(fit: BivariateFit) -> tuple[Any, ...]:
    table = np.asarray(fit.data)
    return np.argwhere(table), table[table != 0]


@locate.register
def _locate(full: BivariateFit, null: BivariateFit) -> tuple[bool, bool]:
    """Fit the larger model to the smaller one's expected table."""
    table = np.asarray(_expected(full.data.shape, False, null))
    given = [full.params[name] if name in full._fixed else np.nan for name in full.params]
    found, held = estimate(full._parameters, Observed(table, np.array(given), 1.0))
    copy = replace(full, _estimate=found)
    reproduced = np.asarray(copy.expected)
    distance = np.abs(reproduced / reproduced.sum() - table / table.sum()).sum()
    return bool(distance < 1e-5), bool(copy.status == "boundary" and held == 1)
