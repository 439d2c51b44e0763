"""A table of counts from a file."""

import os
from typing import Literal

import numpy as np

from jaxqd.data._counts import LARGEST_VALUE, Counts
from jaxqd.data._layout import Decimal, Layout, opened
from jaxqd.data._numbers import split_open
from jaxqd.data._roles import choose_columns
from jaxqd.data._sheet import Column, Sheet
from jaxqd.data._totals import without_raw_total, without_table_total


def read_counts(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    frequency: str | int | Literal[False] | None = None,
    *,
    sheet: str | None = None,
    decimal: Decimal = None,
    encoding: str | None = None,
) -> Counts:
    """Read observations or a frequency table from a CSV, TSV, text or xlsx file of up to 256 MiB.

    The options are needed only where the file is ambiguous, and then an error asks for them.

    Args:
        column: The name of the column of counts, or its number from 1.
        frequency: That of the frequencies, or False if each row is one observation.
        sheet: The name of a workbook's sheet.
        decimal: The decimal mark, which settles a number such as 1.200.
        encoding: That of a text file, if it is not Unicode or Windows-1252.
    """
    with opened(path, sheet, decimal, encoding) as layout:
        if layout.names is None and len(layout.body) == 1 and len(layout.body.columns) > 2:
            layout = _as_one_column(layout)
        return _counts(layout, *choose_columns(layout, column, frequency), column is not None)


def _as_one_column(layout: Layout) -> Layout:
    texts, codes = np.unique(np.array(layout.body.row(0), object), return_inverse=True)
    lines = np.full(codes.size, layout.body.lines[0])
    return Layout(None, Sheet([Column(codes, texts)], lines, None), [0], layout.decimal)


def _counts(layout: Layout, values: int, weights: int | None, is_chosen: bool) -> Counts:
    if weights is None:
        layout = without_raw_total(layout, values, is_chosen)
    else:
        layout = without_table_total(layout, values, weights)
    codes, texts = layout.body.columns[values]
    numbers = _checked(layout, values, "count")
    layout.refuse(values, numbers % 1 != 0, "the count is fractional, not a whole number: {cell}.")
    layout.refuse(values, numbers >= LARGEST_VALUE, "the count is too large to hold: {cell}.")
    shifts = [split_open(text)[1] for text in texts]
    is_open = np.array([shift is not None for shift in shifts])
    numbers += [shift or 0 for shift in shifts]
    if is_open.any():
        first = numbers[is_open].min()
        overlaps = (numbers > first) | ((numbers == first) & ~is_open)
        layout.refuse(values, overlaps, f"the open cell {first:.0f}+ overlaps the count {{cell}}.")
    if weights is None:
        return Counts.from_table(numbers, np.bincount(codes), bool(is_open.any()))
    column = layout.body.columns[weights]
    unknown = np.array([split_open(text)[1] is not None for text in column.texts])
    layout.refuse(weights, unknown, "the frequency is not a number: {cell}.")
    frequencies = _checked(layout, weights, "frequency")[column.codes]
    return Counts.from_table(numbers, np.bincount(codes, frequencies), bool(is_open.any()))


def _checked(layout: Layout, column: int, role: str) -> np.ndarray:
    numbers = layout.numbers(column, whole=True)
    layout.refuse(column, layout.body.columns[column].texts == "", f"the {role} is missing.")
    layout.refuse(column, ~np.isfinite(numbers), f"the {role} is not a number: {{cell}}.")
    layout.refuse(column, numbers < 0, f"the {role} is negative: {{cell}}.")
    return numbers
