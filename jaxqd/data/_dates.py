"""Dates, which label the rows of a file, or are classes that a spreadsheet has spoilt."""

import datetime
import re

import numpy as np

ADVICE = "A spreadsheet may have made it from a class such as 3-4. Type the classes again as text."

_MONTH = (
    r"(jan|ene|gen|f[eé][bv]|m[aä]r|mrz|mrt|a[pbv]r|ma[yig]|mei|ju[nli]|giu|lug|aug|ago|ao[uû]"
    r"|se[pt]|o[ckut]t|nov|d[eéi][cz])[^\W\d]{0,6}\.?"
)
_CLOCK = r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?( ?(z|utc|[+-]\d\d:?\d\d))?"
_DATE = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){{1,2}}|(\d{{4}}年)?\d\d?月\d\d?日"
    rf"|\d\d?\.?[-/ ]?{_MONTH}([-/ ]?(\d\d){{1,2}})?|{_MONTH}[-/ ](\d\d?,? )?\d{{1,4}})"
    rf"([ T]{_CLOCK})?",
    re.IGNORECASE,
)


def is_date(label: object) -> bool:
    if isinstance(label, str):
        return bool(_DATE.fullmatch(label.strip()))
    return isinstance(label, datetime.date | np.datetime64)
