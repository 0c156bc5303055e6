"""The filter's knots as the table that users get."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fgraph.errors import InputError, ModelError
from fgraph.models.network import Network
from fgraph.numerics.rotations import turn
from fgraph.workflows.tracking.estimates import OK, SHIFT, UNCONSTRAINED, Positions, visible
from fgraph.workflows.tracking.robots.events import Anchor
from fgraph.workflows.tracking.robots.filter import RobotFilter, Told
from fgraph.workflows.tracking.robots.nodes import Knot
from fgraph.workflows.tracking.robots.odometer import driven
from fgraph.workflows.tracking.stated import Stated
from fgraph.workflows.tracking.table import table_of

# With a heading this unsure, in radians, a belief bends out of its ellipse.
_LOOSE_HEADING = 0.5


def on_floor(site: Network, stated: Stated) -> tuple[Stated, list[str]]:
    """With the robots' height where the anchors have heights, and notes. Refuses what is unused."""
    given = stated.assumptions
    unused = {"acceleration": stated.acceleration, "motion": stated.motion, "area": given.area}
    for name, value in (unused | {"channel": given.channel, "nlos_mean": given.nlos_mean}).items():
        if value is not None:
            raise ModelError(f"tracking with odometry takes no {name}; leave it out")
    if site.partial is not None:
        stated.at(site)  # refuses them by name
    heights = site.positions[np.isfinite(site.sd), 2:]
    if given.height is not None or not heights.size:
        return stated, []
    if np.ptp(heights) > 0:
        raise InputError(
            "robots with odometry drive on a level floor, and the anchors differ in height. "
            "State the height of the robots' sensors with --height"
        )
    note = "the robots are taken to be at the anchors' height. State another with --height"
    return replace(stated, assumptions=replace(given, height=float(heights[0, 0]))), [note]


def anchors_of(site: Network, stated: Stated) -> dict[int, Anchor]:
    rises = (site.positions[:, 2:] - (stated.assumptions.height or 0)).sum(axis=1)
    rows = np.column_stack([site.positions[:, :2], rises, site.sd]).tolist()
    return {place: Anchor(*row) for place, row in enumerate(rows) if np.isfinite(row[3])}


def frame_note(name: str) -> str:
    return (
        f"there are no anchors, so the frame is the first pose of {name!r}: it starts at (0, 0) "
        "and heads along x. The ranges' own scale sets the metre"
    )


def belief_at(knot: Knot, smooth: bool) -> tuple[np.ndarray, np.ndarray]:
    return (smooth and knot.mark.smoothed) or (knot.mark.mean, knot.mark.cov)


def pose_table(
    told: list[Told], run: RobotFilter, site: Network, stated: Stated, smooth: bool
) -> pd.DataFrame:
    """`Track.table`, with a row for each of `told`."""
    times, knots, arcs, speeds = zip(*told, strict=True)
    time, arc = np.array(times), np.array(arcs)
    at, at_cov = map(np.array, zip(*(belief_at(x, smooth) for x in knots), strict=True))
    pose, cov = driven(at, at_cov, arc)
    joined = [
        (place, knot, knot.next)
        for place, knot in enumerate(knots if smooth else ())
        if knot.is_found and knot.next and not knot.next.is_start and knot.next.time > knot.time
    ]
    if joined:  # what the odometry misses of the next knot is spread over the way there
        rows = np.array([each[0] for each in joined])
        ends, end_covs = map(np.array, zip(*(belief_at(x[2], True) for x in joined), strict=True))
        first, last = np.array([(x[1].time, x[2].time) for x in joined]).T
        share = np.clip((time[rows] - first) / (last - first), 0, 1)[:, None]
        reached = driven(at[rows], at_cov[rows], np.array([x[2].arc for x in joined]))[0]
        pose[rows] += share * (ends - reached)
        cov[rows] = at_cov[rows] + share[..., None] * (end_covs - at_cov[rows])
    node, status, found = np.array([(x.node, x.status, x.is_found) for x in knots]).T
    status[(status == OK) & (cov[:, 2, 2] > _LOOSE_HEADING**2)] = UNCONSTRAINED
    best, other = pose[:, :2].copy(), np.full((len(pose), 2), np.nan)
    for row, knot in enumerate(knots):
        if knot.places is not None:
            both = driven(knot.places, np.zeros((2, 3, 3)), np.tile(arc[row], (2, 1)))[0]
            best[row], other[row] = both[:, :2]
    moves, noise = np.ones(len(site.ids), bool), run.noise
    moves[[number for number, each in run.nodes.items() if each.anchor]] = False
    shift = SHIFT * visible(noise.lasting[0].sum(), np.sqrt(noise.white[0, :2].sum()))
    spread = cov[:, :2, :2] + (shift**2 * moves[node] + 1e-12)[:, None, None] * np.eye(2)
    velocity = np.array(speeds)[:, None] * np.column_stack([np.cos(pose[:, 2]), np.sin(pose[:, 2])])
    velocity[found == 0] = np.nan
    columns = time, node, pose[:, :2], spread, best, other, velocity, status, np.arange(len(node))
    table = table_of(Positions(*columns), site, stated, moves)
    has_heading = np.where([x.has_heading for x in knots], 1.0, np.nan)
    table.insert(table.columns.get_loc("cov_xx"), "heading", turn(pose[:, 2], 0.0) * has_heading)
    variance = np.minimum(cov[:, 2, 2], np.pi**2 / 3) * has_heading
    table.insert(table.columns.get_loc("status"), "var_heading", variance)
    return table
