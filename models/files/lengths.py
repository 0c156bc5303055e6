"""Columns of lengths in metres, whatever unit is stated for them."""

from collections.abc import Sequence

import numpy as np

from fgraph.models.files.headers import split_unit
from fgraph.models.files.numbers import Floats, read_numbers
from fgraph.models.files.table import Table
from fgraph.models.files.units import METRES_PER, known_unit, scaled


def read_lengths(
    table: Table,
    columns: Sequence[int],
    unit: str | None,
    unit_column: int | None = None,
    *,
    strict: bool = False,
) -> list[Floats]:
    """Columns that belong together. One without a unit of its own has that of the first."""
    if not columns:
        return []
    own = [_header_unit(table, column, unit) for column in columns]
    shared = unit or own[0]
    if shared is None and len(set(own) - {None, "m"}) and unit_column is None:
        stating = next(at for at, name in zip(columns, own, strict=True) if name not in (None, "m"))
        table.notes.append(
            f"Only {table.headers[stating]!r} states a unit; {table.headers[columns[0]]!r} was "
            "read as metres."
        )
    lengths = []
    for column, name in zip(columns, own, strict=True):
        values = read_numbers(table, column, strict=strict)
        if unit_column is not None and name is None:
            values = _by_row(table, values, unit_column, shared)
        elif (name := name or shared or "m") != "m":
            table.notes.append(f"Lengths in {name} were converted to metres.")
            values = scaled(values, METRES_PER[name])
        lengths.append(values)
    return lengths


def _header_unit(table: Table, column: int, stated: str | None) -> str | None:
    unit = split_unit(table.headers[column])[1]
    if unit in METRES_PER:
        if stated not in (None, unit):
            raise table.error(
                f"the header says {unit}, but the unit was stated as {stated}", column
            )
        return unit
    if unit is not None and stated is None:
        raise table.error(
            f"{unit!r} is not a unit of length; use one of {', '.join(METRES_PER)} in the "
            "header, or state the unit",
            column,
        )
    return None


def _by_row(table: Table, values: Floats, unit_column: int, stated: str | None) -> Floats:
    codes, texts = table.distinct(unit_column)
    units = [known_unit(text) if text else stated for text in texts]
    # A "unit" is also a piece of hardware.
    if not table.settle("has units", lambda: bool(set(units[:-1]) & set(METRES_PER))):
        if table.stream and not any(texts):
            table.stream.wants_more = True
        table.notes.append(f"The column {table.headers[unit_column]!r} holds no units of length.")
        return scaled(values, METRES_PER[stated or "m"])
    allowed = METRES_PER if stated is None else [stated]
    wrong = np.array([name not in allowed for name in units])[codes] & ~np.isnan(values)
    table.refuse(wrong, unit_column, f"is not one of the units {', '.join(allowed)}")
    for name in METRES_PER.keys() & set(units) - {"m"}:
        chosen = np.array([other == name for other in units])[codes]
        values[chosen] = scaled(values[chosen], METRES_PER[name])
        table.notes.append(f"Lengths in {name} were converted to metres.")
    return values
