"""The title, header, body and total of a sheet, and the numbers in its columns."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxqd._runtime import check_choice
from jaxqd.data._numbers import evident_marks, is_number, readings, split_open, usual_mark
from jaxqd.data._sheet import Sheet, read_sheet
from jaxqd.data._words import FREQUENCY, MISSING, NO_NUMBER, NOTE, TOTAL, VALUE, normalised

Decimal = Literal[".", ","] | None

_SAMPLE_ROWS = 100


@dataclass(frozen=True)
class Layout:
    """`names` is None without a header. `numeric` lists the columns that mostly hold numbers."""

    names: list[str] | None
    body: Sheet
    numeric: list[int]
    decimal: str | None

    def name(self, column: int) -> str:
        named = self.names is not None and self.names[column]
        return repr(named) if named else f"column {column + 1}"

    def find(self, name: str) -> list[int]:
        """The columns with this name, in any letter case if none has it exactly."""
        names = list(enumerate(self.names or []))
        exact = [j for j, own in names if own == name]
        return exact or [j for j, own in names if normalised(own) == normalised(name)]

    def refuse(self, column: int, wrong: np.ndarray, problem: str) -> None:
        """Name the first row whose text is `wrong`. `problem` may hold {cell}."""
        codes, texts = self.body.columns[column]
        if wrong.any():
            row = np.argmax(wrong[codes])
            problem = problem.replace("{cell}", repr(texts[codes[row]][:60]))
            raise ValueError(f"line {self.body.lines[row]}: {problem}")

    def numbers(self, column: int, whole: bool) -> np.ndarray:
        """The value of each distinct text, or NaN. `whole` numbers may be open, as in 10+."""
        texts = self.body.columns[column].texts
        cells = [readings(split_open(text)[0] if whole else text) for text in texts]
        marks = {self.decimal} if self.decimal else evident_marks(cells)
        if len(marks) > 1:
            problem = f"{{cell}} has a decimal comma, but others in {self.name(column)} a point."
            self.refuse(column, np.array([list(cell) == [","] for cell in cells]), problem)
        doubtful = np.array([len(set(cell.values())) > 1 for cell in cells])
        if doubtful.any() and not marks:
            among_whole = any(map(str.isdecimal, texts)) if whole else None
            usual = {usual_mark(text, self.body.delimiter, among_whole) for text in texts[doubtful]}
            marks = {mark for mark in usual if mark} if None not in usual else set()
            marks = marks or self._marks_elsewhere()
            if len(marks) != 1:
                problem = (
                    "{cell} could be a decimal or have a thousands separator. Give the decimal "
                    "mark, '.' or ',', as the option decimal."
                )
                self.refuse(column, doubtful, problem)
        mark = next(iter(marks), ".")
        return np.array([cell.get(mark, np.nan) for cell in cells])

    def by_row(self, column: int, whole: bool) -> np.ndarray:
        return self.numbers(column, whole)[self.body.columns[column].codes]

    def _marks_elsewhere(self) -> set[str]:
        columns = (self.body.columns[j].texts[:1000] for j in self.numeric)
        return evident_marks(readings(text) for texts in columns for text in texts)

    def without_last_row(self) -> "Layout":
        if len(self.body) == 1:
            raise ValueError("the data are empty: there are no rows.")
        return replace(self, body=self.body.take(slice(-1)))


@contextmanager
def opened(
    path: str | os.PathLike[str],
    sheet: str | None = None,
    decimal: Decimal = None,
    encoding: str | None = None,
) -> Iterator[Layout]:
    check_choice("decimal", decimal, (None, ".", ","))
    try:
        yield _lay_out(read_sheet(Path(path), sheet, encoding), decimal)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _lay_out(sheet: Sheet, decimal: str | None) -> Layout:
    end = len(sheet)
    while end > 1 and _is_note(sheet.row(end - 1)):
        end -= 1
    rows = [sheet.row(index) for index in range(min(end, _SAMPLE_ROWS))]
    numeric = _numeric_columns(rows)
    header, start = _header_and_start(rows, numeric)
    if start == end or not numeric:
        raise ValueError("the data are empty: there is no column of numbers.")
    body = sheet.take(slice(start, end))
    numeric = _numeric_columns(rows[start:])
    if header is None:
        return Layout(None, body, numeric, decimal)

    if header and len(sheet.columns) == 1 and _may_be_spoilt_data(sheet, header):
        raise ValueError(
            f"line {sheet.lines[header]}: {rows[header][0]!r} could be a name or a count that is "
            "not a number. Correct it, or leave an empty line below the title."
        )
    named = max(j for j, name in enumerate(rows[header]) if name) + 1
    for extra, column in list(enumerate(body.columns))[named:][::-1]:
        if any(column.texts):
            line = body.lines[np.argmax(column.filled())]
            raise ValueError(f"line {line} has {extra + 1} cells; the header has {named}.")
    names = [" ".join(name.removeprefix("# ").split()) for name in rows[header][:named]]
    return Layout(names, replace(body, columns=body.columns[:named]), numeric, decimal)


def _may_be_spoilt_data(sheet: Sheet, header: int) -> bool:
    """In a single column, a name and a bad first count look like a title and a name."""
    (above,), (name,) = sheet.row(header - 1), sheet.row(header)
    if sheet.lines[header] - sheet.lines[header - 1] > 1 or normalised(name) in VALUE:
        return False
    return " " not in above or bool(re.search(r"\b\d{1,3}\b", name))


def _is_note(row: list[str]) -> bool:
    first, *others = filter(None, row)
    return bool(NOTE.match(first)) and not any(map(is_number, others))


def _numeric_columns(rows: list[list[str]]) -> list[int]:
    """Those with numbers in most of the rows that have any, not counting missing values."""
    data = [row for row in rows if any(map(is_number, row))]
    columns = (
        [c for c in cells if c.casefold() not in MISSING] for cells in zip(*data, strict=True)
    )
    return [
        j
        for j, cells in enumerate(columns)
        if 2 * sum(map(is_number, cells)) > max(len(cells) - 1, len(data) // 4)
    ]


def _header_and_start(rows: list[list[str]], numeric: list[int]) -> tuple[int | None, int]:
    """The row of names, if there is one, and the first row of data."""

    def is_whole(row: list[str]) -> bool:
        return all(is_number(row[j]) for j in numeric)

    def is_data(row: list[str]) -> bool:
        """Even damaged data, which must be reported and not skipped."""
        cells = [row[j] for j in numeric]
        unknown = all(cell.casefold() in MISSING | NO_NUMBER for cell in cells)
        broken = any(cell[:1] in "=#" and cell[1:2].isalpha() for cell in cells)
        single_word = any(cell[:1].isdigit() and " " not in cell for cell in cells)
        return any(map(is_number, cells)) or (unknown and any(cells)) or broken or single_word

    for index, row in enumerate(rows):
        if sum(map(bool, row)) > 1 and {normalised(cell) for cell in row} & FREQUENCY:
            return index, index + 1
        if numeric and is_whole(row) and sum(map(bool, row)) > 1:
            break
    start = next((index for index, row in enumerate(rows) if is_whole(row)), len(rows))
    while start and is_data(rows[start - 1]):
        start -= 1
    # Rows that lack every number are data too, if a row above them names the columns.
    header = next((j for j in range(start - 1, -1, -1) if any(rows[j][k] for k in numeric)), None)
    if header is None or (
        len(numeric) > 1 and sum(bool(rows[header][j]) for j in numeric[1:]) == 0
    ):
        return None, start
    return header, header + 1


def total_labels(layout: Layout) -> np.ndarray:
    """Which rows have a cell such as Total."""
    found = np.zeros(len(layout.body), bool)
    for codes, texts in layout.body.columns:
        found |= np.array([not t[:1].isdigit() and bool(TOTAL.fullmatch(t)) for t in texts])[codes]
    return found


def adds_up(total: Any, parts: np.ndarray) -> bool:
    """Fractions may each have been rounded."""
    slack = 0.0 if np.all(parts % 1 == 0) else 1e-3 * np.abs(parts).sum()
    return bool(abs(total - parts.sum()) <= slack)
