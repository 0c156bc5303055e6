"""Holding time differences against their anchors: none can exceed its baseline."""

import numpy as np
import pandas as pd
from scipy.stats import qmc

from fgraph.errors import InputError
from fgraph.models.files.snapshots import snapshots, spare

# As multiples of the baseline: the usual difference that is refused, and those that get a note.
_IMPOSSIBLE, _LONG, _SHORT = 4.0, 1.15, 0.01
_PLACES_TRIED, _ZOOMS = 256, 5
# The other sign must fit this many times better, and the given one miss by this share of the span.
_BETTER, _MISFIT = 3.0, 0.02


def check_differences(
    ranges: pd.DataFrame, anchors: pd.DataFrame, anchor_of_code: np.ndarray, names: tuple[str, str]
) -> list[str]:
    """Return warnings, or raise. The arguments are those of `check_scale`."""
    positions, notes = anchors.filter(list("xyz")).to_numpy(float), []
    for kind in ranges.columns.intersection(["tdoa", "toa"]):
        ends = {end: anchor_of_code[ranges[end].array.codes] for end in "bc"}
        rows = ranges.filter(["time"]).assign(node=ranges["a"].array.codes, **ends)
        rows["value"] = ranges[kind]
        rows = rows[(rows["b"] >= 0) & (rows["c"] >= 0) & np.isfinite(rows["value"])]
        baseline = np.linalg.norm(positions[rows["b"]] - positions[rows["c"]], axis=1)
        slack = 3 * anchors["sd"].to_numpy()[rows[["b", "c"]].to_numpy()].sum(axis=1)
        if not (is_apart := baseline > 0).any():
            continue
        rows = rows[is_apart]
        ratio = rows["value"].abs() / (baseline + slack)[is_apart]
        cure = "State their --unit, such as ns or mm, and for sound the --speed"
        if (usual := ratio.median()) > _IMPOSSIBLE:
            raise InputError(
                f"the time differences in {names[0]} are about {usual:.3g} times the distances "
                f"between their anchors in {names[1]}, and can be at most those. {cure}; the "
                "receivers must also share a clock"
            )
        if (share := (ratio > _LONG).mean()) > 0.25:
            notes.append(
                f"{share:.0%} of the time differences exceed the distance between their anchors. "
                f"{cure}, or check the clocks."
            )
        elif 0 < ratio.quantile(0.9) < _SHORT and not slack.any():
            notes.append(f"The time differences are tiny for anchors so far apart. {cure}.")
        elif kind == "tdoa" and _is_flipped(snapshots(rows, ["b", "c"]), positions):
            notes.append(
                "The time differences fit far better with the other sign. They were read as "
                "distance(a, b) - distance(a, c); --columns b=...,c=... swaps the two."
            )
    return notes


def _is_flipped(seen: dict[str, np.ndarray], positions: np.ndarray) -> bool:
    span, value = float(np.linalg.norm(np.ptp(positions, axis=0))), seen["value"]
    dim = positions.shape[1]
    if not spare(10 * value / span, dim):
        return False
    b, c = (positions[np.nan_to_num(seen[end]).astype(int)][:, None] for end in "bc")
    steps = 2 * qmc.Halton(dim, scramble=False).random(_PLACES_TRIED) - 1

    def misfit(sign: int) -> float:
        """By a search that zooms in on each moment's best place."""
        best = np.tile(positions.mean(axis=0), (len(value), 1))
        for zoom in range(_ZOOMS):
            places = best[:, None] + steps * 2 * span / 3**zoom
            far, near = (np.linalg.norm(places[:, :, None] - end, axis=-1) for end in (b, c))
            errors = np.nanmean(np.abs(far - near - sign * value[:, None]), axis=2)
            best = places[np.arange(len(value)), errors.argmin(axis=1)]
        return float(errors.min(axis=1).mean())

    return (given := misfit(1)) > _MISFIT * span and given > _BETTER * misfit(-1)
