"""The report of `track`."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from markupsafe import Markup

from fgraph.diagnostics import Status
from fgraph.models.network import AXES, Source
from fgraph.workflows.locating import advice
from fgraph.workflows.locating.map_plot import COLOURS
from fgraph.workflows.locating.report import input_facts
from fgraph.workflows.results.report.maps import Layer, map_of, views
from fgraph.workflows.results.report.page import (
    Section,
    chart,
    chart_axes,
    facts,
    page,
    paragraph,
    table,
)
from fgraph.workflows.tracking import words
from fgraph.workflows.tracking.plot import anchor_table, regions_of
from fgraph.workflows.tracking.scoring import TrackScore

if TYPE_CHECKING:
    from fgraph.workflows.tracking.result import Track

_MOST_POINTS = 10_000
_MOST_REGIONS = 150


def track_page(track: "Track", truth: Source | None) -> str:
    score = None if truth is None else track.score(truth)
    moving = track.table[track.table["id"].isin(track.noise["id"])]
    shown = moving[moving.groupby("id").cumcount() % (len(moving) // _MOST_POINTS + 1) == 0]
    noise, values = words.noise_cells(track), input_facts(track.network, {})
    values["set aside"] = words.set_aside(track) or "no rows"
    sections = [
        Section("Map", [map_of(views(_layer(track, shown, score, len(moving))))]),
        Section("Over time", [_over_time(track, shown, score)]),
        Section("Noise", [paragraph(words.NOISE_KEY), table(noise, numbers=noise.keys() - {"id"})]),
        Section("Input", [facts(values), *map(paragraph, track.network.notes)]),
    ]
    figures = {
        "moving nodes": f"{len(track.noise):,}",
        "duration": f"{advice.brief(np.ptp(track.table['time']))} s",
        "median sd": f"{advice.brief(_sd(moving).median())} m",
        "outliers": f"{track.residuals['outlier'].sum():,}",
    }
    if score is not None:
        figures["RMSE"] = f"{advice.brief(score.rmse)} m"
        figures["truths in regions"] = f"{score.coverage:.0%}"
    return page("Tracks", f"{track!r}.", sections, figures=figures, warnings=track.warnings)


def _sd(rows: pd.DataFrame) -> pd.Series:
    return rows.filter(["cov_xx", "cov_yy", "cov_zz"]).sum(axis=1) ** 0.5


def _layer(track: "Track", shown: pd.DataFrame, score: TrackScore | None, total: int) -> Layer:
    axes = [axis for axis in AXES if axis in shown]
    anchors = anchor_table(track).reindex(columns=axes, fill_value=0.0)
    places = np.vstack([shown[[f"best_{axis}" for axis in axes]], anchors])
    blank, decimals = [""] * len(anchors), advice.decimals_for(_sd(shown).to_numpy())
    details = {
        "node": [*shown["id"], *blank],
        "time": [f"{each:.3f} s" for each in shown["time"]] + blank,
        "position": [advice.point(each, decimals) for each in places.tolist()],
        "sd": [f"{advice.brief(each)} m" for each in _sd(shown)] + blank,
    }
    truth = None
    if score is not None:
        truth = np.full(places.shape, np.nan)
        truth[: len(shown)] = score.nodes.reindex(shown.index, columns=axes)
    regions, placed = regions_of(shown), (shown["status"] != "unconstrained").to_numpy()
    names = shown["id"].mask(shown["id"].duplicated(keep="last"), "")
    return Layer(
        "Tracks",
        np.array([*names, *anchors.index], dtype=object),
        np.array([*shown["status"], *["anchor"] * len(anchors)], dtype=object),
        places,
        regions.take(np.arange(0, len(regions.node), len(shown) // _MOST_REGIONS + 1)),
        details,
        paths=[rows[placed[rows]] for rows in shown.groupby("id").indices.values()],
        truth=truth,
        note=f"The map shows {len(shown):,} of {total:,} positions." * (len(shown) < total),
    )


def _over_time(track: "Track", shown: pd.DataFrame, score: TrackScore | None) -> Markup:
    figure, (doubt, fit) = chart_axes(2)
    start, label = track.table["time"].min(), "time from the first row (s)"
    if score is not None:
        errors = score.nodes.reindex(shown.index)
        style = {"s": 2, "c": COLOURS["truth"], "lw": 0, "label": "error", "rasterized": True}
        doubt.scatter(errors["time"] - start, errors["error"], **style)
    for number, (_, rows) in enumerate(shown.groupby("id")):
        name = None if number else "sd"
        doubt.plot(rows["time"] - start, _sd(rows), c=COLOURS[Status.OK], lw=0.8, label=name)
    doubt.set(xlabel=label, ylabel="m", yscale="log")
    doubt.legend(frameon=False, markerscale=4)

    dots = track.residuals.iloc[:: len(track.residuals) // _MOST_POINTS + 1]
    limit = 15 * track.noise["sigma"].max()
    colours = np.where(dots["outlier"], COLOURS["distrusted"], COLOURS[Status.OK])
    errors = dots["residual"].clip(-limit, limit)
    fit.scatter(dots["time"] - start, errors, s=3, c=colours, lw=0, rasterized=True)
    fit.set(xlabel=label, ylabel="residual (m)")
    caption = (
        "Left: each position's root-mean-square distance from its mean. Right: each range less "
        "what the smoothed track expects. Outliers are red; the largest are drawn at the edge."
    )
    return chart(figure, caption)
