"""Tracks as a map in matplotlib."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import special

from fgraph.diagnostics import Status
from fgraph.models.network import AXES
from fgraph.workflows.locating.estimates import LEVEL, Ellipsoids
from fgraph.workflows.locating.map_plot import COLOURS
from fgraph.workflows.tracking.scoring import TrackScore, covariances

if TYPE_CHECKING:
    from fgraph.workflows.tracking.result import Track

_NODE_COLOURS = (COLOURS[Status.OK], "#009e73", "#56b4e9", "#882255", "#999933", "#332288")
_REGIONS_EACH = 30
_MOST_LABELLED = 40


def regions_of(table: pd.DataFrame) -> Ellipsoids:
    """The 95% regions of the rows whose status is ok. `node` counts the table's rows."""
    axes, rows = [axis for axis in AXES if axis in table], np.flatnonzero(table["status"] == "ok")
    radii = np.full(len(rows), np.sqrt(special.chdtri(2, 1 - LEVEL)))
    means, covs = table[axes].to_numpy()[rows], covariances(table, len(axes))[rows]
    return Ellipsoids(rows, np.ones(len(rows)), means, covs, radii)


def plot_track(track: "Track", score: TrackScore | None, ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7.5, 7.8), layout="constrained")[1]
    network, table = track.network, track.table[track.table["id"].isin(track.noise["id"])]
    labels = {}
    for number, (name, rows) in enumerate(table.groupby("id")):
        colour = _NODE_COLOURS[number % len(_NODE_COLOURS)]
        ax.plot(*(rows[k].where(rows["status"] == "ok") for k in "xy"), c=colour, lw=0.9, zorder=3)
        _draw_regions(ax, regions_of(rows.iloc[:: len(rows) // _REGIONS_EACH + 1]), colour)
        labels[name] = end = rows[["best_x", "best_y"]].to_numpy()[-1]
        ax.scatter(end[0], end[1], s=24, c=colour, zorder=5)
    for status in (Status.AMBIGUOUS, Status.UNCONSTRAINED):
        if len(rows := table[table["status"] == status.value]):
            ax.scatter(rows["best_x"], rows["best_y"], s=9, c=COLOURS[status], label=status.value)
    if score is not None:
        for number, (_, rows) in enumerate(score.nodes.groupby("id")):
            style: dict[str, Any] = {"c": COLOURS["truth"], "lw": 0.6, "ls": "dashed"}
            ax.plot(rows["x"], rows["y"], label=None if number else "truth", **style)
    anchors = anchor_table(track)
    ax.scatter(anchors["x"], anchors["y"], s=60, c=COLOURS["anchor"], marker="^", label="anchor")
    labels |= dict(zip(anchors.index, anchors[["x", "y"]].to_numpy(), strict=True))
    for name, place in labels.items() if len(labels) <= _MOST_LABELLED else ():
        style = {"textcoords": "offset points", "fontsize": 8, "parse_math": False}
        ax.annotate(str(name), place, (5, 5), zorder=7, **style)

    east, north = (" east", " north") if network.local_frame else ("", "")
    ax.set(xlabel=f"x (m{east})", ylabel=f"y (m{north})")
    ax.set_aspect("equal", adjustable="datalim")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.set_title("\n".join(repr(each) for each in (track, score) if each), fontsize=9)
    colour = COLOURS[Status.OK]
    line = Line2D([], [], c=colour, marker="o", ms=4, label="track, and its end")
    region = Patch(fc=(colour, 0.2), ec=colour, label="95% region")
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.08), "ncols": 3}
    handles = [line, region, *ax.get_legend_handles_labels()[0]]
    ax.legend(handles=handles, frameon=False, fontsize=9, **place)
    return ax


def anchor_table(track: "Track") -> pd.DataFrame:
    """The anchors' positions by id; a rough one is where it was last estimated."""
    network = track.network
    given = pd.DataFrame(network.positions, network.ids, list(AXES[: network.dim]))
    given.update(track.table.drop_duplicates("id", keep="last").set_index("id"))
    return given[np.isfinite(network.sd) & ~given.index.isin(track.noise["id"])]


def _draw_regions(ax: Axes, regions: Ellipsoids, colour: str) -> None:
    long, short, angle = regions.outlines()
    ellipses = EllipseCollection(
        2 * long,
        2 * short,
        np.degrees(angle),
        units="xy",
        offsets=regions.mean[:, :2],
        offset_transform=ax.transData,
        facecolors=(colour, 0.2),
        edgecolors=colour,
        linewidths=0.5,
    )
    ax.add_collection(ellipses, autolim=False)
