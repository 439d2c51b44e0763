"""Which formulas of a workbook have no result that can be trusted. openpyxl does not tell."""

import io
import re
from xml.etree import ElementTree

from jaxqd.data._limits import check_cells

# The text of such a cell, so that it passes neither for a number nor for an empty cell.
UNCALCULATED = "=formula"
ADVICE = (
    "The workbook lacks its result. Open it, recalculate and save it, so that it is calculated."
)


def is_stale(workbook: bytes) -> bool:
    """Programs that cannot calculate save a 0 for each result, and mark the workbook."""
    found = ElementTree.fromstring(workbook).find("{*}calcPr")
    flags = {} if found is None else found.attrib
    off = {name for name, value in flags.items() if value in ("0", "false")}
    is_manual = flags.get("calcMode") == "manual" and "calcOnSave" in off
    return is_manual or "fullCalcOnLoad" in flags.keys() - off or "calcCompleted" in off


def uncalculated(sheet: bytes, stale: bool) -> set[tuple[int, int]]:
    """The row and column of each, from 1. A saved result may be empty text."""
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    found: set[tuple[int, int]] = set()
    if b"\0" not in sheet[:4] and not re.search(rb"[<:]f[\s>/]", sheet):
        return found
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(sheet)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(float(element.get("r", row + 1))), 0
        for cell in element:
            column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
            if (formula := cell.find("{*}f")) is None:
                continue
            result = cell.findtext("{*}v")
            is_text = cell.find("{*}is") is not None or (result == "" and cell.get("t") == "str")
            if stale or not (result or is_text):
                found.add((row, column))
                if formula.get("t") in ("array", "dataTable") and "ref" in formula.attrib:
                    left, top, right, bottom = range_boundaries(formula.attrib["ref"])
                    check_cells(bottom, right)
                    columns = range(left, right + 1)
                    found.update((j, k) for j in range(top, bottom + 1) for k in columns)
        element.clear()
    return found
