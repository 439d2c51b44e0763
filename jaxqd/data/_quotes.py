"""Quoted cells of several lines, and the stray quotation marks that look like them."""

import re

from jaxqd.data._numbers import is_number

_QUOTED = r'"(?:[^"]++|"")*+"'


def on_single_lines(text: str) -> str:
    """Each row on one line, before the separator is known."""
    cell = rf"(?m)(?<![^\n,;\t| ]){_QUOTED}(?![^\n,;\t| ])"
    return re.sub(cell, lambda found: found[0].replace("\n", " "), text)


def refuse_swallowed_rows(text: str, separator: str) -> None:
    """Two stray quotation marks make one cell of all the rows between them."""
    mark = re.escape(separator)
    for found in re.finditer(rf"(?<![^\n{mark}]) *{_QUOTED}([^\n{mark}]*)", text):
        if "\n" not in found[0]:
            continue
        start, end = text.rfind("\n", 0, found.start()) + 1, text.find("\n", found.end())
        lines = text[start : None if end < 0 else end].split("\n")
        first, *later = (_pattern(line, separator) for line in lines if line.strip())
        # In prose, unlike in most files, a space follows a comma.
        is_prose = f"{separator} " in found[0] and f"{separator} " not in lines[0]
        like_rows = any(first) and later.count(first) > max(len(later) / 2, is_prose)
        if found[1].strip() or like_rows:
            line = text.count("\n", 0, start) + 1
            raise ValueError(
                f"line {line} opens a quotation that takes in later lines, which could be rows."
            )


def _pattern(line: str, separator: str) -> list[bool]:
    return [is_number(cell.strip(' "')) for cell in line.split(separator)]
