"""One sheet of an xlsx file, as text."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxqd.data._classes import is_count
from jaxqd.data._limits import TooLargeError, check_bytes, check_cells


def read_workbook(raw: bytes, sheet: str | None) -> Any:
    import pandas as pd

    with _reading():
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            check_bytes(sum(entry.file_size for entry in archive.infolist()), "unpacked, the file")
        pages = _pages(raw, results=False)
        used = [name for name, page in pages.items() if _has_data(page)]
        if sheet is None:
            used = [name for name in used if _has_numbers(pages[name])] or used
    name = _chosen(used, sheet)
    with _reading():
        rows = _rows(pages[name])
        if any(cell.startswith("=") for row in rows for cell in row):
            # A formula without a saved result stays, so as not to pass for an empty cell.
            rows = [
                [result or formula for result, formula in zip(*pair, strict=True)]
                for pair in zip(_rows(_pages(raw, results=True)[name]), rows, strict=True)
            ]
    width = max(map(len, rows))
    return pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)


@contextmanager
def _reading() -> Iterator[None]:
    """A damaged workbook fails in many ways, from zlib to XML, and a sound one warns of styles."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    except TooLargeError:
        raise
    except Exception as error:
        raise ValueError(f"this is not a text file or a sound xlsx workbook ({error}).") from None


def _pages(raw: bytes, results: bool) -> dict[str, Any]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=results)
    for page in book.worksheets:
        # Some programs record a wrong size, which would cut rows off.
        page.reset_dimensions()
    return {page.title: page for page in book.worksheets}


def _has_data(page: Any) -> bool:
    return any(cell is not None for row in page.values for cell in row)


def _has_numbers(page: Any) -> bool:
    """A sheet of notes has none."""
    cells = (_as_text(cell) for row in page.values for cell in row)
    return any(is_count(cell) or cell.startswith("=") for cell in cells)


def _chosen(names: list[str], sheet: str | None) -> str:
    if not names:
        raise ValueError("the workbook is empty.")
    matches = [name for name in names if sheet is None or name.casefold() == str(sheet).casefold()]
    if len(matches) != 1:
        cause = "several sheets hold data" if matches else f"no sheet {sheet!r} holds data"
        raise ValueError(f"{cause}. Choose the sheet from: {', '.join(map(repr, names))}.")
    return matches[0]


def _rows(page: Any) -> list[list[str]]:
    rows, width = [], 1
    for row in page.values:
        rows.append([_as_text(cell) for cell in row])
        width = max(width, len(row))
        check_cells(len(rows), width)
    return rows


def _as_text(cell: Any) -> str:
    """A fraction gets an exponent, so that its point cannot pass for a thousands separator."""
    if isinstance(cell, float):
        text = repr(int(cell) if cell.is_integer() else cell)
        return f"{text}e0" if "." in text and "e" not in text else text
    if hasattr(cell, "ref"):
        return "=an array formula"
    return "" if cell is None else str(cell)
