"""Checking that a ranges table and an anchors table belong together."""

import pandas as pd


def check_consistency(ranges: pd.DataFrame, anchors: pd.DataFrame) -> list[str]:
    """Return warnings about what is doubtful."""
    used = set(ranges["a"].cat.categories)
    return [f"no range uses the anchor {name!r}" for name in anchors["id"] if name not in used]
