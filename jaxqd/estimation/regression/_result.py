"""The result of `regress`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd._display import Text
from jaxqd._runtime import compiled
from jaxqd.estimation._estimated import Estimated, over_batch
from jaxqd.estimation._mle import Estimator
from jaxqd.estimation.regression import _tables
from jaxqd.estimation.regression._classes import Observations
from jaxqd.estimation.regression._core import Coefficients, Grouped, likelihood_problem, qde_problem
from jaxqd.estimation.regression._design import Design
from jaxqd.estimation.regression._objectives import Distances
from jaxqd.estimation.regression._structure import Structure
from jaxqd.model._distribution import Distribution
from jaxqd.model._domains import Domain
from jaxqd.model._family import Family

if TYPE_CHECKING:
    import pandas as pd

    from jaxqd.inference._gof import Cells, Method
    from jaxqd.inference._test_result import TestResult


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Regression(Estimated):
    """A fitted regression. It is a pytree, and shares the names of a `Fit`.

    `params` is keyed by design column and then by the names of the constant parameters.
    `design` is the fitted model, for `efficiency` and `simulate`.
    """

    estimator: Estimator = field(metadata={"static": True})
    _width: int = field(metadata={"static": True})
    design: Design
    _observations: Observations
    _estimate: Coefficients

    @property
    def family(self) -> Family:
        return self.design.family

    @property
    def params(self) -> dict[str, Array]:
        return self.design.params

    @property
    def stderr(self) -> dict[str, Array]:
        return self.design._named(self._estimate.stderr)

    @property
    def cov(self) -> Array:
        """The covariance matrix, in the order of `params`."""
        order = np.array(self.design._order)
        return self._estimate.cov[..., order[:, None], order]

    @property
    def message(self) -> str:
        """The status in words, with advice."""
        self._require_single("message")
        return _tables.explain(self)

    @property
    def loglik(self) -> Array:
        """The log-likelihood of all the data, constants included."""
        return _loglik(self._bare())

    def predict(self, data: Any = None, *, exposure: Any = None) -> Distribution:
        """The fitted distribution of each row of `data`, or of the data. See `Design.predict`."""
        return self.design.predict(data, exposure=exposure)

    def coefficients(self, level: float = 0.95) -> "pd.DataFrame":
        """Estimates, standard errors, Wald tests against 0, and intervals."""
        self._require_single("coefficients()")
        return _tables.coefficients(self, level)

    def frequencies(self, by_class: bool = False) -> "pd.DataFrame":
        """Observed and expected frequencies of each count. The last count means "or more"."""
        self._require_single("frequencies()")
        return _tables.frequencies(self, by_class)

    def classes(
        self, cells: "Cells" = "expected", *, method: "Method" = "distance"
    ) -> "pd.DataFrame":
        """Each class's covariates, size `n`, `rows` in the distance, and its share of `gof`.

        A class's `df` is not reduced for the coefficients, so its `pvalue` is conservative.
        """
        from jaxqd.inference._regression_gof import class_table

        self._require_single("classes()")
        return class_table(self, cells, method)

    def gof(self, cells: "Cells" = "expected", *, method: "Method" = "distance") -> "TestResult":
        """The sum over classes of the statistic in `Fit.gof`. It needs well-filled classes."""
        from jaxqd.inference._regression_gof import overall_test

        return overall_test(self, cells, method)

    def summary(self) -> Text:
        """The coefficient table, the classes and the likelihood, as text."""
        self._require_single("summary()")
        return _tables.summarise(self)

    def __repr__(self) -> str:
        ending = self.status if self._is_single else "traced or batched"
        return f"<Regression of {self.family.name} by {self.estimator!r}: {ending}>"

    @property
    def _structure(self) -> Structure:
        return self.design._structure

    @property
    def _free_domains(self) -> dict[str, Domain]:
        return self._structure.domains

    @property
    def _n(self) -> Array:
        return self.design._sizes.sum(axis=-1)

    def _bare(self) -> "Bare":
        """Without the labels, which differ between data sets and would compile again."""
        data = Grouped(self.design._covariates, self._observations)
        return Bare(self._structure, self.estimator, self._width, data, self._estimate)

    def _rows(self) -> np.ndarray:
        return np.asarray(_rows(self._bare()))[: self.design._labels.count]

    def _row_blocks(self) -> dict[str, np.ndarray]:
        """Each free parameter's design matrix, with a row for each row of the data."""
        structure, names = self._structure, list(self.family.params)
        matrix = np.asarray(self.design._covariates.matrix)[self.design._labels.membership.value]
        pairs = zip(structure.parameters.free, structure.spans, strict=True)
        return {names[j]: matrix[:, span] for j, span in pairs}

    def _row_exposures(self) -> np.ndarray:
        return np.asarray(self.design._covariates.exposure)[self.design._labels.membership.value]

    def _typical(self) -> Distribution:
        """The fitted distribution of the largest class."""
        largest = int(np.argmax(self.design._sizes))
        return self.design._of_class(largest)

    def _describe_class(self, index: int) -> str:
        row = _tables.class_frame(self).iloc[[index]].to_dict("records")[0]
        return ", ".join(f"{name} = {value}" for name, value in row.items()) or "the only one"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bare:
    """What traced code needs of a regression."""

    structure: Structure = field(metadata={"static": True})
    estimator: Estimator = field(metadata={"static": True})
    width: int = field(metadata={"static": True})
    data: Grouped
    _estimate: Coefficients

    def distances(self) -> tuple[Distances, Any]:
        """The efficient QDE on this fit's ranges, and its problem."""
        problem = qde_problem(
            self.structure, self.estimator, self.width, self.data, self._estimate.frame
        )
        return Distances(self.structure, self.estimator._for_distance_test), problem


@compiled()
def _loglik(bare: Bare) -> Array:
    def one(fit: Bare) -> Array:
        likelihood, problem = likelihood_problem(fit.structure, fit.data, fit._estimate.frame)
        failed = jnp.isnan(jnp.sum(fit._estimate.values))
        return jnp.where(failed, jnp.nan, likelihood.value(fit._estimate.point, problem))

    return over_batch(one, bare)


@compiled()
def _rows(bare: Bare) -> Array:
    distances, problem = bare.distances()
    return distances.rows(problem.classes)
