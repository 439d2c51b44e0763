"""Which numbers are the observed values, and which are frequencies."""

from typing import Any

import numpy as np

from jaxqd.data._layout import Layout
from jaxqd.data._shapes import looks_like_rows
from jaxqd.data._words import FREQUENCY, TALLY, VALUE, labels_rows, normalised

Choice = str | int | None


def choose_columns(layout: Layout, column: Choice, frequency: Choice) -> tuple[int, int | None]:
    """The position of the values, and that of the frequencies unless the rows are observations."""
    if frequency is None:
        named = _named(layout, FREQUENCY)
        if len(named) > 1:
            raise _doubt(layout, "several columns are named as frequencies")
        weights = named[0] if named else None
    else:
        weights = None if frequency is False else _position(layout, frequency)

    if column is not None:
        values = _position(layout, column)
        if frequency is None and values == weights:
            return values, None
        if values == weights:
            raise ValueError("the values and the frequencies cannot be the same column.")
        if frequency is None and weights is None and _lists_cells(layout, values):
            raise _doubt(layout, f"{layout.name(values)} lists each value once, as a table does")
        return values, weights

    others = [j for j in layout.numeric if j != weights]
    if weights is not None:
        for candidates in (_named(layout, {"count"}), _named(layout, VALUE), others):
            if len(candidates) == 1 and candidates != [weights]:
                return candidates[0], weights
        raise _doubt(layout, f"it is not clear what {layout.name(weights)} is the frequency of")
    if frequency is None and len(others) == 2 and _is_table(layout, *others):
        return others[0], others[1]
    observed = [j for j in range(len(layout.body.columns)) if not _only_labels(layout, j)]
    if len(observed) == 1 or len(layout.body.columns) == 1:
        return (observed or [0])[0], None
    raise _doubt(layout, "it is not clear which column holds the counts")


def _doubt(layout: Layout, cause: str) -> ValueError:
    names = ", ".join(map(layout.name, range(min(len(layout.body.columns), 12))))
    return ValueError(
        f"line {layout.body.lines[0]} on: {cause}. From {names}, choose the column of counts, "
        "and the frequency column if it is a table or frequency=False if not."
    )


def _named(layout: Layout, words: set[str]) -> list[int]:
    return [j for j, name in enumerate(layout.names or []) if normalised(name) in words]


def _position(layout: Layout, choice: Any) -> int:
    width = len(layout.body.columns)
    found = layout.find(choice) if isinstance(choice, str) else []
    if not found and str(choice).isdecimal() and 1 <= int(choice) <= width:
        found = [int(choice) - 1]
    if len(found) != 1:
        names = ", ".join(map(layout.name, range(width)))
        count = "more than one" if found else "no"
        raise ValueError(f"there is {count} column {choice!r}. Counting from 1, they are: {names}.")
    return found[0]


def _values(layout: Layout, *columns: int) -> list[np.ndarray]:
    """In the rows where all of them are numbers."""
    found = [layout.by_row(j, whole=True) for j in columns]
    return [values[np.isfinite(sum(found))] for values in found]


def _lists_cells(layout: Layout, column: int) -> bool:
    others = [j for j in layout.numeric if j != column and not _only_labels(layout, j)]
    if not others or layout.body.columns[column].texts.size < len(layout.body):
        return False
    (values,) = _values(layout, column)
    return (
        values.size > 2 and bool(np.all(np.diff(values) > 0)) and np.ptp(values) < 2 * values.size
    )


def _only_labels(layout: Layout, column: int) -> bool:
    """Whether the column names the rows, and can hold neither values nor classes of them."""
    texts = layout.body.columns[column].texts
    if column not in layout.numeric and not any(text[:1].isdigit() for text in texts[:100]):
        return True
    return layout.names is not None and labels_rows(layout.names[column]) and column == 0


def _is_table(layout: Layout, first: int, second: int) -> bool:
    names = None if layout.names is None else [normalised(layout.names[j]) for j in (first, second)]
    if names is not None:
        if names[1] not in TALLY or (names[0] and labels_rows(names[0])):
            return False
        if names[0] in VALUE - {"x", "i"}:
            return True
    values, frequencies = _values(layout, first, second)
    if not values.size or looks_like_rows(values, frequencies):
        return False
    if names is not None:
        return np.unique(values).size == values.size and (values.min() == 0 or names[0] in VALUE)
    swapped = np.all(np.diff(frequencies) > 0) and not np.all(np.diff(values) > 0)
    far_from_zero = values.min() > 1000 and np.all(np.diff(values) == 1)
    return not (swapped or far_from_zero)
