"""A result in words, the same for the terminal and the report."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fgraph.diagnostics import Diagnostics, Status
from fgraph.errors import name_some
from fgraph.models.network import AXES
from fgraph.workflows.locating.estimates import Ellipsoids
from fgraph.workflows.results.scoring import Score

if TYPE_CHECKING:
    from fgraph.workflows.locating.location import Location

DEGREE_DECIMALS = 8  # about a millimetre
# What may be learned: whether it is in the unit of the measurements, and its meaning.
_NOISE = {
    "sigma": (True, "the spread of a link's error with a line of sight"),
    "offset": (True, "what every range reads too long"),
    "scale": (False, "what a range reads for each metre"),
    "nlos_mean": (True, "the mean excess of a blocked link"),
    "nlos_share": (False, "the share of links that are blocked"),
    "nlos_share_if_los": (False, "the share that are blocked, of the links marked as clear"),
    "nlos_share_if_nlos": (False, "the share that are blocked, of the links marked as blocked"),
    "outlier_share": (False, "the share of links that are grossly wrong"),
    "device_sd": (True, "the spread of the devices' own biases"),
    "pattern_sd": (True, "how much a device's gain varies with direction"),
    "site_radius": (False, "how far the nodes spread about the anchors' centre, in metres"),
    "power": (True, "the signal strength at 1 m"),
    "exponent": (False, "the path-loss exponent"),
}


class Finding(NamedTuple):
    """Something doubtful about one node or a link's two (places in the ids), and what to do."""

    nodes: tuple[int, ...]
    subject: str
    problem: str
    remedy: str


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def decimals_for(sd: np.ndarray) -> int:
    """Enough decimals to show the smaller of these uncertainties with two digits."""
    small = np.quantile(sd[sd > 0], 0.1) if (sd > 0).any() else 1.0
    return int(np.clip(1 - np.floor(np.log10(small)), 2, 12))


def fixed(value: float, decimals: int) -> str:
    return f"{value:z.{decimals}f}"


def brief(value: float) -> str:
    """Three digits, and no exponent for a large number."""
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:z.3g}"


def point(coordinates: Iterable[float], decimals: int) -> str:
    return f"({', '.join(fixed(value, decimals) for value in coordinates)})"


def modes(of_node: Ellipsoids, decimals: int) -> list[str]:
    places = zip(of_node.weight, of_node.mean, strict=True)
    return [f"{weight:.0%} at {point(mean, decimals)}" for weight, mean in places]


def headline(location: "Location") -> str:
    estimates = location._estimates
    statuses = estimates.status[estimates.agents]
    counts = {status: int((statuses == status.value).sum()) for status in Status}
    listed = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    links = counted(len(location._fit.links), "link")
    return f"Located {counted(len(statuses), 'node')} from {links}: {listed}"


def position_cells(location: "Location", score: Score | None, most: int) -> dict[str, list[str]]:
    """The first rows of the table, as columns of text."""
    table, decimals = location.table.head(most), decimals_for(location._estimates.sd)
    axes = [axis for axis in AXES if axis in table]
    numbers = {axis: table[axis] for axis in axes}
    numbers |= {f"sd {axis}": np.sqrt(table[f"cov_{axis}{axis}"]) for axis in axes}
    if score is not None:
        numbers["error"] = table["id"].map(score.nodes.set_index("id")["error"])
    columns = {"id": table["id"].tolist()}
    for name in table.columns.intersection(["lat", "lon"]):
        columns[name] = [fixed(value, DEGREE_DECIMALS) for value in table[name]]
    for name, values in numbers.items():
        columns[name] = ["" if np.isnan(value) else fixed(value, decimals) for value in values]
    return columns | {"status": table["status"].tolist()}


def route(diagnostics: Diagnostics) -> str:
    details = diagnostics.details
    taken = f", by way of {details['route']}" if "route" in details else ""
    reason = f" ({details['reason']})" if "reason" in details else ""
    outcome = "converged" if diagnostics.converged else "did not converge"
    return f"{diagnostics.method}{taken}{reason}; {outcome}"


def link_unit(location: "Location") -> str:
    return "dB" if location.network.kind == "rss" else "m"


def learned_noise(location: "Location") -> dict[str, str]:
    learned = {}
    for name, (value, sd) in location.noise.items():
        doubt = f" ± {brief(float(f'{sd:.2g}'))}" if np.isfinite(sd) else ""
        unit = f" {link_unit(location)}" if name in _NOISE and _NOISE[name][0] else ""
        learned[name.replace("_", " ")] = f"{brief(value)}{doubt}{unit}"
    return learned


def noise_meaning(name: str) -> str:
    return _NOISE[name][1] if name in _NOISE else ""


def set_aside(location: "Location") -> str | None:
    if not location.set_aside:
        return None
    reasons = [
        f"{len(rows):,} {reason} (row{'s' * (len(rows) > 1)} {_some(rows)})"
        for reason, rows in location.set_aside.items()
    ]
    total = sum(map(len, location.set_aside.values()))
    return f"{total:,} of {counted(len(location.network.rows), 'row')}: {'; '.join(reasons)}"


def doubtful_nodes(location: "Location", most: int) -> list[Finding]:
    """The worst come first."""
    estimates = location._estimates
    nodes, decimals = estimates.doubtful[:most].tolist(), decimals_for(estimates.sd)
    suggestions = location.suggestions(most).to_dict("records")
    findings = []
    for node, suggestion in zip(nodes, suggestions, strict=True):
        others = estimates.ids[location._neighbours[[node]].indices].tolist()
        tied = f"its link{'s' * (len(others) > 1)} to {name_some(others, 4)}"
        own, remedy = estimates.modes_of(node), _remedy(suggestion, decimals)
        if _is_height_in_doubt(estimates.covs[node]):
            remedy += " Or state its height with --height."
        if not others:
            problem, remedy = "it has no usable measurement", "Check its rows, and measure again."
        elif not location._anchored[node]:
            problem = f"no anchor can be reached through {tied}"
            remedy = "Link its group to located nodes, or add some of the group to the anchors."
        elif len(own.node) > 1:
            problem = ", or ".join(modes(own, decimals))
        elif estimates.status[node] == Status.AMBIGUOUS:
            problem = f"more than one place fits {tied}"
        else:
            problem = f"it is not fixed by {tied}"
        problem = f"{estimates.status[node]}: {problem}"
        findings.append(Finding((node,), estimates.ids[node], problem, remedy))
    return findings


def radio_range_hint(location: "Location") -> str | None:
    """Where links are missing, their absence may be the cheapest evidence to be had."""
    estimates = location._estimates
    ambiguous = np.flatnonzero(estimates.status == Status.AMBIGUOUS.value)
    lacks_links = np.diff(location._neighbours.indptr)[ambiguous] < len(estimates.ids) / 2
    if location._assumptions.radio_range is not None or not lacks_links.any():
        return None
    return "If all pairs in reach were measured, --radio-range may rule modes out with no new data."


def distrusted_links(location: "Location", most: int) -> list[Finding]:
    """The worst come first."""
    table, ends = location.links, location._fit.links
    table = table[table["distrusted"]]
    worst = (table["residual"] / table["sd"]).abs().nlargest(most).index
    unit, decimals, findings = link_unit(location), decimals_for(table["sd"].to_numpy()), []
    for link in table.loc[worst].itertuples():
        if location.network.kind == "rss":
            remedy = "Too weak: check the antennas, and look for a wall or metal between them."
            if link.residual > 0:
                remedy = (
                    "Too strong: check the ids, and look for a corridor that guides the signal."
                )
        elif link.residual > 0:
            remedy = "Too long, as a blocked path is: clear the line of sight, or measure again."
        else:
            remedy = "Too short, which no obstacle explains: check the ids and the anchors."
        measured, expected = fixed(link.measured, decimals), fixed(link.expected, decimals)
        problem = (
            f"reads {measured} {unit} where {expected} {unit} is expected "
            f"({link.outlier_probability:.0%} likely an outlier)"
        )
        nodes = (int(ends.a[link.Index]), int(ends.b[link.Index]))
        findings.append(Finding(nodes, f"{link.a} to {link.b}", problem, remedy))
    return findings


def _remedy(suggestion: dict[str, Any], decimals: int) -> str:
    if suggestion["measure_to"] is None:
        spot = np.array([suggestion[axis] for axis in AXES if axis in suggestion])
        action = f"Add an anchor near {point(spot, decimals - 1)}"
    else:
        action = f"Measure to {suggestion['measure_to']!r}"
    if suggestion["chance"] < 0.9:
        action += f" ({suggestion['chance']:.0%} likely in reach)"
    now, after = brief(suggestion["sd_now"]), brief(suggestion["sd_after"])
    return f"{action}: its sd should fall from {now} to {after} m."


def _is_height_in_doubt(cov: np.ndarray) -> bool:
    return len(cov) == 3 and cov[2, 2] > cov[0, 0] + cov[1, 1]


def _some(rows: np.ndarray, most: int = 3) -> str:
    return ", ".join(map(str, rows[:most])) + ", ..." * (len(rows) > most)
