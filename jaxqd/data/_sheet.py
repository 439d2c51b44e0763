"""The cells of a text file or a workbook, as text."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxqd.data._limits import MAX_BYTES, check_bytes
from jaxqd.data._text import BLANKS, decode, read_text
from jaxqd.data._workbook import as_written, read_workbook


class Column(NamedTuple):
    """Row j holds `texts[codes[j]]`, so each distinct text is read once."""

    codes: np.ndarray
    texts: np.ndarray

    def take(self, rows: Any) -> "Column":
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=self.texts.size) > 0
        return Column((np.cumsum(used) - 1)[codes], self.texts[used])


@dataclass(frozen=True)
class Sheet:
    """The rows and columns that are not empty. `lines` numbers the rows as the file does.

    A workbook has no `delimiter`.
    """

    columns: list[Column]
    lines: np.ndarray
    delimiter: str | None
    is_encoding_guessed: bool = False

    def __len__(self) -> int:
        return self.lines.size

    def row(self, index: int) -> list[str]:
        return [column.texts[column.codes[index]] for column in self.columns]

    def written(self, texts: Any) -> np.ndarray:
        """Cells as the user wrote them, for labels and messages."""
        return np.asarray(list(map(as_written, texts)) if self.delimiter is None else texts, object)

    def take(self, rows: Any) -> "Sheet":
        return replace(self, columns=[c.take(rows) for c in self.columns], lines=self.lines[rows])


def read_sheet(
    name: str | os.PathLike[str], sheet: str | None, encoding: str | None, keep_dashes: bool = False
) -> Sheet:
    """A cell such as `---` is empty, unless it may be a label and its row has other cells."""
    path = Path(name)
    check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    check_bytes(len(raw))
    if raw.startswith(b"PK\x03\x04"):
        return _tidy(read_workbook(raw, sheet), None, keep_dashes)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if sheet is not None:
        raise ValueError("a text file has no sheets to choose from.")
    text, is_guessed = decode(raw, encoding)
    return replace(_tidy(*read_text(text), keep_dashes), is_encoding_guessed=is_guessed)


def _stripped(text: str) -> str:
    """A ruled line counts as empty."""
    return "" if "---" in text and not text.strip("-+=:| ") else text.strip(BLANKS)


def _tidy(frame: Any, delimiter: str | None, keep_dashes: bool) -> Sheet:
    import pandas as pd

    columns, filled = [], np.zeros(len(frame), bool)
    heights = np.ones(len(frame), int)
    for label in frame.columns:
        codes, texts = pd.factorize(frame[label].to_numpy())
        column = Column(codes, np.array([_stripped(text) for text in texts], object))
        if delimiter is not None:
            heights += np.array([text.count("\n") for text in texts], int)[codes]
        if any(column.texts):
            filled |= (column.texts != "")[codes]
            if keep_dashes:
                column = Column(codes, np.array([text.strip(BLANKS) for text in texts], object))
            columns.append(column)
    if not columns:
        raise ValueError("the file is empty.")
    return Sheet(columns, np.cumsum(heights) - heights + 1, delimiter).take(filled)
