"""The result of `fit`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxqd._runtime import compiled, is_traced
from jaxqd.data._counts import Counts
from jaxqd.estimation import _status
from jaxqd.estimation._equations import Equations, equations
from jaxqd.estimation._estimate import Estimate
from jaxqd.estimation._likelihood import log_likelihood
from jaxqd.estimation._mle import Estimator
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._qde import QDE
from jaxqd.estimation._report import Text, explain, summarise
from jaxqd.model._distribution import Distribution
from jaxqd.model._domains import Domain
from jaxqd.model._family import Family

if TYPE_CHECKING:
    from jaxqd.inference._gof import Cells, Method
    from jaxqd.inference._test_result import TestResult


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted family. It is a pytree, so `jit` and `vmap` can return it."""

    family: Family = field(metadata={"static": True})
    estimator: Estimator = field(metadata={"static": True})
    _fixed: frozenset[str] = field(metadata={"static": True})
    _width: int = field(metadata={"static": True})
    data: Counts
    _estimate: Estimate

    @property
    def params(self) -> dict[str, Array]:
        """Estimates and fixed values by name."""
        return dict(zip(self.family.params, self._estimate.values, strict=True))

    @property
    def stderr(self) -> dict[str, Array]:
        """Standard errors: 0 if fixed, and NaN for a parameter on an edge or not identified."""
        return dict(zip(self.family.params, self._estimate.stderr, strict=True))

    @property
    def cov(self) -> Array:
        """The covariance matrix, in the order of `params`."""
        return self._estimate.cov

    @property
    def status(self) -> str | _status.Status:
        """`converged`, `boundary`, `not_identified`, `iteration_limit` or `not_finite`."""
        return _status.status_of(self._estimate.status)

    @property
    def converged(self) -> Array:
        return self._estimate.status == _status.CONVERGED

    @property
    def message(self) -> str:
        """The status in words, with advice."""
        self._require_single("message")
        return explain(self)

    @property
    def range(self) -> tuple[Array, Array]:
        """The first and last cell that the estimator used."""
        return self._estimate.lower, self._estimate.upper

    @property
    def distribution(self) -> Distribution:
        return Distribution(self.family, self._estimate.values)

    @property
    def loglik(self) -> Array:
        """The log-likelihood of all the data under `distribution`, constants included."""
        return _loglik(self)

    @property
    def aic(self) -> Array:
        return 2 * len(self._parameters.free) - 2 * self.loglik

    @property
    def bic(self) -> Array:
        return jnp.log(self.data.n) * len(self._parameters.free) - 2 * self.loglik

    def confint(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Wald intervals on the log or logit scale, so that they stay inside each domain.

        A parameter without a standard error gets its whole domain.
        """
        check_level(level)
        return {
            name: (value, value)
            if name in self._fixed
            else wald_intervals(self.family.params[name], value, self.stderr[name], level)
            for name, value in self.params.items()
        }

    def gof(
        self,
        cells: "Cells" = "expected",
        *,
        method: "Method" = "distance",
        bootstrap: int | None = None,
        key: Array | None = None,
    ) -> "TestResult":
        """Test that the data come from this family.

        Args:
            cells: `"expected"` keeps the test's size: D² is minimised again on the cells with
                an expected count of at least 5, and the other methods pool cells until each
                class has that many. For D², `"fit"` is Luong & Doray's statistic on the
                estimation range, which rejects too often when cells are sparse. For the other
                methods, a list gives the first value of each class: `[0, 1, 2, 5]`.
            method: `"distance"` is D², which ignores truncation. `"pearson"` and
                `"likelihood_ratio"` compare classes that cover the whole support.
            bootstrap: Take the p-value from this many tables drawn from the fitted
                distribution with `key`. With `cells="fit"` that suits sparse tables.
        """
        from jaxqd.inference._gof import FitTest, composite_test
        from jaxqd.simulation._bootstrap import bootstrap_test

        test = FitTest.checked(method, cells, self.family, self.data)
        if bootstrap is None and key is None:
            return composite_test(test, self)
        self._require_single("The bootstrap")
        return bootstrap_test(test, self, bootstrap, key)

    def equations(self) -> Equations:
        """The residuals, S and Σ* at the estimate."""
        if not isinstance(self.estimator, QDE):
            raise ValueError("Only a fit by the QDE has these equations.")
        return equations(self.estimator, self._parameters, self._width, self.data, self._estimate)

    def summary(self) -> Text:
        """Estimates, intervals, the range used, the likelihood and the test of fit, as text."""
        from jaxqd.inference._gof import FitTest, quiet_test

        self._require_single("summary()")
        return summarise(self, quiet_test(FitTest(), self))

    def __repr__(self) -> str:
        if not self._is_single:
            return f"<Fit of {self.family.name}, traced or batched>"
        return f"<Fit {self.distribution!r} by {self.estimator!r}: {self.status}>"

    @property
    def _parameters(self) -> Parameters:
        return Parameters(self.family, self._fixed)

    @property
    def _is_single(self) -> bool:
        status = self._estimate.status
        return isinstance(status, Array | np.ndarray) and not is_traced(status) and not status.ndim

    def _require_single(self, what: str) -> None:
        if not self._is_single:
            raise ValueError(f"{what} needs one concrete fit, not a traced or batched one.")


def over_batch(function: Any, fit: Fit) -> Any:
    """`function(fit)`, mapped over any leading axes that `vmap` left on the fit."""
    for _ in range(fit._estimate.status.ndim):
        function = jax.vmap(function)
    return function(fit)


@compiled()
def _loglik(fit: Fit) -> Array:
    return over_batch(
        lambda one: log_likelihood(one.family, jnp.stack(one._estimate.values), one.data), fit
    )


def check_level(level: float) -> None:
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")


@compiled(static=1)
def wald_intervals(
    domain: Domain, values: ArrayLike, stderr: ArrayLike, level: float
) -> tuple[Array, Array]:
    low, high = domain.wald_interval(jnp.asarray(values), -ndtri((1 - level) / 2) * stderr)
    unknown = jnp.isnan(stderr)
    return jnp.where(unknown, domain.lo, low), jnp.where(unknown, domain.hi, high)
