"""The report of `locate`."""

import numpy as np
from markupsafe import Markup

from fgraph.diagnostics import FLAGS, Status
from fgraph.workflows.locating import advice
from fgraph.workflows.locating.solution import Solution
from fgraph.workflows.results import words
from fgraph.workflows.results.plots import COLOURS
from fgraph.workflows.results.report import page
from fgraph.workflows.results.report.maps import map_of, network_layer, views
from fgraph.workflows.results.report.sections import diagnostics_parts, input_parts, score_figures
from fgraph.workflows.results.scoring import Score

_MOST_FINDINGS = 200
_MOST_POSITIONS = 1000
_MOST_DOTS = 20_000
_RESIDUAL_LIMIT = 6.0


def location_page(solution: Solution, score: Score | None) -> str:
    estimates, distrusted = solution.estimates, solution.distrusted
    layer = network_layer("Positions", estimates, solution.survey, score, distrusted)
    nodes = advice.doubtful_nodes(solution, _MOST_FINDINGS)
    outliers = advice.distrusted_links(solution, _MOST_FINDINGS)
    set_aside = advice.set_aside(solution) or "no rows"
    doubtful = _findings(solution, nodes, len(estimates.doubtful), "Node")
    if nodes and (hint := advice.radio_range_hint(solution)):
        doubtful.append(page.paragraph(hint))
    frame_note = solution.network.frame_note
    sections: page.Sections = {
        "Map": [page.paragraph(frame_note) if frame_note else None, map_of(views(layer))],
        "Doubtful nodes": doubtful,
        "Distrusted links": _findings(solution, outliers, distrusted.sum(), "Link"),
        "Noise": _noise(solution),
        "Residuals": [_residuals(solution, place) for place in range(len(solution.survey.kinds))],
        "Positions": _positions(solution, score),
        "Input": [
            *input_parts(solution.network, vars(solution.assumptions), set_aside),
            *map(page.paragraph, solution.survey.notes),
        ],
        "Diagnostics": diagnostics_parts(solution.posterior.diagnostics),
    }
    figures = _figures(solution) | score_figures(score)
    subtitle = f"{advice.headline(solution)}."
    return page.render("Positions", subtitle, sections, figures=figures, warnings=solution.warnings)


def _figures(solution: Solution) -> dict[str, str]:
    estimates = solution.estimates
    is_held = estimates.status[estimates.agents] != Status.UNCONSTRAINED.value
    sd = estimates.sd[estimates.agents[is_held] if is_held.any() else estimates.agents]
    return {
        "nodes located": f"{len(estimates.listed):,}",
        "median sd": f"{words.brief(np.median(sd))} m",
        **{flag.value: f"{(estimates.status == flag.value).sum():,}" for flag in FLAGS},
        "distrusted links": f"{solution.distrusted.sum():,}",
    }


def _findings(
    solution: Solution, findings: list[advice.Finding], total: int, subject: str
) -> list[Markup | None]:
    if not findings:
        return [page.paragraph("None.")]
    columns = {
        subject: [each.subject for each in findings],
        "What is wrong": [each.problem for each in findings],
        "What to do": [each.remedy for each in findings],
    }
    nodes = [[solution.network.ids[node] for node in each.nodes] for each in findings]
    cut = page.paragraph(f"The worst {len(findings):,} of {total:,}.")
    return [cut if total > len(findings) else None, page.table(columns, nodes=nodes)]


def _noise(solution: Solution) -> list[Markup | None]:
    if not solution.noise:
        return [page.paragraph("The noise was stated, so nothing was learned.")]
    learned = advice.learned_noise(solution)
    columns = {
        "Learned": list(learned),
        "Estimate": [estimate for estimate, _ in learned.values()],
        "Meaning": [meaning for _, meaning in learned.values()],
    }
    return [page.table(columns, numbers=["Estimate"])]


def _residuals(solution: Solution, place: int) -> Markup:
    links, kind = solution.links[solution.survey.links.kind == place], solution.survey.kinds[place]
    figure, (spread, trend) = page.chart_axes(2)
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
    trend.set(xlabel=f"expected {kind.name} ({kind.unit})", ylabel=f"residual ({kind.unit})")
    caption = (
        "A residual is a link's measured value less the expected one. Left: how they spread, "
        "beside the bell of Gaussian noise; fitting makes them somewhat narrower, and the end bars "
        "hold all that lie beyond. Right: a slope or a curve points to a wrong scale or model."
    )
    return page.chart(figure, f"The same for {kind.name}." if place else caption)


def _positions(solution: Solution, score: Score | None) -> list[Markup | None]:
    columns = advice.position_cells(solution, score, _MOST_POSITIONS)
    shown, total = len(columns["id"]), len(solution.table)
    text = "Posterior means and sds, in metres."
    if shown < total:
        text += f" These are the first {shown:,} of {total:,}; --out FILE.csv has them all."
    numbers, nodes = columns.keys() - {"id", "status"}, [[name] for name in columns["id"]]
    return [page.paragraph(text), page.table(columns, numbers=numbers, nodes=nodes)]
