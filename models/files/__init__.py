"""Reading ranges, anchors and true positions from users' files, and writing results."""

from fgraph.models.files._consistency import check_consistency
from fgraph.models.files._local_frame import LocalFrame
from fgraph.models.files._positions import read_anchors, read_truth
from fgraph.models.files._ranges import read_ranges
from fgraph.models.files._writing import write_csv, write_geojson

__all__ = [
    "LocalFrame",
    "check_consistency",
    "read_anchors",
    "read_ranges",
    "read_truth",
    "write_csv",
    "write_geojson",
]
