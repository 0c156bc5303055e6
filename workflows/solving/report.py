"""The report of `solve`."""

import numpy as np
from markupsafe import Markup

from fgraph.diagnostics import FLAGS, Status
from fgraph.models.network import AXES
from fgraph.workflows.results import words
from fgraph.workflows.results.plots import COLOURS
from fgraph.workflows.results.report import page
from fgraph.workflows.results.report.maps import Layer, map_of, views
from fgraph.workflows.results.report.sections import diagnostics_parts, score_figures
from fgraph.workflows.results.scoring import Score
from fgraph.workflows.solving.answer import Answer

_MOST_ROWS = 1000


def poses_page(answer: Answer, score: Score | None) -> str:
    counts = answer.edges["kind"].value_counts()
    sections: page.Sections = {
        "Map": [page.paragraph(answer.source.notes[-1]), map_of(views(_layer(answer, score)))],
        "False edges": _false_edges(answer) if answer.is_robust else [],
        "Residuals": [_residuals(answer)],
        "Poses and landmarks": _poses(answer),
        "Input": [
            page.facts({f"{kind} edges": f"{count:,}" for kind, count in counts.items()}),
            *map(page.paragraph, answer.source.notes),
        ],
        "Diagnostics": diagnostics_parts(answer.posterior.diagnostics),
    }
    figures = {
        "poses": f"{len(answer.source.poses):,}",
        "cost": words.brief(answer.cost),
        **{flag.value: f"{(answer.status == flag.value).sum():,}" for flag in FLAGS},
        **({"false edges": f"{len(answer.false_edges):,}"} if answer.is_robust else {}),
        **score_figures(score),
    }
    subtitle = f"{answer.headline}."
    return page.render("Poses", subtitle, sections, figures=figures, warnings=answer.warnings)


def _layer(answer: Answer, score: Score | None) -> Layer:
    table, edges, axes = answer.table, answer.edges, list(AXES[: answer.source.space.dim])
    sd = np.sqrt(table[[f"cov_{axis}{axis}" for axis in axes]].to_numpy())
    decimals = words.decimals_for(sd)
    details = {
        "position": [words.point(each, decimals) for each in answer.positions.tolist()],
        "sd": [words.point(each, decimals) if any(each) else "" for each in sd.tolist()],
        **({"heading": words.cells(table["heading"], 3)} if "heading" in table else {}),
    }
    truth = None if score is None else score.nodes.set_index("id").reindex(answer.ids)[axes]
    regions = answer.shown_regions
    notes = "Links are loop closures, distrusted ones are false, and an anchor is held fixed."
    if len(regions.node) < len(answer.regions.node):
        notes += " Only some of the regions are drawn."
    return Layer(
        "Poses",
        answer.ids,
        np.where(answer.is_fixed, "anchor", answer.status),
        answer.positions,
        regions,
        details,
        links=answer.ends[(edges["kind"] == "loop closure") & ~edges["false"]],
        distrusted=answer.ends[edges["false"]],
        paths=list(answer.ends[edges["kind"] == "odometry"]),
        truth=None if truth is None else truth.to_numpy(),
        note=notes,
    )


def _false_edges(answer: Answer) -> list[Markup | None]:
    cells, total = answer.false_edge_cells(_MOST_ROWS), len(answer.false_edges)
    if not total:
        return [page.paragraph("None.")]
    cut = page.paragraph(f"The worst {_MOST_ROWS:,} of {total:,}; --json has them all.")
    nodes = list(zip(cells["a"], cells["b"], strict=True))
    return [
        cut if total > _MOST_ROWS else None,
        page.table(cells, numbers=["sds off"], nodes=nodes),
    ]


def _residuals(answer: Answer) -> Markup:
    kinds = answer.edges.groupby("kind", sort=False)
    figure, axes = page.chart_axes(len(kinds))
    for ax, (kind, edges) in zip(axes, kinds, strict=True):
        colours = np.where(edges["distrusted"], COLOURS["distrusted"], COLOURS[Status.OK])
        size = np.clip(6000 / len(edges), 2, 20)
        ax.scatter(edges["row"], edges["residual"], s=size, c=colours, lw=0, rasterized=True)
        ax.set_yscale("symlog", linthresh=1)
        top = max(10, 2 * edges["residual"].max())
        ax.set(xlabel="row of the file", ylabel=f"{kind} residual (sds)", ylim=(0, top))
    caption = (
        "How far each edge is from the answer, in sds of its stated noise. Red ones are further "
        "than that noise allows. The scale is logarithmic above 1."
    )
    return page.chart(figure, caption)


def _poses(answer: Answer) -> list[Markup | None]:
    cells, text = answer.pose_cells(_MOST_ROWS), "Doubtful ones first, and then the landmarks."
    if len(answer.ids) > _MOST_ROWS:
        text += f" These are {_MOST_ROWS:,} of {len(answer.ids):,}; --out FILE.csv has them all."
    numbers, nodes = cells.keys() - {"id", "status"}, [[name] for name in cells["id"]]
    return [page.paragraph(text), page.table(cells, numbers=numbers, nodes=nodes)]
