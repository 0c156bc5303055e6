"""Logs of the `les` and `lec` commands of the DWM1001 shell."""

import io
import re
from collections import Counter, defaultdict

import numpy as np
import pandas as pd

from fgraph.errors import InputError
from fgraph.models.files.headers import Schema
from fgraph.models.files.table import Table

_TAG = "tag"
_NUMBER = r"(-?[0-9]{1,9}\.[0-9]{2,9})"  # two decimals at least, or the line was cut short
_LES = rf"([0-9A-Fa-f]{{4}})\[{_NUMBER},{_NUMBER},{_NUMBER}\]={_NUMBER}"
_LEC = rf",AN[0-9]+,([0-9A-Fa-f]{{4}}),{_NUMBER},{_NUMBER},{_NUMBER},{_NUMBER}"
_LES_LINE = re.compile(rf"(?:{_LES}(?: +|$))+(?:le_us=[0-9]+ *)?(?:est\[[^\[\]]*\])?")
_LEC_LINE = re.compile(rf"DIST,([0-9]{{1,3}})(?:{_LEC})+(?:,POS(?:,[^,]*){{4}})?")
_DECORATION = re.compile(r"\x1b\[[0-9;]*[A-Za-z]|dwm> *|^\[[^\]]*\]")  # colour, prompt, clock

_Reading = tuple[str, str, str, str, str]  # id, x, y, z, range


def is_log(lines: list[str]) -> bool:
    return any(map(_readings, lines))


def read_log(data: bytes, schema: Schema, name: str) -> Table:
    """The ranges of a log, or the anchors that it states."""
    if schema.stated or schema.kind not in ("ranges", "anchors"):
        lacking = "columns to state" if schema.stated else schema.kind
        raise InputError(f"{name} is a DWM1001 log, which has no {lacking}")
    rows, ids, ranges, skipped = [], [], [], 0
    places: dict[str, Counter[tuple[float, ...]]] = defaultdict(Counter)
    for row, line in enumerate(io.BytesIO(data), 1):
        readings = _readings(line.decode())
        skipped += not readings and bool(line.strip())
        for anchor, *place, distance in readings:
            rows.append(row)
            ids.append(anchor)
            ranges.append(float(distance))
            places[anchor][tuple(map(float, place))] += 1
    notes = [f"Prompts and broken lines were skipped ({skipped:,} in all)."] if skipped else []
    anchors = _stated_anchors(places, name)
    if schema.kind == "anchors":
        if isinstance(anchors, str):
            raise InputError(f"{name}: {anchors}")
        columns = [anchors[key] for key in ("id", "x", "y", "z")]
        return Table(name, ["id", "x (m)", "y (m)", "z (m)"], columns, np.arange(len(anchors)))
    notes.append(f"A DWM1001 log has no tag id and no times: all ranges are from {_TAG!r}.")
    columns = [pd.Series([_TAG] * len(ids)), pd.Series(ids), pd.Series(ranges)]
    table = Table(name, ["a", "b", "range (m)"], columns, np.array(rows, np.int64), notes)
    if isinstance(anchors, str):
        notes.append(f"The log's anchors were left out: {anchors}.")
    else:
        table.attrs["anchors"] = anchors
    return table


def _readings(line: str) -> list[_Reading]:
    """The readings of a whole line; none where lines were cut or spliced."""
    line = _DECORATION.sub("", line).strip()
    if match := _LEC_LINE.fullmatch(line):
        readings = re.findall(_LEC, line)
        return readings if len(readings) == int(match[1]) else []
    readings = re.findall(_LES, line) if _LES_LINE.fullmatch(line) else []
    return readings if len({reading[0] for reading in readings}) == len(readings) else []


def _stated_anchors(places: dict[str, Counter[tuple[float, ...]]], name: str) -> pd.DataFrame | str:
    """The anchors, or the reason why the log does not give them."""
    records = []
    for anchor, counts in places.items():
        place, count = counts.most_common(1)[0]
        if count < 0.9 * counts.total():  # a splice can garble a position now and then
            return f"the position of {anchor} changes within the log"
        records.append((anchor, *place, 0.0))
    anchors = pd.DataFrame(records, columns=["id", "x", "y", "z", "sd"])
    unset = anchors["id"][(anchors[["x", "y", "z"]] == 0).all(axis=1)]
    if len(unset) == len(anchors):
        return "they are all at 0,0,0, so their positions were never set"
    if len(unset) > 1:
        return f"{', '.join(unset[:8])} are all at 0,0,0, so their positions were never set"
    anchors.attrs = {"source": name, "notes": []}
    return anchors
