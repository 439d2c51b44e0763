"""From the words on a command line to families and data."""

import inspect
import re
from pathlib import Path

from jaxqd import datasets, families
from jaxqd.data._counts import Counts
from jaxqd.data._reading import read_counts
from jaxqd.model._family import Family

_FAMILY = re.compile(r"(\w+)(?:\(\s*(\d+)\s*\))?")
# The other two constructors take functions.
_NAMES = sorted(set(families.__all__) - {"exponential_family", "mixed_poisson"})


def find_family(text: str) -> Family:
    """`name`, or `name(12)` for a family that is built from a whole number."""
    match = _FAMILY.fullmatch(text.strip().lower().replace("-", "_"))
    if match is None or match[1] not in _NAMES:
        raise ValueError(f"there is no family {text!r}. There are: {', '.join(_NAMES)}.")
    name, argument = match.groups()
    entry = getattr(families, name)
    if isinstance(entry, Family):
        if argument is not None:
            raise ValueError(f"{name} takes no argument. Write --family {name}.")
        return entry
    if argument is None:
        needed = next(iter(inspect.signature(entry).parameters))
        raise ValueError(f'{name} needs its {needed}, as in --family "{name}(12)".')
    return entry(int(argument))


def find_data(text: str) -> Counts:
    """A file if there is one by that name, and else a shipped data set."""
    path = Path(text)
    if path.exists() and not path.is_dir():
        return read_counts(path)
    if text in datasets.names():
        return datasets.load(text)
    raise ValueError(
        f"{text!r} is neither a file nor a shipped data set ({', '.join(datasets.names())})."
    )
