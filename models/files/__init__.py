"""Reading ranges, anchors and true positions from users' files, and writing results."""

from fgraph.models.files.consistency import check_consistency
from fgraph.models.files.headers import RESERVED_COLUMNS, Quantity
from fgraph.models.files.local_frame import LocalFrame
from fgraph.models.files.positions import read_anchors, read_truth
from fgraph.models.files.ranges import read_ranges
from fgraph.models.files.sources import Source
from fgraph.models.files.writing import json_values, write_csv, write_geojson

__all__ = [
    "RESERVED_COLUMNS",
    "LocalFrame",
    "Quantity",
    "Source",
    "check_consistency",
    "json_values",
    "read_anchors",
    "read_ranges",
    "read_truth",
    "write_csv",
    "write_geojson",
]
