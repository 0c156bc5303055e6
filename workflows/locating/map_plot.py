"""A result as a map in matplotlib."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fgraph.diagnostics import Status
from fgraph.workflows.locating.estimates import Ellipsoids, Estimates
from fgraph.workflows.results.scoring import Score

if TYPE_CHECKING:
    from fgraph.workflows.locating.location import Location

# Okabe and Ito's colours, which people with any colour vision can tell apart.
COLOURS = {
    "anchor": "#111111",
    "ok": "#0072b2",
    "ambiguous": "#e69f00",
    "unconstrained": "#cc79a7",
    "link": "#c9ced4",
    "distrusted": "#d55e00",
    "truth": "#444444",
}
_FIGURE: dict[str, Any] = {"figsize": (7.5, 7.8), "layout": "constrained"}
_MOST_LABELLED = 40
_MOST_LINKS = 100_000
_MOST_CLOUDS = 100


def blank_figure() -> Figure:
    """A figure that pyplot does not hold on to, and that needs no display."""
    return Figure(**_FIGURE)


def clouds(estimates: Estimates) -> dict[int, np.ndarray]:
    """Draws of the unconstrained nodes, whose rings and arcs no ellipse describes."""
    loose = estimates.doubtful[estimates.status[estimates.doubtful] == Status.UNCONSTRAINED.value]
    # The draws of a node that only a wide prior holds would dwarf the map.
    width = np.linalg.norm(np.ptp(estimates.best, axis=0))
    width = max(width, estimates.sd[estimates.agents].min())
    shown = loose[estimates.sampled[loose] & (estimates.sd[loose] <= width)][:_MOST_CLOUDS]
    return {node: estimates.draws(node, 200) for node in shown}


def plot_map(location: "Location", score: Score | None, ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(**_FIGURE)[1]
    estimates = location._estimates
    places, shrink = estimates.best[:, :2], min(1.0, 200 / len(estimates.ids)) ** 0.7
    _draw_links(ax, location, shrink)
    for status in Status:
        colour = COLOURS[status]
        regions = estimates.regions.take(estimates.status[estimates.regions.node] == status.value)
        if len(regions.node):
            draw_regions(ax, regions, colour, filled=status != Status.UNCONSTRAINED)
            label = "estimate" if status == Status.OK else status.value
            is_best = np.diff(regions.node, prepend=-1) > 0
            points = np.where(is_best[:, None], estimates.best[regions.node], regions.mean)
            size, order = (shrink, 4) if status == Status.OK else (1.5 * shrink**0.3, 6)
            sizes = 12 * size * np.sqrt(regions.weight)
            _mark(ax, points, s=sizes, c=colour, label=label, zorder=order)
    _draw_doubts(ax, estimates)
    if (anchors := estimates.rows < 0).any():
        colour = COLOURS["anchor"]
        _mark(ax, places[anchors], s=60 * shrink, c=colour, marker="^", label="anchor", zorder=5)
    if score is not None:
        truths, colour = score.nodes[["x", "y"]].to_numpy(), COLOURS["truth"]
        width = 0.7 * shrink**0.5
        _mark(ax, truths, s=18 * shrink, c=colour, marker="+", lw=width, label="truth", zorder=6)
    named = range(len(places)) if len(places) <= _MOST_LABELLED else ()
    for node in named:
        style: dict[str, Any] = {"textcoords": "offset points", "fontsize": 8, "parse_math": False}
        ax.annotate(estimates.ids[node], places[node], (5, 5), zorder=7, **style)
    _frame(ax, location, score)
    return ax


def _mark(ax: Axes, points: np.ndarray, lw: float = 0.0, **style: Any) -> None:
    ax.scatter(points[:, 0], points[:, 1], lw=lw, **style)


def _draw_links(ax: Axes, location: "Location", shrink: float) -> None:
    links, places = location._fit.links, location._estimates.best[:, :2]
    distrusted = location.links["distrusted"].to_numpy()
    for chosen, name, width in ((~distrusted, "link", 0.6), (distrusted, "distrusted", 1.0)):
        if 0 < chosen.sum() <= _MOST_LINKS:
            ends = list(np.stack([places[links.a[chosen]], places[links.b[chosen]]], axis=1))
            lines = LineCollection(ends, colors=COLOURS[name], lw=width * shrink**0.5, label=name)
            ax.add_collection(lines)


def draw_regions(ax: Axes, regions: Ellipsoids, colour: str, filled: bool = True) -> None:
    long, short, angle = regions.outlines()
    ellipses = EllipseCollection(
        2 * long,
        2 * short,
        np.degrees(angle),
        units="xy",
        offsets=regions.mean[:, :2],
        offset_transform=ax.transData,
        facecolors=(colour, 0.25 * filled),
        edgecolors=colour,
        linewidths=0.6,
        linestyles="solid" if filled else "dotted",
        zorder=3,
    )
    ax.add_collection(ellipses, autolim=False)
    if filled:  # an unconstrained node's region may dwarf the map
        reach = regions.radius[:, None] * np.sqrt(np.einsum("nii->ni", regions.cov)[:, :2])
        ax.update_datalim(np.vstack([regions.mean[:, :2] - reach, regions.mean[:, :2] + reach]))


def _draw_doubts(ax: Axes, estimates: Estimates) -> None:
    regions = estimates.regions.take(estimates.regions.weight < 1)
    joins = list(np.stack([estimates.best[regions.node], regions.mean], axis=1)[..., :2])
    colours = [COLOURS[status] for status in estimates.status[regions.node]]
    ax.add_collection(LineCollection(joins, colors=colours, linestyles="dotted", lw=1, zorder=3))
    for draws in clouds(estimates).values():
        _mark(ax, draws, s=2, c=COLOURS[Status.UNCONSTRAINED], zorder=3)


def _frame(ax: Axes, location: "Location", score: Score | None) -> None:
    east, north = (" east", " north") if location.network.local_frame else ("", "")
    ax.set(xlabel=f"x (m{east})", ylabel=f"y (m{north})")
    ax.set_aspect("equal", adjustable="datalim")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.autoscale_view()
    ax.set_title("\n".join(repr(each) for each in (location, score) if each), fontsize=9)
    region = Patch(fc=(COLOURS[Status.OK], 0.25), ec=COLOURS[Status.OK], label="95% region")
    handles = [*ax.get_legend_handles_labels()[0], region]
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.08), "ncols": 4}
    legend = ax.legend(handles=handles, frameon=False, fontsize=9, **place)
    for handle in legend.legend_handles:
        if isinstance(handle, PathCollection):
            handle.set_sizes([30])
