"""The parts that maps in matplotlib share."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.patches import Patch

from fgraph.models.network import Network
from fgraph.workflows.results.regions import Ellipsoids
from fgraph.workflows.results.scoring import Score

# Okabe and Ito's colours, which people with any colour vision can tell apart.
COLOURS = {
    "anchor": "#111111",
    "ok": "#0072b2",
    "ambiguous": "#e69f00",
    "unconstrained": "#cc79a7",
    "inconsistent": "#d55e00",
    "link": "#c9ced4",
    "distrusted": "#d55e00",
    "truth": "#444444",
    "area": "#8c6d31",
}
_FIGURE: dict[str, Any] = {"figsize": (7.5, 7.8), "layout": "constrained"}
_MOST_LABELLED = 40
_MOST_WIDENING = 4.0


def blank_figure() -> Figure:
    """A figure that pyplot does not hold on to, and that needs no display."""
    return Figure(**_FIGURE)


def new_axes() -> Axes:
    import matplotlib.pyplot as plt

    return plt.subplots(**_FIGURE)[1]


def draw_regions(ax: Axes, regions: Ellipsoids, colour: str, opacity: float, **style: Any) -> None:
    """Seen from above. They do not widen the view."""
    long, short, angle = regions.outlines()
    style |= {"facecolors": (colour, opacity), "edgecolors": colour}
    style |= {"units": "xy", "offsets": regions.mean[:, :2], "offset_transform": ax.transData}
    ellipses = EllipseCollection(2 * long, 2 * short, np.degrees(angle), **style)
    ax.add_collection(ellipses, autolim=False)


def draw_outline(ax: Axes, edges: np.ndarray) -> None:
    """Last, since what is drawn already decides how much of it is in view."""
    lines = LineCollection(list(edges), colors=COLOURS["area"], lw=1.2, label="area", zorder=2)
    ax.update_datalim(in_view(edges, ax.dataLim.get_points()))
    ax.add_collection(lines, autolim=False)


def in_view(edges: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The corners of an outline, unless showing them would shrink the points to a speck."""
    corners = edges.reshape(-1, 2)
    whole, own = (np.ptp(each, axis=0).max() for each in (np.vstack([points, corners]), points))
    return corners if whole <= _MOST_WIDENING * own else corners[:0]


def name_points(ax: Axes, names: Collection[Any], places: Iterable[Any]) -> None:
    """Unless they are too many to read."""
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": 8, "parse_math": False}
    for name, place in zip(names, places, strict=True) if len(names) <= _MOST_LABELLED else ():
        ax.annotate(str(name), place, (5, 5), zorder=7, **style)


def frame(ax: Axes, network: Network | None, headline: str, score: Score | None) -> None:
    east, north = (" east", " north") if network is not None and network.local_frame else ("", "")
    ax.set(xlabel=f"x (m{east})", ylabel=f"y (m{north})")
    ax.set_aspect("equal", adjustable="datalim")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.autoscale_view()
    ax.set_title(headline if score is None else f"{headline}\n{score!r}", fontsize=9)


def region_key(opacity: float) -> Patch:
    return Patch(fc=(COLOURS["ok"], opacity), ec=COLOURS["ok"], label="95% region")


def legend(ax: Axes, handles: list[Any], columns: int) -> Legend:
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.08)}
    return ax.legend(handles=handles, ncols=columns, frameon=False, fontsize=9, **place)
