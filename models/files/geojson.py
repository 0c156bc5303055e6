"""The polygons of a GeoJSON document (RFC 7946), checked and joined into one shape."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from fgraph.errors import InputError, name_some
from fgraph.models.files.text import read_bytes, source_name

_MEMBERS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}


def read_shape(source: Any) -> tuple[Any, str, tuple[str, ...]]:
    """The union of a source's polygons, its name in messages, and notes on what was left out."""
    name, document = "the area", getattr(source, "__geo_interface__", source)
    if isinstance(source, str | os.PathLike):
        name = source_name(Path(source))
        document = _parsed(read_bytes(Path(source)), name)
    elif not isinstance(document, Mapping):
        corners = _positions(document, "an area that is not a path or GeoJSON")
        document = {"type": "Polygon", "coordinates": [np.vstack([corners, corners[:1]])]}
    polygons, others = [], set()
    for place, geometry in _geometries(document, name):
        kind, rings = geometry["type"], geometry.get("coordinates")
        if kind == "Polygon":
            polygons.append(_polygon(rings, place))
        elif kind == "MultiPolygon":
            parts = enumerate(_listed(rings, "coordinates", place), 1)
            polygons += [_polygon(each, f"{place}, polygon {number}") for number, each in parts]
        else:
            others.add(kind)
    if not polygons:
        found = f", only {name_some(sorted(others))}" if others else ""
        raise InputError(f"{name} holds no Polygon or MultiPolygon{found}")
    notes = (f"Only the polygons of {name} are used, not its {x}." for x in sorted(others))
    return shapely.union_all(polygons), name, tuple(notes)


def _parsed(data: bytes, name: str) -> Any:
    try:
        # Only numbers and keywords are read, so a label in another encoding does no harm.
        return json.loads(data.decode(json.detect_encoding(data), "replace"))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name} is not valid JSON: {error.msg} at line {error.lineno}, column {error.colno}"
        ) from None
    except (ValueError, RecursionError):
        raise InputError(f"{name} is not GeoJSON: too deep, or a number is too long") from None


def _geometries(item: Any, place: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    if not isinstance(item, Mapping) or not isinstance(kind := item.get("type"), str):
        raise InputError(f'{place} is not GeoJSON: it needs a "type", such as "Polygon"')
    if kind in _MEMBERS:
        word = "feature" if kind == "FeatureCollection" else "geometry"
        for number, each in enumerate(_listed(item.get(_MEMBERS[kind]), _MEMBERS[kind], place), 1):
            yield from _geometries(each, f"{place}, {word} {number}")
    elif kind != "Feature":
        yield place, item
    elif item.get("geometry") is not None:
        yield from _geometries(item["geometry"], place)


def _listed(value: Any, member: str, place: str) -> Any:
    if not isinstance(value, list | tuple | np.ndarray):
        raise InputError(f'{place} needs a list as its "{member}"')
    return value


def _polygon(coordinates: Any, place: str) -> Any:
    rings = []
    for number, each in enumerate(_listed(coordinates, "coordinates", place), 1):
        ring = _positions(each, what := f"{place}, ring {number}")
        if (ring[0] != ring[-1]).any():
            raise InputError(f"{what} is not closed: end it with its first position")
        if len(np.unique(ring, axis=0)) < 3:
            raise InputError(f"{what} has fewer than 3 corners")
        rings.append(ring)
    if not rings:
        raise InputError(f"{place} has no ring")
    polygon = shapely.Polygon(rings[0], rings[1:])
    if not polygon.is_valid:
        reason = re.sub(r"\[(\S+) (\S+)\]", r" at (\1, \2)", shapely.is_valid_reason(polygon))
        raise InputError(
            f"{place} is not a valid polygon: {reason.lower()}. Rings may not cross themselves or "
            "each other, and holes lie inside the first ring"
        )
    return polygon


def _positions(ring: Any, what: str) -> np.ndarray:
    """Without their heights."""
    try:
        positions = np.array([each[:2] for each in ring])
    except (TypeError, ValueError, LookupError):
        positions = np.empty(0)
    is_numbers = positions.dtype.kind in "iuf" and positions.shape[1:] == (2,)
    if not (is_numbers and np.isfinite(positions).all()):
        raise InputError(f"{what} must be a list of [x, y] positions, in finite numbers")
    return positions.astype(float)
