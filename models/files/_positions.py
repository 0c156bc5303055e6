"""Reading anchors and true positions."""

from typing import Any

import pandas as pd


def read_anchors(source: Any, *, columns: Any = None, unit: str | None = None) -> pd.DataFrame:
    """Read `id`, `x`, `y`, optional `z`, and `sd`."""
    frame = read_truth(source)
    frame["sd"] = frame["sd"].fillna(0.0) if "sd" in frame else 0.0
    return frame


def read_truth(source: Any, *, local_frame: Any = None, unit: str | None = None) -> pd.DataFrame:
    """Read `id`, `x`, `y` and optional `z` and `time`."""
    if not isinstance(source, pd.DataFrame):
        source = pd.read_csv(source, converters={"id": str})
    frame = source.astype({name: str if name == "id" else float for name in source})
    frame.attrs = {"notes": [], "source": "the positions"}
    return frame
