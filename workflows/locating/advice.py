"""A result in words, the same for the terminal and the report."""

from typing import Any, NamedTuple

import numpy as np

from fgraph.diagnostics import Status
from fgraph.errors import name_some
from fgraph.models.kinds.kind import described
from fgraph.models.network import AXES
from fgraph.workflows.locating.contradictions import Contradiction
from fgraph.workflows.locating.solution import Solution
from fgraph.workflows.locating.suggestions import suggest
from fgraph.workflows.results import words
from fgraph.workflows.results.scoring import Score
from fgraph.workflows.results.words import brief, counted, decimals_for, fixed, point

# A suggested link that is less likely than this to be in reach says so.
_SURE_REACH = 0.9
_CLEARLY = 2.0


class Finding(NamedTuple):
    """Something doubtful about one node or a link's two (places in the ids), and what to do."""

    nodes: tuple[int, ...]
    subject: str
    problem: str
    remedy: str


def headline(solution: Solution) -> str:
    statuses = solution.estimates.status[solution.estimates.listed]
    nodes, links = counted(len(statuses), "node"), counted(len(solution.survey.links), "link")
    return f"Located {nodes} from {links}: {words.status_counts(statuses)}"


def position_cells(solution: Solution, score: Score | None, most: int) -> dict[str, list[str]]:
    """The first rows of the table, as columns of text."""
    table, decimals = solution.table.head(most), decimals_for(solution.estimates.sd)
    columns = {"id": table["id"].tolist()}
    for name in table.columns.intersection(["lat", "lon"]):
        columns[name] = words.cells(table[name], words.DEGREE_DECIMALS)
    columns |= words.position_cells(table, decimals)
    if score is not None:
        errors = table["id"].map(score.nodes.set_index("id")["error"])
        columns["error"] = words.cells(errors, decimals)
    return columns | {"status": table["status"].tolist()}


def learned_noise(solution: Solution) -> dict[str, tuple[str, str]]:
    """Each estimate and its meaning. A single device's is shown only if it is clearly not 0."""
    learned = {}
    for name, (value, sd) in solution.noise.items():
        if not name.endswith("]") or abs(value) > _CLEARLY * sd:
            meaning, unit = described(name, solution.survey.kinds)
            spread = f" ± {brief(float(f'{sd:.2g}'))}" if np.isfinite(sd) else ""
            learned[words.label(name)] = f"{brief(value)}{spread} {unit}".strip(), meaning
    return learned


def set_aside(solution: Solution) -> str | None:
    if not (by_reason := solution.survey.links.set_aside):
        return None
    reasons = [
        f"{len(rows):,} {reason} (row{'s' * (len(rows) > 1)} {_some(rows)})"
        for reason, rows in by_reason.items()
    ]
    total = sum(map(len, by_reason.values()))
    return f"{total:,} of {counted(len(solution.network.rows), 'row')}: {'; '.join(reasons)}"


def doubtful_nodes(solution: Solution, most: int) -> list[Finding]:
    """The worst come first."""
    estimates = solution.estimates
    nodes, decimals = estimates.doubtful[:most].tolist(), decimals_for(estimates.sd)
    suggestions = {each["id"]: each for each in suggest(solution, most).to_dict("records")}
    misfit_remedy = _misfit_remedy(solution) if solution.posterior.diagnostics.inconsistent else ""
    findings = []
    for node in nodes:
        name, status = estimates.ids[node], estimates.status[node]
        if status != Status.INCONSISTENT:
            problem, remedy = _lack(solution, node, _remedy(suggestions[name], decimals), decimals)
        elif cause := solution.contradictions.get(node):
            problem, remedy = cause.problem, cause.remedy
            if cause is Contradiction.DISTRUSTED:
                remedy = misfit_remedy
        else:
            problem, remedy = "no place was found that fits its links and its prior", misfit_remedy
        findings.append(Finding((node,), name, f"{status}: {problem}", remedy))
    return findings


def _lack(solution: Solution, node: int, remedy: str, decimals: int) -> tuple[str, str]:
    """What an ambiguous or unconstrained node lacks, and the `remedy` with any cheaper ones."""
    estimates, stated = solution.estimates, solution.assumptions
    others = estimates.ids[solution.neighbours[[node]].indices].tolist()
    tied = f"its link{'s' * (len(others) > 1)} to {name_some(others, 4)}"
    if not others:
        return "it has no usable measurement", "Check its rows, and measure again."
    if not solution.anchored[node]:
        remedy = "Link its group to located nodes, or add some of the group to the anchors."
        if solution.network.frame:
            return f"the frame's nodes cannot be reached through {tied}", "Link its group to them."
        return f"no anchor can be reached through {tied}", remedy
    own = estimates.modes_of(node)
    if is_lost := solution.is_lost(node):
        remedy = "Add anchors around it."
        if stated.area is None:
            remedy += " Or bound the site with --area."
        if solution.survey.has_unknowns:
            remedy += " Or state the power and the path loss with --channel."
    if _is_height_in_doubt(estimates.covs[node], own.mean):
        remedy += " Or state its height with --height."
    if is_lost:
        return f"{tied} leave it a region as large as the site", remedy
    if len(own.node) > 1:
        return ", or ".join(words.modes(own, decimals)), remedy
    if estimates.status[node] == Status.AMBIGUOUS:
        return f"more than one place fits {tied}", remedy
    return f"it is not fixed by {tied}", remedy


def _misfit_remedy(solution: Solution) -> str:
    kind, stated = solution.kind, solution.assumptions
    log = solution.network.only(kind.name)
    remedy = Contradiction.DISTRUSTED.remedy
    if stated.sigma is not None:
        remedy += " Or leave out --sigma, so that the noise is learned and outliers are let go."
    elif solution.posterior.diagnostics.method != "auto":
        remedy += " Or try --method auto."
    if stated.sigma is not None or stated.offset is not None:
        offset = kind.shown_offset(log, stated, kind.unanswered(log, stated))
        if offset and abs(offset - solution.survey.links.offset) > np.median(solution.link_fit.sd):
            return f"The ranges seem to share an offset: try --offset {offset:.3g}. {remedy}"
    return remedy


def radio_range_hint(solution: Solution) -> str | None:
    """Where links are missing, their absence may be the cheapest evidence to be had."""
    estimates = solution.estimates
    ambiguous = np.flatnonzero(estimates.status == Status.AMBIGUOUS.value)
    lacks_links = np.diff(solution.neighbours.indptr)[ambiguous] < len(estimates.ids) / 2
    if solution.assumptions.radio_range is not None or not lacks_links.any():
        return None
    return "If all pairs in reach were measured, --radio-range may rule modes out with no new data."


def distrusted_links(solution: Solution, most: int) -> list[Finding]:
    """The worst come first."""
    table, ends = solution.links, solution.survey.links
    table = table[table["distrusted"]]
    worst = (table["residual"] / table["sd"]).abs().nlargest(most).index
    decimals, findings = decimals_for(table["sd"].to_numpy()), []
    for link in table.loc[worst].itertuples():
        kind = solution.survey.kinds[ends.kind[link.Index]]
        measured, expected = fixed(link.measured, decimals), fixed(link.expected, decimals)
        problem = f"reads {measured} {kind.unit} where {expected} {kind.unit} is expected"
        if kind.ends == 3:  # an arrival means nothing apart from the others
            side = "late" if link.residual > 0 else "early"
            problem = f"arrives {fixed(abs(link.residual), decimals)} {kind.unit} too {side}"
        problem += f" ({link.outlier_probability:.0%} likely an outlier)"
        nodes = (int(ends.a[link.Index]), int(ends.b[link.Index]))
        remedy = kind.remedy(link.residual)
        findings.append(Finding(nodes, f"{link.a} to {link.b}", problem, remedy))
    return findings


def _remedy(suggestion: dict[str, Any], decimals: int) -> str:
    if suggestion["measure_to"] is None:
        spot = np.array([suggestion[axis] for axis in AXES if axis in suggestion])
        action = f"Add an anchor near {point(spot, decimals - 1)}"
    else:
        action = f"Measure to {suggestion['measure_to']!r}"
    if suggestion["chance"] < _SURE_REACH:
        action += f" ({suggestion['chance']:.0%} likely in reach)"
    now, after = brief(suggestion["sd_now"]), brief(suggestion["sd_after"])
    return f"{action}: its sd should fall from {now} to {after} m."


def _is_height_in_doubt(cov: np.ndarray, modes: np.ndarray) -> bool:
    """Whether the belief spreads mostly in height, or one of its modes lies above another."""
    if len(cov) < 3:
        return False
    gaps = np.abs(modes[:, None] - modes)
    return cov[2, 2] > cov[0, 0] + cov[1, 1] or (gaps[..., 2] > gaps[..., :2].sum(axis=2)).any()


def _some(rows: np.ndarray, most: int = 3) -> str:
    rows = np.unique(rows)  # a line of a file may hold several measurements
    return ", ".join(map(str, rows[:most])) + ", ..." * (len(rows) > most)
