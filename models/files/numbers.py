"""Cells as numbers, whichever marks they use for decimals and thousands, and as flags."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from fgraph.models.files.table import Table

Floats = NDArray[np.float64]

_NO_VALUE = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-"}
_FLAGS = dict.fromkeys(["1", "1.0", "1,0", "true", "t", "yes", "y"], 1) | dict.fromkeys(
    ["0", "0.0", "0,0", "false", "f", "no", "n"], 0
)
_EITHER_MARK = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # 1.234 or 1,234
_ONE_MARK = re.compile(r"[-+]?[0-9]*([.,])[0-9]+(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(
    r"[-+]?[1-9][0-9]{0,2}([.,' \u2019])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?"
)
_CELLS_SAMPLED = 2000


def read_numbers(table: Table, column: int, *, strict: bool = False) -> Floats:
    """A column as floats. Cells that are not numbers become NaN or, if `strict`, an error."""
    cells = table.columns[column]
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(np.float64, na_value=np.nan, copy=True)
    codes, texts = table.distinct(column)
    texts = [text if text.isascii() else _plain_characters(text) for text in texts]
    decimal = table.settle(("decimal", column), lambda: _decimal_mark(table, column, codes, texts))
    values = np.array([_to_float(text, decimal) for text in texts])
    unreadable = is_unreadable(values, texts)[codes]
    if strict:
        table.refuse(unreadable, column, "is not a number")
    report_unreadable(table, column, values[codes], unreadable, "number")
    return values[codes]


def is_unreadable(values: Floats, texts: list[str]) -> NDArray[np.bool_]:
    """Which texts gave no value although they do not say that there is none."""
    unreadable = np.isnan(values)
    for at in np.flatnonzero(unreadable):
        unreadable[at] = texts[at].casefold() not in _NO_VALUE
    return unreadable


def report_unreadable(
    table: Table, column: int, values: Floats, unreadable: NDArray[np.bool_], what: str
) -> None:
    """A few unreadable cells are noted. Where they are most, the column is something else."""
    if table.stream:
        table.refuse(unreadable, column, f"is not a {what}")
        return
    count = int(unreadable.sum())
    if count > np.count_nonzero(~np.isnan(values)):
        table.refuse(unreadable, column, f"is not a {what}, and nor is most of the column")
    if count:
        first = int(unreadable.argmax())
        table.notes.append(
            f"Cells of {table.headers[column]!r} that are not a {what} count as empty "
            f"({count:,} in all, first {table.cell(column, first)} in row {table.rows[first]})."
        )


def read_nlos(table: Table, column: int, *, marks_los: bool = False) -> NDArray[np.bool_]:
    """Which rows are marked as out of sight. An empty cell marks nothing."""
    meanings = {text: flag ^ marks_los for text, flag in _FLAGS.items()}
    meanings |= dict.fromkeys([*_NO_VALUE, "los"], 0) | {"nlos": 1}
    codes, texts = table.distinct(column)
    flags = np.array([meanings.get(text.casefold(), -1) for text in texts], np.int8)[codes]
    table.refuse(flags < 0, column, "is not 0 or 1, true or false, yes or no, LOS or NLOS")
    return flags == 1


def _plain_characters(text: str) -> str:
    """Full-width digits, no-break spaces and the typographic minus as their ASCII kin."""
    if any(unicodedata.category(letter) == "No" for letter in text):  # 10² is not 102
        return text
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-")


def _to_float(text: str, decimal: str) -> float:
    if "," in text or decimal == "," or not text.replace(".", "", 1).isdigit():
        if either := _EITHER_MARK.fullmatch(text):
            text = text.replace(either[1], "." if either[1] in decimal else "")
        elif grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        elif "_" in text:  # which Python alone takes for a group mark
            return math.nan
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def _marks_shown(texts: Iterable[str]) -> Counter[str]:
    """How many texts can only have a point, or only a comma, as their decimal mark."""
    marks: Counter[str] = Counter()
    for text in texts:
        if (match := _ONE_MARK.fullmatch(text)) and not _EITHER_MARK.fullmatch(text):
            marks[match[1]] += 1
        elif (match := _GROUPED.fullmatch(text)) and match[2]:
            marks[match[2]] += 1
    return marks


def _decimal_mark(table: Table, column: int, codes: NDArray[np.intp], texts: list[str]) -> str:
    """The mark by which to read 1.234 and 1,234. Every other spelling speaks for itself."""
    if table.stream and not re.search("[.,]", "".join(texts)):
        return ".,"  # either may follow, and a program that streams does not mark thousands
    nearby = [
        str(cell).strip()
        for header, cells in zip(table.headers[:20], table.columns, strict=False)
        if cells.dtype.kind == "O" and header != "id"
        for cell in cells.iloc[:_CELLS_SAMPLED].tolist()
    ]
    if "," not in "".join(texts) and not _marks_shown(x for x in nearby if "," in x)[","]:
        return "."
    doubtful = {
        match[1]: at for at, text in enumerate(texts) if (match := _EITHER_MARK.fullmatch(text))
    }
    marks = _marks_shown(texts) or _marks_shown(nearby)
    if not doubtful or marks["."] > marks[","]:
        return "."
    if "." not in doubtful and (marks[","] or table.separator == ";"):
        if not marks[","]:
            table.notes.append("Commas in numbers were read as decimal marks.")
        return ","
    if any(re.search(r"\.[0-9]{3},[0-9]", text) for text in texts):
        return ","
    index = int(np.argmax(codes == doubtful.get(".", doubtful.get(","))))
    raise table.error(
        f"the mark in {table.cell(column, index)} could stand for decimals or for thousands; "
        "save the numbers with decimal points and without marks for thousands",
        column,
        index,
    )
