"""Families that run on the kernels of others, and so compile nothing of their own."""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from jaxqd.model._jet import Chart, Jet
from jaxqd.model._law import Diagnosis

if TYPE_CHECKING:
    from jaxqd.model._family import Family
    from jaxqd.model._table import Asked, Table


class Composite(Protocol):
    """The concrete counterpart of such a family's law. An answer of None leaves it to the law."""

    @property
    def families(self) -> tuple["Family", ...]: ...

    def parameters(self, theta: np.ndarray) -> list[np.ndarray]:
        """Those of each of the families."""

    def log_probabilities(self, chart: Chart, cells: np.ndarray, depth: float) -> Jet | None: ...

    def tabulate(self, chart: Chart, asked: "Asked") -> "Table": ...

    def diagnose(self, theta: np.ndarray) -> Diagnosis | None: ...

    def guess(self, mean: Any, variance: Any) -> Any:
        """It serves a trace too."""
