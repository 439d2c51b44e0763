"""The result of every hypothesis test."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc

from jaxqd._runtime import is_traced

TOO_FEW_CELLS = (
    "too few cells have an expected count of at least 5. Use the bootstrap: "
    "fit.gof(cells='fit', bootstrap=2000, key=jax.random.key(0))"
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class TestResult:
    """A test's `name`, `statistic`, degrees of freedom `df` and `pvalue`. It is a pytree.

    The statistic and p-value are NaN when the test cannot be made.
    """

    __test__ = False

    name: str = field(metadata={"static": True})
    statistic: Array
    df: Array
    pvalue: Array
    # Padded with −1.
    _cells: Array

    @property
    def cells(self) -> Any:
        """The cells that the test used. A traced or batched result pads them with −1."""
        if is_traced(self._cells) or self._cells.ndim > 1:
            return self._cells
        cells = np.asarray(self._cells)
        return cells[cells >= 0]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.statistic) or not hasattr(self.statistic, "dtype"):
            return f"<{self.name} test, traced or batched>"
        if np.isnan(self.pvalue):
            reason = TOO_FEW_CELLS if self.df < 1 else "the fit behind it failed"
            return f"{self.name}: no test, as {reason}"
        cells = self.cells
        where = f", on {cells.size} cells from {cells[0]} to {cells[-1]}" if cells.size else ""
        return f"{self.name} = {self.statistic:.4g}, df = {self.df}, p = {self.pvalue:.4g}{where}"


def chi_square_test(name: str, statistic: Array, df: Array, cells: Array) -> TestResult:
    statistic = jnp.where(df > 0, statistic, jnp.nan)
    # NaN would keep the incomplete gamma function's loop from ending early.
    finite = jnp.isfinite(statistic)
    pvalue = gammaincc(jnp.maximum(df, 1) / 2, jnp.where(finite, statistic, 1.0) / 2)
    pvalue = jnp.where(finite, pvalue, jnp.where(statistic > 0, 0.0, jnp.nan))
    return TestResult(name, statistic, jnp.maximum(df, 0), pvalue, cells)
