"""A composite family on part of its range, still on the kernels of its parts."""

from dataclasses import dataclass

import numpy as np

from jaxqd.model._expansions import guess, log_probabilities
from jaxqd.model._family import Family
from jaxqd.model._faults import diagnose
from jaxqd.model._jet import Chart, Jet
from jaxqd.model._law import Diagnosis
from jaxqd.model._logspace import is_zero
from jaxqd.model._table import Asked, Table, tabulate


@dataclass(frozen=True, eq=False)
class Cut:
    base: Family
    start: int
    stop: float

    @property
    def families(self) -> tuple[Family, ...]:
        return (self.base,)

    def parameters(self, theta: np.ndarray) -> list[np.ndarray]:
        return [theta]

    def log_probabilities(self, chart: Chart, cells: np.ndarray, depth: float) -> Jet | None:
        table = self.tabulate(chart, Asked())
        if table.log_total is None or not (chart.rough or table.settled.all()):
            return None
        # The table ends where its sum has settled, which may be before these cells.
        found = log_probabilities(self.base, chart, cells)
        return (found - table.log_total).where(~is_zero(found.value))

    def tabulate(self, chart: Chart, asked: Asked) -> Table:
        reach = np.clip(asked.reach, self.start, self.stop)
        table = tabulate(self.base, chart, *asked._replace(reach=reach, depth=-np.inf))
        cells, is_bounded = table.cells[None], self.stop <= table.cells[-1]
        tail = None if is_bounded else table.tail
        if cells.max() < self.start or (tail and self.stop < np.inf):
            return table.unsettled()._replace(log_total=None)
        logs = table.logs.where((cells >= self.start) & (cells <= self.stop))
        total = logs.log_sum()
        if tail is not None:
            total = total.log_add(tail.moment_above(table.cells[-1])[0])
            tail = tail.scaled(total.map(np.negative))
        complete = table.complete | (table.normalised & is_bounded)
        logs = (logs - total).where(~is_zero(logs.value))
        return Table(
            table.origin,
            logs,
            complete,
            complete & False,
            table.fault,
            table.faulty_cell,
            tail,
            total,
        )

    def diagnose(self, theta: np.ndarray) -> Diagnosis | None:
        """What is wrong with the base may lie past the end of the range."""
        found = diagnose(self.base, theta)
        return None if self.stop < np.inf and found.fault.any() else found

    def guess(self, mean: float, variance: float) -> np.ndarray:
        return guess(self.base, mean, variance)
