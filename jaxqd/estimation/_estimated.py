"""What every fitted model offers, with or without covariates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxqd._display import Text
from jaxqd._runtime import compiled, is_traced
from jaxqd.estimation import _status
from jaxqd.model._domains import Domain

if TYPE_CHECKING:
    import pandas as pd


class Estimated(ABC):
    _estimate: Any

    @property
    @abstractmethod
    def params(self) -> dict[str, Array]: ...

    @property
    @abstractmethod
    def stderr(self) -> dict[str, Array]: ...

    @property
    @abstractmethod
    def loglik(self) -> Array: ...

    @abstractmethod
    def summary(self) -> Text: ...

    @property
    @abstractmethod
    def _free_domains(self) -> dict[str, Domain]: ...

    @property
    @abstractmethod
    def _n(self) -> Array: ...

    @property
    def status(self) -> str | _status.Status:
        """`converged`, `boundary`, `not_identified`, `iteration_limit` or `not_finite`."""
        return _status.status_of(self._estimate.status)

    @property
    def converged(self) -> Array:
        return self._estimate.status == _status.CONVERGED

    @property
    def aic(self) -> Array:
        return 2 * len(self._free_domains) - 2 * self.loglik

    @property
    def bic(self) -> Array:
        return jnp.log(self._n) * len(self._free_domains) - 2 * self.loglik

    def confint(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Wald intervals, on the log or logit scale where that keeps them inside a domain.

        A parameter without a standard error gets its whole domain.
        """
        check_level(level)
        domains, stderr = self._free_domains, self.stderr
        return {
            name: wald_intervals(domains[name], value, stderr[name], level)
            if name in domains
            else (value, value)
            for name, value in self.params.items()
        }

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """Each parameter's `estimate`, `stderr` and interval, from `low` to `high`."""
        import pandas as pd

        self._require_single("to_frame()")
        params, stderr = self.params, self.stderr
        rows = [[params[name], stderr[name], *ends] for name, ends in self.confint(level).items()]
        index = pd.Index(list(params), name="parameter")
        return pd.DataFrame(np.array(rows), index, ["estimate", "stderr", "low", "high"])

    def _repr_html_(self) -> str | None:
        return self.summary()._repr_html_() if self._is_single else None

    @property
    def _is_single(self) -> bool:
        status = self._estimate.status
        return isinstance(status, Array | np.ndarray) and not is_traced(status) and not status.ndim

    def _require_single(self, what: str) -> None:
        if not self._is_single:
            raise ValueError(f"{what} needs one concrete fit, not a traced or batched one.")


def over_batch(function: Callable[[Any], Any], fit: Any) -> Any:
    """`function(fit)`, mapped over any leading axes that `vmap` left on the fit."""
    for _ in range(fit._estimate.status.ndim):
        function = jax.vmap(function)
    return function(fit)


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
