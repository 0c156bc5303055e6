"""Reading measurements between pairs of nodes."""

from typing import Any

import numpy as np
import pandas as pd


def read_ranges(source: Any, *, columns: Any = None, unit: str | None = None) -> pd.DataFrame:
    """Read `a`, `b`, `range` or `rss`, optional `sd`, `nlos` and `time`, and `row`."""
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(drop=True).astype({"a": str, "b": str})
    else:
        frame = pd.read_csv(source, dtype={"a": str, "b": str}, keep_default_na=False)
    ids = pd.CategoricalDtype(pd.concat([frame["a"], frame["b"]]).dropna().unique())
    frame = frame.astype({"a": ids, "b": ids})
    for name in {"range", "rss", "sd", "time", "nlos"} & set(frame):
        numbers = pd.to_numeric(frame[name], errors="coerce")
        frame[name] = numbers.astype(bool if name == "nlos" else float)
    frame["row"] = np.arange(len(frame)) + 2
    frame.attrs = {"notes": [], "source": "the ranges"}
    return frame
