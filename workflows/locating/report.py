"""The report of `locate`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from markupsafe import Markup

from fgraph.diagnostics import Diagnostics, Status
from fgraph.models.network import Network, Source
from fgraph.workflows.locating import advice
from fgraph.workflows.locating.location import Location
from fgraph.workflows.locating.map_plot import COLOURS
from fgraph.workflows.results.report.maps import map_of, network_layer, views
from fgraph.workflows.results.report.page import (
    Section,
    chart,
    chart_axes,
    facts,
    page,
    paragraph,
    table,
)
from fgraph.workflows.results.scoring import Score

_MOST_FINDINGS = 200
_MOST_POSITIONS = 1000
_MOST_DOTS = 20_000
_RESIDUAL_LIMIT = 6.0
_STATED = ("sigma", "nlos_mean", "area", "height", "radio_range", "channel")


def location_page(location: Location, truth: Source | None = None) -> str:
    score = None if truth is None else location.score(truth)
    links, estimates = location._fit.links, location._estimates
    distrusted = location.links["distrusted"].to_numpy()
    pairs, frame = np.column_stack([links.a, links.b]), location.network.local_frame
    layer = network_layer("Positions", estimates, pairs, distrusted, score, frame)
    nodes = advice.doubtful_nodes(location, _MOST_FINDINGS)
    outliers = advice.distrusted_links(location, _MOST_FINDINGS)
    diagnostics = location.posterior.diagnostics
    doubts = _findings(location, nodes, len(estimates.doubtful), "Node")
    if nodes and (hint := advice.radio_range_hint(location)):
        doubts.append(paragraph(hint))
    sections = [
        Section("Map", [map_of(views(layer))]),
        Section("Doubtful nodes", doubts),
        Section("Distrusted links", _findings(location, outliers, distrusted.sum(), "Link")),
        Section("Noise", _noise(location)),
        Section("Residuals", [_residuals(location)]),
        Section("Positions", _positions(location, score)),
        Section("Input", _input(location)),
        Section("Diagnostics", diagnostics_parts(diagnostics)),
    ]
    figures = _figures(location, score)
    subtitle = f"{advice.headline(location)}."
    return page("Positions", subtitle, sections, figures=figures, warnings=location.warnings)


def input_facts(network: Network, assumptions: Mapping[str, Any]) -> dict[str, str]:
    """What was read, and what the user stated."""
    exact, rough = (network.sd == 0).sum(), ((network.sd > 0) & np.isfinite(network.sd)).sum()
    stated = {name: assumptions.get(name) for name in _STATED}
    if stated["radio_range"] is not None:
        stated["detection"] = assumptions.get("detection")
    return {
        "measurements": f"{advice.counted(len(network.rows), 'row')} of {network.kind}",
        "given positions": f"{exact:,} exact and {rough:,} rough, in {network.dim}-D",
        **{name.replace("_", " "): str(each) for name, each in stated.items() if each is not None},
    }


def diagnostics_parts(diagnostics: Diagnostics) -> list[Markup | None]:
    values = {
        "method": advice.route(diagnostics),
        "iterations": f"{diagnostics.iterations:,}",
        "seconds": advice.brief(diagnostics.seconds),
    }
    for name, value in diagnostics.details.items():
        if name == "traffic":
            sent = (f"{advice.brief(count)} {what}" for what, count in value.items())
            values["sent by a node"] = ", ".join(sent)
        elif isinstance(value, str | int | float) and name not in ("route", "reason"):
            text = advice.brief(value) if isinstance(value, float) else str(value)
            values[name.replace("_", " ")] = text
    notes = (paragraph(f"Approximation: {each}") for each in diagnostics.approximations)
    return [facts(values), *notes]


def _figures(location: Location, score: Score | None) -> dict[str, str]:
    estimates = location._estimates
    is_held = estimates.status[estimates.agents] != Status.UNCONSTRAINED.value
    sd = estimates.sd[estimates.agents[is_held] if is_held.any() else estimates.agents]
    figures = {
        "nodes located": f"{len(estimates.agents):,}",
        "median sd": f"{advice.brief(np.median(sd))} m",
        "ambiguous": f"{(estimates.status == Status.AMBIGUOUS.value).sum():,}",
        "unconstrained": f"{(estimates.status == Status.UNCONSTRAINED.value).sum():,}",
        "distrusted links": f"{location.links['distrusted'].sum():,}",
    }
    if score is not None:
        figures["RMSE"] = f"{advice.brief(score.rmse)} m"
        figures["truths in regions"] = f"{score.coverage:.0%}"
    return figures


def _findings(
    location: Location, findings: list[advice.Finding], total: int, subject: str
) -> list[Markup | None]:
    if not findings:
        return [paragraph("None.")]
    columns = {
        subject: [each.subject for each in findings],
        "What is wrong": [each.problem for each in findings],
        "What to do": [each.remedy for each in findings],
    }
    nodes = [[location.network.ids[node] for node in each.nodes] for each in findings]
    cut = paragraph(f"The worst {len(findings):,} of {total:,}.") if total > len(findings) else None
    return [cut, table(columns, nodes=nodes)]


def _noise(location: Location) -> list[Markup | None]:
    if not location.noise:
        return [paragraph("The noise was stated, so nothing was learned.")]
    learned = advice.learned_noise(location)
    columns = {
        "Learned": list(learned),
        "Estimate": list(learned.values()),
        "Meaning": [advice.noise_meaning(name) for name in location.noise],
    }
    return [table(columns, numbers=["Estimate"])]


def _residuals(location: Location) -> Markup:
    links, unit = location.links, advice.link_unit(location)
    figure, (spread, trend) = chart_axes(2)
    scaled = (links["residual"] / links["sd"]).clip(-_RESIDUAL_LIMIT, _RESIDUAL_LIMIT)
    edges = np.linspace(-_RESIDUAL_LIMIT, _RESIDUAL_LIMIT, 50 if len(links) > 200 else 26)
    spread.hist(scaled, edges, color=COLOURS[Status.OK])
    grid = np.linspace(-_RESIDUAL_LIMIT, _RESIDUAL_LIMIT, 200)
    bell = np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi) * len(links) * (edges[1] - edges[0])
    spread.plot(grid, bell, color=COLOURS["truth"], lw=1)
    spread.set(xlabel="residual, in sds of the noise", ylabel="links")

    dots = links.sample(min(len(links), _MOST_DOTS), random_state=0)
    colours = np.where(dots["distrusted"], COLOURS["distrusted"], COLOURS[Status.OK])
    size = np.clip(3000 / len(dots), 1, 20)
    trend.scatter(dots["expected"], dots["residual"], s=size, c=colours, lw=0, rasterized=True)
    trend.axhline(0, color=COLOURS["truth"], lw=1)
    trend.set(xlabel=f"expected ({unit})", ylabel=f"residual ({unit})")
    caption = (
        "A residual is a link's measured value less the expected one. Left: how they spread, "
        "beside the bell of Gaussian noise; fitting makes them somewhat narrower, and the end bars "
        "hold all that lie beyond. Right: a slope or a curve points to a wrong scale or model."
    )
    return chart(figure, caption)


def _positions(location: Location, score: Score | None) -> list[Markup | None]:
    columns = advice.position_cells(location, score, _MOST_POSITIONS)
    shown, total = len(columns["id"]), len(location.table)
    text = "Posterior means and sds, in metres."
    if shown < total:
        text += f" These are the first {shown:,} of {total:,}; --out FILE.csv has them all."
    numbers = columns.keys() - {"id", "status"}
    return [paragraph(text), table(columns, numbers=numbers, nodes=[[id] for id in columns["id"]])]


def _input(location: Location) -> list[Markup | None]:
    values = input_facts(location.network, vars(location._assumptions))
    values["set aside"] = advice.set_aside(location) or "no rows"
    return [facts(values), *map(paragraph, location.network.notes)]
