"""Writing results as CSV and GeoJSON."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

import numpy as np
import pandas as pd

from fgraph.atomic import atomic_path
from fgraph.errors import InputError
from fgraph.models.files.formulas import escape_formula
from fgraph.models.files.local_frame import LocalFrame


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `frame`, without its index, as UTF-8 CSV with every digit of its floats.

    Text that a spreadsheet would run as a formula gets an apostrophe in front, which the readers
    of this package take off again. An existing file stays whole if writing fails.
    """
    safe = pd.DataFrame({at: _safe_column(frame.iloc[:, at]) for at in range(frame.shape[1])})
    safe.columns = [escape_formula(str(name)) for name in frame.columns]
    # The csv module quotes a carriage return inside a cell only if lines end with one.
    has_return = any(
        isinstance(cell, str) and "\r" in cell
        for _, column in safe.select_dtypes(exclude=["number", "bool"]).items()
        for cell in column.unique()
    )
    with _replacing(path) as file:
        safe.to_csv(file, index=False, lineterminator="\r\n" if has_return else "\n")


def write_geojson(
    frame: pd.DataFrame, local_frame: LocalFrame | None, path: str | os.PathLike[str]
) -> None:
    """Write a Point for each row of `frame` (x, y[, z] in metres), other columns as properties.

    A row without a finite position has a null geometry.
    """
    if local_frame is None:
        raise InputError(
            f"cannot write {path}: GeoJSON needs anchors that are given as latitude and longitude"
        )
    if not {"x", "y"} <= set(frame.columns):
        raise InputError(f"cannot write {path}: the table has no columns x and y")
    lat, lon = local_frame.to_geographic(frame["x"], frame["y"])
    points = np.column_stack([lon, lat, *([frame["z"].to_numpy(float)] if "z" in frame else [])])
    features = []
    for point, record in zip(points.tolist(), frame.to_dict("records"), strict=True):
        properties = {
            str(name): str(value) if name == "id" else _json_value(value)
            for name, value in record.items()
            if name not in ("x", "y", "z")
        }
        located = all(map(math.isfinite, point))
        geometry = {"type": "Point", "coordinates": point} if located else None
        identity = {"id": properties["id"]} if "id" in properties else {}
        features.append(
            {"type": "Feature", **identity, "geometry": geometry, "properties": properties}
        )
    collection = {"type": "FeatureCollection", "features": features}
    with _replacing(path) as file:
        file.write(json.dumps(collection, ensure_ascii=False, allow_nan=False) + "\n")


@contextmanager
def _replacing(path: str | os.PathLike[str]) -> Iterator[TextIO]:
    try:
        with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        message = f"cannot write {path}: {error.strerror}" if error.strerror else str(error)
        raise InputError(message) from error


def _safe_column(column: pd.Series) -> pd.Series:
    column = column.reset_index(drop=True)
    if column.dtype.kind in "biufmM":
        return column
    return column.map(lambda cell: escape_formula(cell) if isinstance(cell, str) else cell)


def _json_value(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_json_value(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    return value if isinstance(value, str | int) else str(value)
