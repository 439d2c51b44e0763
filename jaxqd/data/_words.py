"""What the names of columns, and the labels of rows, are taken to mean."""

import re
from collections.abc import Iterable

FREQUENCY = {"frequency", "frequencies", "freq", "freq.", "_freq"}
# These mean a frequency only beside a column of values.
TALLY = {"count", "counts", "n", "f", "number", "weight", "weights", "observed", "cases"}
VALUE = {"count", "counts", "value", "values", "k", "x", "i"}
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "<na>"}
NO_NUMBER = {"none", "missing", "unknown", "inf", "-inf", "infinity", "∞", "-", "–", "?", "."}

_ROW_LABEL = re.compile(
    r"|(.*[ _.])?(id|no|nr)|index|unnamed: 0(\.\d)?|obs|observation|#|\.\.\.1|_n_?"
    r"|row([ _.]?(names?|id|num|number|index))?|level_0|__index_level_0__"
    r"|year|quarter|month|week|day|date|time|hour"
)
TIME = re.compile(r"date|datum|fecha|time|day|week|month")
NUMBER_WORDS = {"none", "zero", "one", "two"}
AGE = re.compile(r"(\b|_)age")
SHARE = re.compile(r"percent|pct|%|proportion|\bshare|\bcum(\b|_|ul)")


def normalised(name: object) -> str:
    return " ".join(str(name).removeprefix("# ").casefold().split())


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def named(names: Iterable[object], words: set[str]) -> list[int]:
    return [j for j, name in enumerate(names) if normalised(name) in words]


def frequency_columns(names: list[str]) -> list[int]:
    """Beside a column named frequency, one named freq is more likely a share."""
    return named(names, {"frequency"}) or named(names, FREQUENCY)


def labels_rows(name: object) -> bool:
    """Whether a column of this name tells observations apart, and is not itself observed."""
    return bool(_ROW_LABEL.fullmatch("" if name is None else normalised(name)))
