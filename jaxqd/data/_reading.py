"""Frequency tables from delimited text files."""

import codecs
import csv
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

from jaxqd.data._counts import Counts

MAX_BYTES = 2**28
_COLUMNS = ("count", "frequency")
_DELIMITERS = ",;\t|"
_OPEN_CELL = re.compile(r"(?:≥|>=)\s*(.+)|(.+?)\s*\+")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")


def read_counts(path: str | os.PathLike[str]) -> Counts:
    """Read a CSV file of up to 256 MiB with the columns `count` and `frequency`.

    Rows with the same count are added, whatever other columns hold. The largest count may be
    open, written `10+`, `>=10` or `≥10`. Any other cell that is not a number is an error that
    names its line.
    """
    path = Path(path)
    try:
        return _parse(_decode(path))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _decode(path: Path) -> str:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_BYTES // 2**20} MiB.")
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw:
        raise ValueError("this is not a text file, or it is UTF-16 without a byte-order mark.")
    # Digits are the same in every legacy code page, and other bytes can never read as numbers.
    return raw.decode("utf-8-sig", errors="replace")


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _find_header(text: str) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    for delimiter in _DELIMITERS:
        rows = _rows(text, delimiter)
        first = next(rows, None)
        if first is None:
            raise ValueError("the file is empty.")
        header = [name.lower() for name in first[1]]
        if all(header.count(name) == 1 for name in _COLUMNS):
            return header, rows
    raise ValueError(
        "the first line must name the columns count and frequency, once each, but it is "
        f"{text.strip().splitlines()[0][:60]!r}."
    )


def _number(line: int, column: str, cell: str) -> float:
    where = f"line {line}: the {column}"
    if not _NUMBER.fullmatch(cell):
        raise ValueError(f"{where} is " + (f"not a number: {cell!r}." if cell else "missing."))
    if _MAYBE_THOUSANDS.fullmatch(cell):
        raise ValueError(
            f"{where} {cell} could be a decimal or have a thousands separator. "
            f"Write {cell}0 or {cell.replace('.', '')}."
        )
    number = float(cell)
    if number < 0:
        raise ValueError(f"{where} is negative: {cell}.")
    if column == "count" and not number.is_integer():
        raise ValueError(f"{where} is fractional, not a whole number: {cell}.")
    return number


def _parse(text: str) -> Counts:
    header, rows = _find_header(text)
    positions = [header.index(name) for name in _COLUMNS]
    table: dict[tuple[float, bool], float] = {}
    for line, cells in rows:
        if len(cells) <= max(positions) or any(cells[len(header) :]):
            raise ValueError(f"line {line} has {len(cells)} cells; the header has {len(header)}.")
        count, frequency = (cells[position] for position in positions)
        open_cell = _OPEN_CELL.fullmatch(count)
        value = _number(line, "count", open_cell[1] or open_cell[2] if open_cell else count)
        key = (value, open_cell is not None)
        table[key] = table.get(key, 0.0) + _number(line, "frequency", frequency)

    open_from = min((value for value, is_open in table if is_open), default=None)
    if open_from is not None and sum(value >= open_from for value, _ in table) > 1:
        raise ValueError(f"the open cell {open_from:.0f}+ overlaps another row.")
    return Counts.from_table(
        [value for value, _ in table], list(table.values()), open_last=open_from is not None
    )
