"""Tables with a column for each anchor, and distance matrices, as one measurement a row."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fgraph.errors import name_some
from fgraph.models.files.headers import Schema, header_key, split_unit
from fgraph.models.files.ids import clean_id, read_ids
from fgraph.models.files.lengths import read_lengths
from fgraph.models.files.numbers import read_numbers
from fgraph.models.files.table import Table
from fgraph.models.files.times import read_times

_QUANTITY = r"(?i:(range|distance|dist|rssi|rss))"
_QUANTITY_FIRST = re.compile(rf"{_QUANTITY}(?:[ _.:-]+(?:to[ _])?|(?=[A-Z0-9]))(.+)")
_QUANTITY_LAST = re.compile(rf"(.+?)[ _.:-]+{_QUANTITY}")
_NOT_ANCHORS = {"", "x", "y", "z", "lat", "lon", "latitude", "longitude", "index", "row", "seq"}
_LONE_TAG = "tag"


def read_wide(table: Table, schema: Schema, unit: str | None) -> dict[str, Any]:
    """The columns of a ranges frame, from a table whose headers are ids."""
    is_matrix = has_matrix_form(table)
    found = {"a": 0} if is_matrix else _row_labels(table, schema)
    anchors, quantity = _anchor_columns(table, set(found.values()), is_matrix)
    if len(anchors) < 2:
        raise schema.incomplete(table.headers, table.name)
    if repeated := [name for name, count in Counter(anchors.values()).items() if count > 1]:
        raise table.error(f"more than one column is named {name_some(repeated)}")
    if quantity == "rss":
        values = np.column_stack([read_numbers(table, at) for at in anchors])
    else:
        values = np.column_stack(read_lengths(table, list(anchors), unit, found.get("unit")))

    tags = table.columns[found["a"]] if "a" in found else pd.Series([_LONE_TAG] * len(values))
    labels = replace(table, headers=["a", "b"], columns=[tags, pd.Series(list(anchors.values()))])
    a, b = read_ids(labels, 0, 1)
    measured = ~np.isnan(values) & (a.codes[:, None] != b.codes)
    if is_matrix:
        measured &= _is_new_link(values, pd.Index(b.codes).get_indexer(a.codes), table.notes)
    else:
        table.notes.append(
            f"The columns {name_some(list(anchors.values()))} were each read as {quantity} "
            f"values to that node{'' if 'a' in found else f' from one node, {_LONE_TAG!r}'}."
        )
    down, across = np.nonzero(measured)
    columns = {"a": a[down], "b": b[across], quantity: values[measured]}
    if (times := read_times(table, found)) is not None:
        columns["time"] = times[down]
    return columns | {"row": table.rows[down]}


def has_matrix_form(table: Table) -> bool:
    """Whether the first column repeats the headers beside it."""
    if not 2 <= len(table.rows) == len(table.headers) - 1:
        return False
    labels = read_ids(table, 0)[0].categories
    return len(labels) == len(table.rows) and set(labels) == set(map(clean_id, table.headers[1:]))


def _row_labels(table: Table, schema: Schema) -> dict[str, int]:
    """The columns that say whose ranges a row holds, and when. Refuses a mere misnamed table."""
    lettered = {at for at, text in enumerate(table.headers) if header_key(text) in ("a", "b")}
    if all(_holds_fractions(table, at) for at in lettered):  # anchors named A, B, C
        headers = ["" if at in lettered else text for at, text in enumerate(table.headers)]
    else:
        headers = table.headers
    found = schema.locate(headers, table.name)
    if "a" not in found and table.headers[:1] == [""]:
        found["a"] = 0
    if found.keys() & {"b", "range", "rss", "sd", "nlos", "los"} or not found.keys() - {"unit"}:
        raise schema.incomplete(table.headers, table.name)
    return found


def _holds_fractions(table: Table, column: int) -> bool:
    cells = table.columns[column].iloc[:200]
    return any(re.fullmatch(r"-?\d+[.,]\d*[1-9]\d*", str(cell).strip()) for cell in cells)


def _anchor_columns(table: Table, taken: set[int], is_matrix: bool) -> tuple[dict[int, str], str]:
    """The id that each column of values belongs to, and whether they are `range` or `rss`."""
    rest = {at: text for at, text in enumerate(table.headers) if at not in taken}
    if is_matrix:
        table.headers[1:] = [f"{text} ()" for text in rest.values()]  # ids, so they hold no unit
        return rest, "range"
    groups: dict[str, dict[int, str]] = {"range": {}, "rss": {}, "unmarked": {}}
    for at, header in rest.items():
        name, unit = split_unit(header)
        if match := _QUANTITY_FIRST.fullmatch(name):
            word, name = match.groups()
        elif match := _QUANTITY_LAST.fullmatch(name):
            name, word = match.groups()
        else:
            word = "rss" if unit == "db" else ""
        if word:
            groups["rss" if word.lower().startswith("rss") else "range"][at] = name
        elif header_key(header) not in _NOT_ANCHORS:
            groups["unmarked"][at] = name
    kind = next((kind for kind, group in groups.items() if group), "unmarked")
    if ignored := [text for at, text in rest.items() if text and at not in groups[kind]]:
        table.notes.append(f"The columns {name_some(ignored)} were not read.")
    return groups[kind], "rss" if kind == "rss" else "range"


def _is_new_link(values: np.ndarray, column_of_row: np.ndarray, notes: list[str]) -> np.ndarray:
    """False for zeros, and for cells that only mirror another, which would count a link twice."""
    row_of_column = np.argsort(column_of_row)
    mirrored = values == values[row_of_column][:, column_of_row].T
    is_below = column_of_row[:, None] > np.arange(len(values))
    notes.append(
        "The table was read as a distance matrix: zeros and empty cells are no link, and equal "
        "values either side of the diagonal count once."
    )
    return (values != 0) & ~(mirrored & is_below)
