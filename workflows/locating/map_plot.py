"""A result as a map in matplotlib."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection

from fgraph.diagnostics import Status
from fgraph.workflows.locating.advice import headline
from fgraph.workflows.locating.solution import Solution
from fgraph.workflows.results import plots
from fgraph.workflows.results.estimates import Estimates
from fgraph.workflows.results.plots import COLOURS
from fgraph.workflows.results.scoring import Score

_OPACITY = 0.25
_MOST_LINKS = 100_000
# Marks shrink on a map with more nodes than this.
_UNCROWDED = 200


def plot_map(solution: Solution, score: Score | None, ax: Axes | None) -> Axes:
    ax, estimates = ax or plots.new_axes(), solution.estimates
    places, shrink = estimates.best[:, :2], min(1.0, _UNCROWDED / len(estimates.ids)) ** 0.7
    _draw_links(ax, solution, shrink)
    for status in Status:
        colour = COLOURS[status]
        regions = estimates.regions.take(estimates.status[estimates.regions.node] == status.value)
        if len(regions.node):
            if status == Status.UNCONSTRAINED:  # its region may dwarf the map
                plots.draw_regions(ax, regions, colour, 0.0, lw=0.6, ls="dotted", zorder=3)
            else:
                plots.draw_regions(ax, regions, colour, _OPACITY, lw=0.6, zorder=3)
                ax.update_datalim(regions.corners()[:, :2])
            label = "estimate" if status == Status.OK else status.value
            is_best = np.diff(regions.node, prepend=-1) > 0
            points = np.where(is_best[:, None], estimates.best[regions.node], regions.mean)
            size, order = (shrink, 4) if status == Status.OK else (1.5 * shrink**0.3, 6)
            sizes = 12 * size * np.sqrt(regions.weight)
            _mark(ax, points, s=sizes, c=colour, label=label, zorder=order)
    _draw_modes(ax, estimates)
    if (anchors := estimates.rows < 0).any():
        colour, frame = COLOURS["anchor"], estimates.frame
        label = "origin" if frame and frame.chosen[anchors].any() else "anchor"
        _mark(ax, places[anchors], s=60 * shrink, c=colour, marker="^", label=label, zorder=5)
    if score is not None:
        truths, colour = score.nodes[["x", "y"]].to_numpy(), COLOURS["truth"]
        width = 0.7 * shrink**0.5
        _mark(ax, truths, s=18 * shrink, c=colour, marker="+", lw=width, label="truth", zorder=6)
    if premises := solution.survey.premises:
        plots.draw_outline(ax, premises.outline)
    plots.name_points(ax, estimates.ids, places)
    plots.frame(ax, solution.network, headline(solution), score)
    handles = [*ax.get_legend_handles_labels()[0], plots.region_key(_OPACITY)]
    for handle in plots.legend(ax, handles, columns=4).legend_handles:
        if isinstance(handle, PathCollection):
            handle.set_sizes([30])
    return ax


def _mark(ax: Axes, points: np.ndarray, lw: float = 0.0, **style: Any) -> None:
    ax.scatter(points[:, 0], points[:, 1], lw=lw, **style)


def _draw_links(ax: Axes, solution: Solution, shrink: float) -> None:
    links, places = solution.survey.links, solution.estimates.best[:, :2]
    distrusted = solution.distrusted
    for chosen, name, width in ((~distrusted, "link", 0.6), (distrusted, "distrusted", 1.0)):
        if 0 < chosen.sum() <= _MOST_LINKS:
            ends = list(np.stack([places[links.a[chosen]], places[links.b[chosen]]], axis=1))
            lines = LineCollection(ends, colors=COLOURS[name], lw=width * shrink**0.5, label=name)
            ax.add_collection(lines)


def _draw_modes(ax: Axes, estimates: Estimates) -> None:
    regions = estimates.regions.take(estimates.regions.weight < 1)
    joins = list(np.stack([estimates.best[regions.node], regions.mean], axis=1)[..., :2])
    colours = [COLOURS[status] for status in estimates.status[regions.node]]
    ax.add_collection(LineCollection(joins, colors=colours, linestyles="dotted", lw=1, zorder=3))
    for draws in estimates.clouds().values():
        _mark(ax, draws, s=2, c=COLOURS[Status.UNCONSTRAINED], zorder=3)
