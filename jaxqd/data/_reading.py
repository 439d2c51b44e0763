"""A table of counts from a file."""

import os
from typing import Literal

import numpy as np

from jaxqd.data._checks import check_frequencies
from jaxqd.data._classes import class_bounds
from jaxqd.data._counts import Counts
from jaxqd.data._layout import Decimal, Layout, opened
from jaxqd.data._numbers import is_number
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
    layout.require_calculated(values, "the count")
    layout.refuse(values, texts == "", "the count is missing.")
    with layout.naming_lines(values):
        firsts, lasts = class_bounds(texts, layout.mark_of_counts(values))
        frequencies = None if weights is None else _frequencies(layout, weights)
        return Counts._from_classes(firsts, lasts, np.bincount(codes, frequencies))


def _frequencies(layout: Layout, column: int) -> np.ndarray:
    codes, texts = layout.body.columns[column]
    numbers = layout.numbers(column, whole=True)
    layout.require_calculated(column, "the frequency")
    layout.refuse(column, texts == "", "the frequency is missing.")
    wrong = ~np.isfinite(numbers) | [not is_number(text) for text in texts]
    layout.refuse(column, wrong, "the frequency is not a number: {cell}.")
    with layout.naming_lines(column):
        check_frequencies(numbers)
    return numbers[codes]
