"""The result of `fit`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd._display import Text
from jaxqd._runtime import compiled
from jaxqd.data._counts import Counts
from jaxqd.estimation._equations import Equations, equations
from jaxqd.estimation._estimate import Estimate
from jaxqd.estimation._estimated import Estimated, over_batch
from jaxqd.estimation._likelihood import log_likelihood
from jaxqd.estimation._mle import Estimator
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._qde import QDE
from jaxqd.estimation._report import explain, limit_of, range_used, summarise
from jaxqd.model._distribution import Distribution
from jaxqd.model._domains import Domain
from jaxqd.model._family import Family
from jaxqd.model._faults import warn_of_nan

if TYPE_CHECKING:
    import pandas as pd

    from jaxqd.inference._gof import Cells, Method
    from jaxqd.inference._test_result import TestResult

_MAX_ROWS = 2**22


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimated):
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
        loglik = _loglik(self)
        if self._is_single and self.status != "not_finite" and np.isnan(loglik):
            warn_of_nan(self.distribution)
        return loglik

    def confint(
        self, level: float = 0.95, *, bootstrap: int | None = None, key: Array | None = None
    ) -> dict[str, tuple[Array, Array]]:
        """Intervals that stay inside each domain.

        By default they are Wald intervals on the log or logit scale, and a parameter without a
        standard error gets its whole domain. With `bootstrap` and `key`, they are percentiles of
        the estimates from that many tables drawn from the fitted distribution.
        """
        from jaxqd.simulation._bootstrap import bootstrap_intervals

        if bootstrap is None and key is None:
            return super().confint(level)
        self._require_single("The bootstrap")
        return bootstrap_intervals(self, level, bootstrap, key)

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

    def frequencies(self) -> "pd.DataFrame":
        """Observed and expected frequencies of each count. The last count means "or more"."""
        import pandas as pd

        self._require_single("frequencies()")
        last = min(self.data.values[-1] + (not self.data.open_last), self.family._stop)
        if last - self.family.start >= _MAX_ROWS:
            raise ValueError(f"{last:,.0f} counts are above the limit of {_MAX_ROWS:,} rows.")
        counts = np.arange(self.family.start, max(last, self.family.start) + 1, dtype=int)
        rows = np.clip(self.data.values - counts[0], 0, counts.size - 1)
        law = self.distribution
        shares = np.append(law.pmf(counts[:-1]), law.sf(counts[-1] - 1))
        observed = np.bincount(rows, self.data.frequencies, counts.size)
        columns = {"observed": observed, "expected": float(self._n) * shares}
        return pd.DataFrame(columns, pd.Index(counts, name="count"))

    def summary(self) -> Text:
        """Estimates, intervals, the range used, the likelihood and the test of fit, as text."""
        from jaxqd.inference._gof import FitTest, quiet_test

        self._require_single("summary()")
        return summarise(self, range_used(self), quiet_test(FitTest(), self))

    def __repr__(self) -> str:
        if not self._is_single:
            return f"<Fit of {self.family.name}, traced or batched>"
        return f"<Fit {self._label} by {self.estimator!r}: {self.status}>"

    @property
    def _label(self) -> str:
        return repr(self.distribution)

    @property
    def _limit(self) -> str:
        return limit_of(self.distribution)

    @property
    def _parameters(self) -> Parameters:
        return Parameters(self.family, self._fixed)

    @property
    def _free_domains(self) -> dict[str, Domain]:
        return {name: d for name, d in self.family.params.items() if name not in self._fixed}

    @property
    def _n(self) -> Array:
        return self.data.n


@compiled()
def _loglik(fit: Fit) -> Array:
    return over_batch(
        lambda one: log_likelihood(one.family, jnp.stack(one._estimate.values), one.data), fit
    )
