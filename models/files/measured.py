"""Columns of measured values: differences in metres, and angles in radians."""

import re
from collections.abc import Collection, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from fgraph.models.files.headers import Quantity, split_unit
from fgraph.models.files.lengths import read_lengths
from fgraph.models.files.numbers import Floats, read_numbers
from fgraph.models.files.table import Table
from fgraph.models.files.times import epoch_unit, is_clock_or_date
from fgraph.models.files.units import (
    LIGHT,
    METRES_PER,
    RADIANS_PER,
    SECONDS_PER,
    Units,
    known_unit,
)

_LENGTH_OR_TIME = (*METRES_PER, *SECONDS_PER)
# Differences below this are seconds: as metres, no radio could measure them.
_PLAINLY_SECONDS = 1e-3
# Radians may pass a whole turn by their noise, and a few values may be garbage.
_MOST_RADIANS, _GARBAGE = 7.0, 0.05
_FLOAT_DIGITS, _COARSE_METRES = 15, 0.05


def units_of(quantity: Quantity) -> Collection[str]:
    """The units that its values may come in, as `split_unit` gives them."""
    if quantity.form != "plain":
        return RADIANS_PER if quantity.form == "angle" else _LENGTH_OR_TIME
    return METRES_PER if quantity.unit == "m" else [known_unit(quantity.unit) or quantity.unit]


def read_values(
    table: Table,
    columns: Sequence[int],
    quantity: Quantity,
    units: Units,
    unit_column: int | None,
    count: int = 1,
) -> list[Floats]:
    """`count` columns of one quantity, then maybe their sd. Not for arrival times."""
    stated = units.among(units_of(quantity))
    if quantity.form == "angle":
        return read_angles(table, columns, quantity.name, stated, unit_column, count)
    if quantity.form == "difference":
        values = [read_numbers(table, column) for column in columns]
        own = _own_units(table, columns, values, _LENGTH_OR_TIME, stated, unit_column)
        known = _first_known(table, quantity.name, values[:count])
        unit = own[0] or table.settled_by(
            known, quantity.name, lambda: unit_of_differences(table, known, units)
        )
        return [
            each * metres_per(table, name or unit or "m", units)
            for each, name in zip(values, own, strict=True)
        ]
    if quantity.unit == "m":
        return read_lengths(table, columns, stated, unit_column)
    for column in columns:
        if split_unit(table.headers[column])[1] not in (None, *units_of(quantity)):
            raise table.error(f"{quantity.name} values must be in {quantity.unit}", column)
    return [read_numbers(table, column) for column in columns]


def read_angles(
    table: Table,
    columns: Sequence[int],
    name: str,
    stated: str | None = None,
    unit_column: int | None = None,
    count: int = 1,
    strict: bool = False,
) -> list[Floats]:
    """Radians. Without a unit the first `count` columns show it, or else the table's azimuths."""
    values = [read_numbers(table, column, strict=strict) for column in columns]
    own = _own_units(table, columns, values, RADIANS_PER, stated, unit_column)
    known = _first_known(table, name, values[:count])

    stream = table.stream
    shared: dict[Any, Any] = table.attrs if stream is None else stream.settled

    def shown() -> str:
        is_whole = known.any() and np.all(known % 1 == 0)
        is_large = np.mean(np.abs(known) > _MOST_RADIANS) > _GARBAGE
        unit = "deg" if is_whole or is_large else str(shared.get("angle_unit", "rad"))
        if stream and not is_large and "angle_unit" not in shared:
            stream.wants_more = True
        word, other = ("degrees", "rad") if unit == "deg" else ("radians", "deg")
        table.notes.append(
            f"The {name} values in {table.name} state no unit and were read as {word}. A header "
            f"such as {name}_{other} states another."
        )
        return unit

    unit = next(filter(None, own[:count]), None) or table.settled_by(known, name, shown)
    if unit and (stream is None or stream.is_starting):
        shared.setdefault("angle_unit", unit)
    elif stream and not unit and np.isfinite(values[0]).any():  # only zeros so far
        stream.wants_more = True
    return [x * RADIANS_PER[each or unit or "rad"] for x, each in zip(values, own, strict=True)]


def read_arrivals(
    table: Table, columns: Sequence[int], units: Units, unit_column: int | None
) -> tuple[list[Floats], list[Floats]]:
    """Arrival times in their own unit: the nearest floats, and the digits that those lose.

    `attrs` gains `arrival_unit`, which is None where only their differences can show it.
    """
    values, rests, are_dates = zip(*(_exactly(table, column) for column in columns), strict=True)
    stated = units.among(_LENGTH_OR_TIME)
    own = _own_units(table, columns, values, _LENGTH_OR_TIME, stated, unit_column)
    if len(set(own) - {None}) > 1:
        raise table.error("the arrival times must all be in one unit")
    known = _first_known(table, "toa", values)

    def by_size() -> str:
        if unit := epoch_unit(known):
            table.notes.append(f"Arrival times were taken for {unit} since 1970, by their size.")
        return unit or ""

    unit = "ns" if any(are_dates) else next(filter(None, own), None)
    unit = table.attrs["arrival_unit"] = unit or table.settled_by(known, "epoch", by_size) or None
    floats = [table.columns[at].dtype for at in columns if table.columns[at].dtype.kind == "f"]
    if floats and unit and len(known):
        largest = np.median(np.abs(known)).astype(f"f{min(each.itemsize for each in floats)}")
        if (step := np.spacing(largest) * metres_per(table, unit, units)) > _COARSE_METRES:
            table.notes.append(
                f"The arrival times are floats, which round them to steps of {step:.2g} m. Keep "
                "them as whole numbers or as text."
            )
    return list(values), list(rests)


def read_arrival_sd(table: Table, column: int) -> Floats:
    """As the file has them. `attrs` gains `arrival_sd_unit`, if their header has its own."""
    values = read_numbers(table, column)
    own = _own_units(table, [column], [values], _LENGTH_OR_TIME, None, None)
    table.attrs["arrival_sd_unit"] = own[0]
    return values


def unit_of_differences(table: Table, differences: Floats, units: Units) -> str:
    """Where none is stated: metres, unless a speed is stated or they are plainly seconds."""
    if units.speed is None and not 0 < np.quantile(np.abs(differences), 0.8) < _PLAINLY_SECONDS:
        unit, word = "m", "metres"
    else:
        unit, word = "s", "seconds"
    table.notes.append(
        f"The time differences in {table.name} state no unit and were read as {word}. "
        "--unit states another."
    )
    return unit


def metres_per(table: Table, unit: str, units: Units) -> float:
    if unit in METRES_PER:
        if unit != "m":
            table.notes.append(f"Lengths in {unit} were converted to metres.")
        return float(METRES_PER[unit])
    speed = f"{units.speed:g} m/s" if units.speed else "the speed of light; --speed states another"
    table.notes.append(f"Time differences in {unit} became metres at {speed}.")
    return float(SECONDS_PER[unit]) * (units.speed or LIGHT)


def _first_known(table: Table, name: str, values: Sequence[Floats]) -> Floats:
    """The values that may show a unit. Once a stream runs, only one, whatever its cuts."""
    every = np.column_stack(values).ravel()
    known = every[np.isfinite(every)]
    if table.stream and name != "toa":  # zero is the same in all units
        known = known[known != 0]
    return known if table.stream is None or table.stream.is_starting else known[:1]


def _own_units(
    table: Table,
    columns: Sequence[int],
    values: Sequence[Floats],
    allowed: Collection[str],
    stated: str | None,
    unit_column: int | None,
) -> list[str | None]:
    """Each column's unit by its header or the column of units; the first's also as stated."""
    own = [split_unit(table.headers[column])[1] for column in columns]
    for at, (column, unit) in enumerate(zip(columns, own, strict=True)):
        if unit is not None and unit not in allowed:
            if stated is None:
                choices = ", ".join(allowed)
                raise table.error(f"{unit!r} is not one of the units {choices}", column)
            own[at] = None
    # A stated length beside a header in time is meant for the ranges.
    if stated and own[0] not in (None, stated) and (stated in METRES_PER) == (own[0] in METRES_PER):
        raise table.error(
            f"the header says {own[0]}, but the unit was stated as {stated}", columns[0]
        )
    if own[0] is None and unit_column is not None:
        codes, texts = table.distinct(unit_column)
        named = np.array([known_unit(text) or "" for text in texts])[codes]
        given = np.isin(named, list(allowed)) & ~np.isnan(values[0])
        own[0] = table.settled_by(named[given], ("unit", columns[0]), lambda: str(named[given][0]))
        table.refuse(given & (named != own[0]), unit_column, f"is not {own[0]}, as in other rows")
    return [own[0] or stated, *own[1:]]


def _exactly(table: Table, column: int) -> tuple[Floats, Floats, bool]:
    """Floats, what they lack, and whether the cells were dates, which give nanoseconds."""
    cells = table.columns[column]
    if cells.dtype.kind == "f":
        return read_numbers(table, column), np.zeros(len(cells)), False
    first = cells.dropna().iloc[:1].tolist()
    if table.settled_by(first, ("dates", column), lambda: is_clock_or_date(str(first[0]))) or (
        cells.dtype.kind in "mM"
    ):
        if cells.dtype.kind == "m" or re.match(r"\d+:", str(first[:1] and first[0])):
            stamps = pd.Index(pd.to_timedelta(cells, errors="coerce"))
        else:
            stamps = pd.Index(pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce"))
        wrong = stamps.isna() & cells.notna().to_numpy()
        table.refuse(wrong, column, "is not a time such as 2024-01-31T12:00:00.123456789")
        whole, rest = np.divmod(stamps.as_unit("ns").asi8, 1024)
        return np.where(stamps.isna(), np.nan, whole * 1024.0), rest.astype(float), True
    values, (codes, texts) = read_numbers(table, column), table.distinct(column)
    nearest = np.zeros(len(texts))
    nearest[codes] = values
    return values, np.array(list(map(_lost, texts, nearest.tolist())))[codes], False


def _lost(text: str, nearest: float) -> float:
    """The float tells where the decimal mark is, so the other marks do not matter."""
    if len(text) <= _FLOAT_DIGITS or not 0 < abs(nearest) < np.inf:
        return 0.0
    digits = Decimal(re.sub(r"[^0-9]", "", re.split("[eE]", text)[0]) or 0)
    if not digits:
        return 0.0
    held = Decimal(nearest)
    shift = (abs(held) / digits * 3).adjusted()
    return float(digits.scaleb(shift).copy_sign(held) - held)
