"""Writing results in the form that a file's ending asks for."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import pandas as pd

from fgraph.errors import InputError
from fgraph.models.files import LocalFrame, write_csv, write_geojson
from fgraph.models.files.writing import replacing
from fgraph.models.network import Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PICTURES = (".png", ".svg", ".pdf")
_UNWRITTEN = (".xlsx", ".xls", ".ods", ".parquet", ".jpg", ".jpeg", ".gz", ".zip", ".kml")
Destination = str | os.PathLike[str]


class Result(Protocol):
    """What every job's result offers."""

    @property
    def table(self) -> pd.DataFrame: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...
    def plot(self, truth: Source | None = None, *, ax: "Axes | None" = None) -> "Axes": ...
    def to_dict(self, truth: Source | None = None) -> dict[str, Any]: ...
    def save(self, path: Destination, truth: Source | None = None) -> None: ...


# From a result and its truth to the text of its report.
Reporter = Callable[[Any, Source | None], str]


def save(
    result: Result,
    path: Destination,
    truth: Source | None,
    report: Reporter,
    frame: LocalFrame | None,
) -> None:
    ending = check_ending(path, frame)
    if ending == ".geojson" and frame is not None:
        write_geojson(result.table, frame, path)
    elif ending == ".json":
        write_text(json_text(result.to_dict(truth)), path)
    elif ending in (".html", ".htm"):
        write_text(report(result, truth), path)
    elif ending in _PICTURES:
        from fgraph.workflows.results.plots import blank_figure

        figure = blank_figure()
        result.plot(truth, ax=figure.subplots())
        with replacing(path) as scratch:
            figure.savefig(scratch, dpi=150, format=ending[1:])
    else:
        write_csv(result.table, path)


def check_ending(path: Destination, frame: LocalFrame | None) -> str:
    """The ending of `path` in lower case, unless it asks for what cannot be written."""
    ending = Path(path).suffix.lower()
    if ending in _UNWRITTEN:
        raise InputError(f"cannot write {path}: fgraph writes no {ending} files; use .csv")
    if ending == ".geojson" and frame is None:
        raise InputError(
            f"cannot write {path}: GeoJSON needs anchors that are given as latitude and longitude"
        )
    return ending


def check_picture(path: Destination) -> None:
    if Path(path).suffix.lower() not in _PICTURES:
        raise InputError(f"cannot draw {path}: its name must end in one of {', '.join(_PICTURES)}")


def write_text(text: str, path: Destination) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def json_text(values: Any) -> str:
    """`values` are from `json_values`."""
    return json.dumps(values, allow_nan=False) + "\n"
