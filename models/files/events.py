"""Arrival times as differences: finding the rows that heard one signal, an event."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fgraph.models.files.measured import metres_per, unit_of_differences
from fgraph.models.files.table import Table
from fgraph.models.files.units import SECONDS_PER, Units

_FARTHEST_METRES = 300e3  # between two receivers of one signal
_IN_STEP = 0.9  # the rank correlation of arrival times that run on with the rows' times
_MORE_EVENTS = 1.3  # times as many as in the file's order, if arrival times do not run on
_OPEN_EVENTS = 10_000

Columns = dict[str, Any]


def as_differences(table: Table, columns: Columns, units: Units, others: list[str]) -> Columns:
    """`toa` in metres after that at `c`. References are dropped, unless they hold `others`.

    The reference is an event's earliest arrival, or in a stream its first row.
    """
    rest, event = columns.pop("toa_rest"), columns.pop("event", None)
    toa, unit = columns["toa"], table.attrs.pop("arrival_unit")
    rows = pd.DataFrame({"a": columns["a"], "b": columns["b"], "toa": toa, "rest": rest})
    sd_name = "toa_sd" if "toa_sd" in columns else "sd" if _is_main(columns, others) else ""
    rows["time"], rows["sd"] = columns.get("time", np.nan), columns.get(sd_name, np.nan)
    rows["event"] = "" if event is None else np.asarray(pd.Series(event, dtype=object).fillna(""))
    rows = rows[np.isfinite(toa) & rows["a"].notna() & rows["b"].notna()]
    reach = _FARTHEST_METRES / metres_per(table, unit, units) if unit else np.inf
    if table.stream:
        first, runs_on = table.settle("events", _OpenEvents).references(rows, reach), True
    else:
        first, runs_on = _references(table, rows, reach)
    late = (rows["toa"] - first["toa"] + (rows["rest"] - first["rest"])).to_numpy(float)
    is_other = rows["b"].to_numpy(object) != first["b"].to_numpy(object)
    shown = late[is_other & (late != 0)][: 1 if table.stream else None]
    unit = unit or table.settled_by(shown, "toa", lambda: unit_of_differences(table, shown, units))
    per = metres_per(table, unit or "m", units)

    def put(name: str, values: Any, default: Any = np.nan) -> None:
        whole = np.array(columns[name]) if name in columns else np.full(len(toa), default)
        whole[rows.index] = values
        columns[name] = whole

    put("toa", np.where(is_other, late * per, np.nan))
    put("c", first["b"].to_numpy(object), None)
    if not table.stream:
        columns["c"] = pd.Categorical(columns["c"], dtype=columns["b"].dtype)
    sd_unit = table.attrs.pop("arrival_sd_unit", None)
    if sd_name in columns:
        per_sd = metres_per(table, sd_unit, units) if sd_unit else per
        put(sd_name, np.hypot(rows["sd"], first["sd"].to_numpy(float)) * per_sd)
    if "time" in columns:
        put("time", first["time"])
    elif runs_on and unit in SECONDS_PER and not (table.stream and others):
        put("time", first["toa"] * float(SECONDS_PER[unit]))
        table.attrs |= {"time_is_date": False, "time_is_arrival": True}
    kept = np.ones(len(toa), bool)
    kept[rows.index[~is_other]] = False
    for name in others:
        kept |= ~np.isnan(columns[name])
    return {name: values[kept] for name, values in columns.items()}


def _is_main(columns: Columns, others: list[str]) -> bool:
    return next(name for name in columns if name in ("toa", *others)) == "toa"


def _references(table: Table, rows: pd.DataFrame, reach: float) -> tuple[pd.DataFrame, bool]:
    """For each row its reference, and whether the arrival times run on like a clock."""
    if rows.empty:
        return rows, False
    owner = rows.groupby(["a", "event"], observed=True).ngroup().to_numpy()
    if owner.max() >= 0.9 * len(rows) - 1:  # the column counts rows, not signals
        owner = pd.factorize(rows["a"])[0]
    receiver, time = pd.factorize(rows["b"])[0], rows["time"].to_numpy()
    toa = (rows["toa"] - rows["toa"].median() + rows["rest"]).to_numpy()
    event, runs_on = _runs(owner, receiver, toa, reach, has_copies=True), True
    if rows["time"].nunique() > 1:
        if not (np.ptp(toa) and rows["time"].rank().corr(rows["toa"].rank()) > _IN_STEP):
            event = _runs(owner, receiver, np.nan_to_num(time), np.inf)
    else:
        in_order = _runs(owner, receiver, np.zeros(len(toa)), np.inf)
        numbered = rows["event"].nunique() > 1 and _overlap(rows["a"], event, toa)
        if numbered or event.max() + 1 > _MORE_EVENTS * (in_order.max() + 1):
            event, runs_on = event if numbered else in_order, False
    if lone := np.flatnonzero(np.bincount(event)[event] == 1).tolist():
        if len(lone) == len(rows):
            raise table.error(
                "no two arrival times belong to one signal, and one alone says nothing. Check "
                "their --unit and --speed, or number the signals in a column named event"
            )
        table.notes.append(
            f"Arrivals that no second receiver heard were left out ({len(lone):,} in all)."
        )
    earliest = pd.Series(toa).groupby(event).transform("idxmin").to_numpy()
    first = rows.iloc[earliest].set_axis(rows.index)
    return first.assign(time=rows["time"].groupby(event).transform("min")), runs_on


def _overlap(sender: pd.Series, event: np.ndarray, toa: np.ndarray) -> bool:
    """Whether most events begin before their sender's last has ended, as when each counts anew."""
    spans = pd.Series(toa).groupby([pd.factorize(sender)[0], event]).agg(["min", "max"])
    spans = spans.sort_values("min")
    ended = spans["max"].groupby(level=0).shift()
    return bool(2 * (spans["min"] <= ended).sum() > ended.count())


def _runs(
    owner: np.ndarray, receiver: np.ndarray, key: np.ndarray, reach: float, has_copies: bool = False
) -> np.ndarray:
    """Number each owner's runs of close keys in which no receiver comes twice."""
    order = np.lexsort([key, owner])
    rows = pd.DataFrame({"owner": owner[order], "receiver": receiver[order], "key": key[order]})
    periods = rows.groupby(["owner", "receiver"])["key"].diff()
    period = periods.where(periods > 0).groupby(rows["owner"]).transform("median")
    gaps = np.diff(key[order], prepend=-np.inf)
    starts = (np.diff(owner[order], prepend=-1) != 0) | (gaps > np.fmin(period / 2, reach))
    starts = np.array(starts)
    rows["run"] = np.cumsum(starts)
    distinct = rows.drop_duplicates() if has_copies else rows
    crowded = distinct["run"][distinct.duplicated(["run", "receiver"])]
    last: dict[tuple[int, int], int] = {}
    begun = 0
    for at, _, heard, _, run in distinct[distinct["run"].isin(crowded)].itertuples():
        if (before := last.get((run, heard), -1)) >= begun:  # cut at the last of the widest gaps
            begun = at - int(np.argmax(gaps[at:before:-1]))
            starts[begun] = True
        last[run, heard] = at
    return (np.cumsum(starts) - 1)[np.argsort(order)]


@dataclass
class _Event:
    """A stream's latest event of one sender. Rows beyond its `limits` in toa or time are not in."""

    first: Any
    heard: dict[str, Any]
    limits: tuple[float, float] = (np.inf, np.inf)


def _apart(one: Any, other: Any) -> np.ndarray:
    return np.abs([one.toa - other.toa + (one.rest - other.rest), one.time - other.time])


class _OpenEvents:
    """Row by row, so that the cuts of a stream change nothing."""

    def __init__(self) -> None:
        self._open: dict[Hashable, _Event] = {}

    def references(self, rows: pd.DataFrame, reach: float) -> pd.DataFrame:
        found = [self._first(row, reach) for row in rows.itertuples(index=False)]
        return pd.DataFrame(found, rows.index, rows.columns) if found else rows

    def _first(self, row: Any, reach: float) -> Any:
        event = self._open.pop((row.a, row.event), None) or _Event(row, {})
        apart = _apart(row, event.first)
        if row.b in event.heard:
            spread = np.max([_apart(each, event.first) for each in event.heard.values()], axis=0)
            period = _apart(row, event.heard[row.b])
            is_clear = (period > 2 * spread) & (len(event.heard) > 2)
            event = _Event(row, {}, tuple(np.where(is_clear, period / 2, np.inf)))
        elif apart[0] > reach or np.any(apart > event.limits):
            event = _Event(row, {}, event.limits if len(event.heard) > 1 else (np.inf, np.inf))
        event.heard[row.b], self._open[row.a, row.event] = row, event
        if len(self._open) > _OPEN_EVENTS:
            del self._open[next(iter(self._open))]
        return event.first
