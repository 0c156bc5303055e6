"""From the tables that files give to a log's rows, one for each measured value."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fgraph.errors import InputError
from fgraph.models.files import Source
from fgraph.models.kinds.registry import KINDS, kinds_in, read_measurements


def outranking(name: str) -> list[str]:
    """The kinds beside which, in one row, this one is a by-product of measuring them."""
    if name == "rss":
        return [x.name for x in KINDS.values() if not (x.is_relative or x.is_angle)]
    return ["range", "tdoa"] if name == "toa" else []


def read_all(sources: Source | Sequence[Source], **options: Any) -> pd.DataFrame:
    """One table like those of `read_measurements`, from one source or a list of them."""
    if not isinstance(sources, list | tuple):
        sources = [sources]
    if not sources:
        raise InputError("give at least one file of measurements")
    is_one_of_several = len(sources) > 1
    frames = [
        _without_by_products(
            read_measurements(each, is_one_of_several=is_one_of_several, **options)
        )
        for each in sources
    ]
    return _joined(frames) if is_one_of_several else frames[0]


def sd_column(table: pd.DataFrame, kind: str) -> str:
    """The plain `sd` is that of a table's main kind."""
    return "sd" if f"{kind}_sd" not in table and kind == kinds_in(table)[0] else f"{kind}_sd"


def _without_by_products(table: pd.DataFrame) -> pd.DataFrame:
    for name in table.columns.intersection(list(KINDS)):
        if (table[name].notna() & table.filter(outranking(name)).notna().any(axis=1)).any():
            table = table.drop(columns=[name, f"{name}_sd"], errors="ignore")
    return table


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Row 7 of the second file becomes row 2007, or 20007 and so on if the files are longer."""
    names = [str(frame.attrs["source"]) for frame in frames]
    step = 10 ** max(3, *(len(str(frame["row"].max())) for frame in frames))
    every = pd.Index(np.concatenate([frame["a"].cat.categories for frame in frames]), dtype=str)
    parts, notes = [], [note for frame in frames for note in frame.attrs["notes"]]
    for place, frame in enumerate(frames, 1):
        ends = {
            end: frame.get(end, pd.Series(index=frame.index, dtype="category")) for end in "abc"
        }
        part = frame.assign(
            row=frame["row"] + place * step,
            **{end: ids.cat.set_categories(every.unique()) for end, ids in ends.items()},
        )
        parts.append(part.rename(columns={"sd": f"{kinds_in(frame)[0]}_sd"}))
        parts[-1].attrs = {}
    table = pd.concat(parts, ignore_index=True)
    if not any("c" in frame for frame in frames):
        del table["c"]
    if "nlos" in table:
        table["nlos"] = table["nlos"].eq(True)
    numbered = (f"{place * step + 7} is row 7 of {name}" for place, name in enumerate(names, 1))
    notes.append(f"Row numbers tell their file: {', '.join(numbered)}.")
    timed = [frame for frame in frames if "time" in frame]
    if 0 < len(timed) < len(frames):
        notes.append("Only some of the files have times; tracking leaves the others out.")
    elif timed and max(x["time"].min() for x in timed) > min(x["time"].max() for x in timed):
        notes.append("The files' times do not overlap. They were read as counting from one start.")
    for frame in reversed(frames):
        table.attrs |= frame.attrs
    if stated := [frame.attrs["anchors"] for frame in frames if "anchors" in frame.attrs]:
        anchors = pd.concat(stated, ignore_index=True).drop_duplicates("id", ignore_index=True)
        table.attrs["anchors"] = anchors
    table.attrs |= {"source": " and ".join(names), "notes": list(dict.fromkeys(notes))}
    return table


def log_rows(table: pd.DataFrame, places: np.ndarray) -> tuple[pd.DataFrame, str]:
    """`Log.rows` and the main kind. `places` has that of each of the ids' codes, and then -1."""
    present = kinds_in(table)
    filled = {name: table[name].notna().to_numpy() for name in present}
    names = [name for name in present if filled[name].any()] or present[:1]
    # A row without any value stays, to be counted among those that are set aside.
    filled[names[0]] = filled[names[0]] | ~np.any(list(filled.values()), axis=0)
    a, b = (places[table[end].cat.codes] for end in "ab")
    has_references = any(KINDS[name].ends == 3 for name in names)
    has_sd = any(sd_column(table, name) in table for name in names)
    parts = []
    for name in names:
        columns = {"a": a, "b": b}
        if name in ("azimuth", "elevation") and "at_b" in table:
            columns = {"a": np.where(table["at_b"], b, a), "b": np.where(table["at_b"], a, b)}
        if has_references:
            has_own = KINDS[name].ends == 3
            columns["c"] = places[table["c"].cat.codes] if has_own else np.full_like(a, -1)
        columns |= {"value": table[name].to_numpy(), "row": table["row"].to_numpy()}
        if has_sd:
            columns["sd"] = np.asarray(table.get(sd_column(table, name), np.full(len(a), np.nan)))
        columns |= {each: table[each].to_numpy() for each in ("nlos", "time") if each in table}
        parts.append(pd.DataFrame(columns, copy=False))
    rows = parts[0]
    if len(names) > 1:
        rows = pd.concat(x.assign(kind=n)[filled[n]] for n, x in zip(names, parts, strict=True))
        rows = rows.sort_index(kind="stable", ignore_index=True).astype({"kind": "category"})
    if table.attrs.get("time_is_arrival"):
        rows.attrs["time_is_arrival"] = True
    return rows, names[0]
