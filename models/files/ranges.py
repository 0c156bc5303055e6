"""Reading measurements between pairs of nodes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fgraph.models.files.ends import complete_ends
from fgraph.models.files.headers import Quantity, Schema, measurement_schema
from fgraph.models.files.ids import read_ids
from fgraph.models.files.lengths import read_values
from fgraph.models.files.numbers import read_nlos
from fgraph.models.files.pace import check_pace
from fgraph.models.files.sources import Source, load_table
from fgraph.models.files.table import Table
from fgraph.models.files.times import lines_a_second, rate_note, read_times
from fgraph.models.files.units import length_unit, unit_of_time
from fgraph.models.files.wide import has_matrix_form, read_wide


def read_ranges(
    source: Source,
    quantities: Sequence[Quantity],
    *,
    columns: Mapping[str, str] | None = None,
    unit: str | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
    rate: float | None = None,
) -> pd.DataFrame:
    """Read measurements from a file or a DataFrame, one measurement a row.

    Args:
        source: Separated text, an .xlsx workbook, JSON, a device's log or a DataFrame.
        quantities: What may be measured. Values that name none are taken for the first.
        columns: The header for each of our names that is not recognized, as `{"a": "tag"}`.
        unit: The unit of lengths, such as "mm", where the headers do not give it.
        time_unit: The same for times that are plain numbers, such as "ms".
        encoding: That of a text file which is not Unicode, such as "cp1251".
        rate: Lines a second, which gives times to a log without them.

    Returns:
        `a` and `b` (Categoricals of text that share their categories), a column for each
        quantity, then `sd`, `nlos` and `time` (seconds) where given, and `row`: the line of
        the file, or the position in the DataFrame. Rows with a bad value or a missing id are
        kept. `attrs` has `source`, `notes` on what was assumed, `time_is_date` if there are
        times, and `anchors` if a log states them.

    Raises:
        InputError: Naming the place and the cause.
    """
    schema, unit = measurement_schema(quantities).stating(columns), length_unit(unit)
    time_unit, rate = unit_of_time(time_unit), lines_a_second(rate)
    table = load_table(source, schema, encoding, find_blank_rows=rate is not None)
    result = read_columns(table, schema, quantities, unit, time_unit)
    if all(np.isnan(result[each.name]).all() for each in quantities if each.name in result):
        raise table.error("there is not one measured value")
    if table.attrs.pop("seconds_assumed", False):
        table.notes += check_pace(table.result(result))
    if rate is not None:
        table.notes.append(rate_note(rate, "time" in result))
        if "time" not in result:
            rows = result.pop("row")
            lines = rows - np.searchsorted(table.blank_rows, rows)
            result |= {"time": (lines - lines[0]) / rate, "row": rows}
            table.attrs["time_is_date"] = False
    return table.result(result)


def read_columns(
    table: Table,
    schema: Schema,
    quantities: Sequence[Quantity],
    unit: str | None,
    time_unit: str | None,
) -> dict[str, Any]:
    """The columns of a ranges frame, from a table of any layout."""
    complete_ends(table, schema, unit)
    if schema.is_header(table.headers) and not has_matrix_form(table):
        found = schema.locate(table.headers, table.name)
        return _read_long(table, found, quantities, unit, time_unit)
    return read_wide(table, schema, quantities, unit, time_unit)


def _read_long(
    table: Table,
    found: dict[str, int],
    quantities: Sequence[Quantity],
    unit: str | None,
    time_unit: str | None,
) -> dict[str, Any]:
    table.forget_empty(found, "time", "date")
    if not table.stream:  # whose later rows may fill them
        table.forget_empty(found, "sd")
        for each in reversed(quantities):
            if any(other.name in found for other in quantities if other != each):
                table.forget_empty(found, each.name)

    result: dict[str, Any] = dict(zip("ab", read_ids(table, found["a"], found["b"]), strict=True))
    for name in "ab":
        if not table.stream and len(table.rows) and result[name].isna().all():
            raise table.error("there are no ids", found[name])
    for each in (each for each in quantities if each.name in found):
        names = [name for name in (each.name, "sd") if name in found and name not in result]
        columns = [found[name] for name in names]
        result |= zip(
            names, read_values(table, columns, each, unit, found.get("unit")), strict=True
        )
    if "nlos" in found or "los" in found:
        column = found["nlos"] if "nlos" in found else found["los"]
        result["nlos"] = read_nlos(table, column, marks_los="nlos" not in found)
    if (times := read_times(table, found, time_unit)) is not None:
        result["time"] = times
    order = ("a", "b", *(each.name for each in quantities), "sd", "nlos", "time")
    return {name: result[name] for name in order if name in result} | {"row": table.rows}
