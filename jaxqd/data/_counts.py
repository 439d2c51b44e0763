"""A table of values and their frequencies."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqd._display import frame_html
from jaxqd._runtime import Values, bucket, is_traced, namespace
from jaxqd.data._numbers import split_open
from jaxqd.data._pandas import values_and_frequencies

if TYPE_CHECKING:
    import pandas as pd


LARGEST_VALUE = 2**53
_TRACED_SPAN = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Counts:
    """Count data as a frequency table. Build it with `from_table` or `from_observations`.

    It is a pytree, padded to one of a few lengths, so tables of similar size share compiled
    code and can be stacked for `vmap`.
    """

    _values: Any
    _frequencies: Any
    _length: Any
    # Values from here on mean "this or more". It is inf for a closed table.
    _open_from: Any
    # A bound on the number of cells from the smallest value to the largest.
    _span: int = field(metadata={"static": True})
    open_last: bool = field(metadata={"static": True})
    # The values are known to be consecutive, and there are `_span` of them.
    _dense: bool = field(default=False, metadata={"static": True})

    @classmethod
    def from_table(cls, values: Values, frequencies: Values, open_last: bool = False) -> "Counts":
        """Each value was seen with the given frequency.

        Values may be unsorted or repeated. Frequencies may be fractional, and may be traced.
        Traced values must span at most 256 cells, or as many as there are values.
        With `open_last`, the largest value means "this value or more".

        >>> Counts.from_table([2, 0, 1], [4, 10, 7])
        Counts({0: 10, 1: 7, 2: 4}, n=21)
        """
        values, frequencies = as_vector("values", values), as_vector("frequencies", frequencies)
        if values.shape != frequencies.shape:
            raise ValueError(
                f"There are {values.size} values but {frequencies.size} frequencies; "
                "each value needs one."
            )
        if values.size == 0:
            raise ValueError("The data are empty: there are no counts.")
        if not is_traced(frequencies):
            check_frequencies(frequencies)
        if is_traced(values):
            span = bucket(values.size, _TRACED_SPAN)
        else:
            check_values(values)
            values, frequencies = _merge_repeats(values, frequencies)
            span = bucket(values[-1] - values[0] + 1)
        padding = np.zeros(bucket(values.size) - values.size)
        return cls(
            namespace(values).concatenate([values, values[-1] + padding]),
            namespace(frequencies).concatenate([frequencies, padding]),
            np.float64(values.size),
            values.max() if open_last else np.float64(np.inf),
            span,
            bool(open_last),
        )

    @classmethod
    def from_observations(cls, x: Values) -> "Counts":
        """Tabulate raw observations.

        >>> Counts.from_observations([0, 2, 0, 1])
        Counts({0: 2, 1: 1, 2: 1}, n=4)
        """
        x = as_vector("observations", x)
        if is_traced(x):
            return cls.from_table(x, np.ones(x.size))
        check_values(x)
        return cls.from_table(*np.unique(x, return_counts=True))

    @classmethod
    def _on_cells(cls, cells: Any, frequencies: Any, open_last: bool) -> "Counts":
        """An unchecked table on consecutive cells, as a simulation draws it."""
        open_from = cells[-1] if open_last else np.inf
        return cls(cells, frequencies, cells.size, open_from, cells.size, open_last, True)

    @property
    def values(self) -> Any:
        """The distinct values in order. In a traced or stacked table the last one repeats."""
        return self._unpadded(self._values).astype(int)

    @property
    def frequencies(self) -> Any:
        """The frequency of each value. A traced or stacked table is padded with zeros."""
        return self._unpadded(self._frequencies)

    @property
    def n(self) -> Any:
        """The number of observations."""
        return self._frequencies.sum(axis=-1)

    def to_frame(self) -> "pd.DataFrame":
        """The columns `count` and `frequency`. With `open_last`, the last count is text: `10+`."""
        import pandas as pd

        if not self._is_single:
            raise ValueError("to_frame() needs one concrete table, not a traced or stacked one.")
        counts = self.values.tolist()
        counts[-1] = f"{counts[-1]}+" if self.open_last else counts[-1]
        return pd.DataFrame({"count": counts, "frequency": self.frequencies})

    def _repr_html_(self) -> str | None:
        if not self._is_single:
            return None
        return frame_html(f"Counts, n = {self.n:,.10g}", self.to_frame().set_index("count"))

    @property
    def _is_single(self) -> bool:
        return all(_is_plain_vector(leaf) for leaf in (self._values, self._frequencies))

    def __repr__(self) -> str:
        if not self._is_single:
            return "Counts(...)"
        cells = [f"{v}: {f:.10g}" for v, f in zip(self.values, self.frequencies, strict=True)]
        if self.open_last:
            cells[-1] = cells[-1].replace(":", "+:")
        shown = cells if len(cells) <= 14 else [*cells[:10], "...", *cells[-2:]]
        return f"Counts({{{', '.join(shown)}}}, n={self.n:.10g})"

    def _unpadded(self, leaf: Any) -> Any:
        if is_traced(self._length) or leaf.ndim != 1:
            return leaf
        return (leaf if is_traced(leaf) else np.array(leaf))[: int(self._length)]


def as_counts(data: Any) -> Counts:
    """`data` as a table: a `Counts`, a mapping from value to frequency, or raw observations."""
    if isinstance(data, Counts):
        return data
    if isinstance(data, Mapping):
        return _labelled_table(list(data), list(data.values()))
    if type(data).__module__.startswith("pandas") and hasattr(data, "iloc"):
        values, frequencies = values_and_frequencies(data)
        if frequencies is not None:
            return _labelled_table(values, frequencies)
        return Counts.from_observations(values)
    if isinstance(data, list | tuple | range | jax.Array) or hasattr(data, "__array__"):
        return Counts.from_observations(data)
    raise TypeError(
        f"It is not clear how to read a {type(data).__name__} as count data. Use "
        "qd.Counts.from_observations(x), qd.Counts.from_table(values, frequencies) or "
        "qd.read_counts(path)."
    )


def _labelled_table(values: Any, frequencies: Any) -> Counts:
    """The largest value may be a label such as `10+`."""
    cells = [split_open(v) if isinstance(v, str) else (v, None) for v in values]
    if all(shift is None for _, shift in cells):
        return Counts.from_table(values, frequencies)
    numbers = as_vector("values", [v for v, _ in cells]) + [shift or 0 for _, shift in cells]
    is_open = np.array([shift is not None for _, shift in cells])
    if np.any(is_open != (numbers == numbers.max())):
        raise ValueError(f"The open cell {numbers[is_open].min():.0f}+ overlaps another value.")
    return Counts.from_table(numbers, frequencies, open_last=True)


def _is_plain_vector(leaf: Any) -> bool:
    return not is_traced(leaf) and np.ndim(leaf) == 1


def as_vector(name: str, items: Any) -> Any:
    if np.ma.is_masked(items):
        raise ValueError(f"The {name} have masked entries. Remove or fill them first.")
    if getattr(getattr(items, "dtype", None), "kind", "") in ("m", "M"):
        raise ValueError(f"The {name} must be numbers, not dates or durations.")
    try:
        vector = namespace(items).asarray(items, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The {name} must be numbers: {error}") from None
    if vector.ndim != 1:
        raise ValueError(f"The {name} must be one-dimensional, but have shape {vector.shape}.")
    return vector


def _refuse(name: str, items: np.ndarray, problems: Mapping[str, np.ndarray]) -> None:
    for problem, found in problems.items():
        if found.any():
            position = int(np.argmax(found))
            raise ValueError(f"The {name} at position {position} is {problem}: {items[position]}.")


def check_values(values: np.ndarray) -> None:
    problems = {
        "missing (NaN)": np.isnan(values),
        "infinite": np.isinf(values),
        "negative": values < 0,
        "fractional, not a whole number (integer)": values != np.floor(values),
        "too large to hold exactly (2^53 or more)": values >= LARGEST_VALUE,
    }
    _refuse("count", values, problems)


def check_frequencies(frequencies: np.ndarray, label: str = "frequency") -> None:
    problems = {
        "missing (NaN)": np.isnan(frequencies),
        "infinite": np.isinf(frequencies),
        "negative": frequencies < 0,
    }
    _refuse(label, frequencies, problems)
    if not frequencies.any():
        raise ValueError("The data are empty: every frequency is zero.")


def _merge_repeats(values: np.ndarray, frequencies: Any) -> tuple[np.ndarray, Any]:
    if not is_traced(frequencies) and (values[1:] > values[:-1]).all():
        return values, frequencies
    distinct, index = np.unique(values, return_inverse=True)
    if not is_traced(frequencies):
        return distinct, np.bincount(index, frequencies)
    # A negative frequency must not hide in a sum.
    frequencies = jnp.where(frequencies < 0, jnp.nan, frequencies)
    return distinct, jnp.zeros(distinct.size).at[index].add(frequencies)
