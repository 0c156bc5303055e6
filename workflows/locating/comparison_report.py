"""The report of `compare`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from fgraph.inference.comparison.result import Comparison, method_cells, method_notes
from fgraph.models.network import Network
from fgraph.models.survey import Survey
from fgraph.workflows.results import scoring, words
from fgraph.workflows.results.estimates import Estimates
from fgraph.workflows.results.report import page
from fgraph.workflows.results.report.maps import map_of, network_layer
from fgraph.workflows.results.report.sections import diagnostics_parts, input_parts

_MOST_DOUBTFUL = 100
_MEANINGS = {
    "mean_error": "how far a method's means are from the reference's, in the reference's sds",
    "spread_ratio": "its spread over the reference's; below 1 it is too sure",
    "wasserstein": "how far its whole beliefs are from the reference's, in the same unit",
    "floor": "the Wasserstein distance that sampling alone would give",
    "missed_modes": "modes of the reference that it lacks",
    "rmse": "root-mean-square distance from the truth, in metres",
    "coverage": "the share of truths inside its 95% regions",
    "nees": "squared error in units of its own covariance; near 1 if it is honest",
    "seconds": "its run time, compiling included",
}


def comparison_page(
    comparison: Comparison, survey: Survey, stated: Mapping[str, Any], truth: pd.DataFrame | None
) -> str:
    """`stated` are the user's assumptions, and `truth` is from `scoring.true_positions`."""
    network, by_label, layers, diagnostics = survey.network, {}, [], {}
    for label, posterior in comparison.posteriors.items():
        by_label[label] = estimates = Estimates.of(network, posterior, survey.assumptions.height)
        score = None if truth is None else scoring.score(estimates, truth)
        layers.append(network_layer(label, estimates, survey, score))
        diagnostics[f"Diagnostics of {label}"] = diagnostics_parts(posterior.diagnostics)
    sections: page.Sections = {
        "Methods": _methods(comparison),
        "Map": [map_of(layers)],
        "Node by node": [_curves(comparison, network)],
        "Doubtful nodes": _statuses(by_label),
        "Input": [*input_parts(network, stated), *map(page.paragraph, survey.notes)],
        **diagnostics,
    }
    methods = words.counted(len(comparison.by_method), "method")
    subtitle = f"{methods} on {words.counted(len(network.agents), 'node')}."
    return page.render("Methods compared", subtitle, sections, warnings=comparison.warnings)


def _methods(comparison: Comparison) -> list[Markup | None]:
    cells = method_cells(comparison)
    columns = {"method": cells.index.tolist()}
    columns |= {name.replace("_", " "): values.tolist() for name, values in cells.items()}
    meanings = {name.replace("_", " "): text for name, text in _MEANINGS.items() if name in cells}
    numbers = columns.keys() - {"method", "outcome"}
    return [
        page.table(columns, numbers=numbers),
        *map(page.paragraph, method_notes(comparison)),
        page.facts(meanings),
    ]


def _curves(comparison: Comparison, network: Network) -> Markup | None:
    rows = comparison.by_variable
    rows = rows[rows.index.isin(network.agents, level="variable")]
    labels = {"wasserstein": "Wasserstein distance from the reference", "error": "error (m)"}
    drawn = [name for name in labels if name in rows and (rows[name] > 0).any()]
    if not drawn:
        return None
    figure, axes = page.chart_axes(len(drawn))
    for ax, name in zip(axes, drawn, strict=True):
        for number, (label, own) in enumerate(rows[name].groupby(level="method", sort=False)):
            if (own > 0).any():
                ax.ecdf(own[own > 0], label=label, color=f"C{number}")
        ax.set(xscale="log", xlabel=labels[name], ylabel="share of nodes")
        ax.legend(frameon=False)
    return page.chart(figure, "The share of nodes within each distance: further left is better.")


def _statuses(by_label: Mapping[str, Estimates]) -> list[Markup | None]:
    doubtful = pd.unique(np.concatenate([each.doubtful for each in by_label.values()]))
    if not len(doubtful):
        return [page.paragraph("None.")]
    nodes = doubtful[:_MOST_DOUBTFUL]
    ids = next(iter(by_label.values())).ids[nodes].tolist()
    columns = {"node": ids} | {label: each.status[nodes] for label, each in by_label.items()}
    text = (
        f"{words.counted(len(doubtful), 'node')} that some method doubts. "
        "The report of fgraph locate says what to do about each."
    )
    return [page.paragraph(text), page.table(columns, nodes=[[id] for id in ids])]
