"""Writing results as CSV and GeoJSON."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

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
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        safe.to_csv(file, index=False, lineterminator="\r\n" if has_return else "\n")


def write_geojson(
    frame: pd.DataFrame, local_frame: LocalFrame, path: str | os.PathLike[str]
) -> None:
    """Write a Point for each row of `frame` (id, x, y in metres), the rest as properties.

    `z` is a property too: RFC 7946 keeps a third coordinate for the height above the ellipsoid,
    and users' heights are as often above the floor or the sea.
    A row without a finite position has a null geometry.
    """
    lat, lon = local_frame.to_geographic(frame["x"], frame["y"])
    points = np.column_stack([lon, lat])
    features, rows = [], json_values(frame.drop(columns=["x", "y"]))
    for point, row in zip(points.tolist(), rows, strict=True):
        located = all(map(math.isfinite, point))
        geometry = {"type": "Point", "coordinates": point} if located else None
        features.append(
            {"type": "Feature", "id": row["id"], "geometry": geometry, "properties": row}
        )
    collection = {"type": "FeatureCollection", "features": features}
    with replacing(path) as scratch:
        text = json.dumps(collection, ensure_ascii=False, allow_nan=False)
        scratch.write_text(text + "\n", encoding="utf-8")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """`atomic_path`, with a failure as an `InputError`."""
    try:
        with atomic_path(path) as scratch:
            yield scratch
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


def json_values(value: Any) -> Any:
    """Tables become lists of rows, arrays become lists, and what is not finite becomes None."""
    if isinstance(value, pd.DataFrame):
        columns = [json_values(column.to_numpy()) for _, column in value.items()]
        names = [str(name) for name in value.columns]
        return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
    if isinstance(value, np.ndarray | np.generic):
        is_plain = value.dtype.kind in "biuf" and np.isfinite(value).all()
        return value.tolist() if is_plain else json_values(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): json_values(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [json_values(each) for each in value]
    is_missing = value is pd.NA or (isinstance(value, float) and not math.isfinite(value))
    return None if is_missing else value
