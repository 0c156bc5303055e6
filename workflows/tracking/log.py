"""A log in order of time, split into the groups of nodes that have to be tracked together."""

from collections.abc import Collection
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from fgraph.errors import InputError, ModelError, name_some
from fgraph.models.cleaning import faulty_rows
from fgraph.models.earth import reduced_ranges, space_of
from fgraph.models.kinds.registry import KINDS
from fgraph.models.log import Links
from fgraph.models.motion import Motion, constant_velocity
from fgraph.models.network import Network
from fgraph.models.scene import places_of
from fgraph.models.survey import scene_of
from fgraph.workflows.tracking.group import Group
from fgraph.workflows.tracking.joint import Rows
from fgraph.workflows.tracking.stated import Stated

_ROWS_AT_ONE_PLACE = 32  # for the scale of the map, which changes over kilometres
_STRAY_SDS = 7.0


class Part(NamedTuple):
    """A group, its rows in order of time, and their numbers in the file."""

    group: Group
    rows: Rows
    numbers: np.ndarray


def split(network: Network, stated: Stated) -> tuple[list[Part], dict[str, np.ndarray]]:
    """The groups, and for each reason the numbers of the rows that were set aside."""
    rows, moves, kind = network.rows, _movers(network, stated.moving), KINDS[network.kind]
    ends, assumptions = rows[["a", "b"]].to_numpy(np.int64), stated.assumptions
    corrected = replace(network, rows=rows.assign(value=rows["value"] - (assumptions.offset or 0)))
    faults = faulty_rows(network, kind.screen(corrected, _STRAY_SDS * (assumptions.sigma or 0.0)))
    faults["zero for no reply"] = kind.unanswered(network, assumptions)
    faulty = np.logical_or.reduce(list(faults.values()))
    faults["without a time"] = rows["time"].isna().to_numpy() & ~faulty
    placed = (ends >= 0).all(axis=1) & (ends[:, 0] != ends[:, 1]) & rows["time"].notna().to_numpy()

    unknown, count = moves | (network.sd > 0), len(moves)
    ties = ends[placed & ~faulty & unknown[ends].all(axis=1)]
    adjacency = sparse.coo_array((np.ones(len(ties)), ties.T), (count, count))
    label = np.where(unknown, csgraph.connected_components(adjacency, directed=False)[1], -1)
    of_row = label[ends].max(axis=1)
    placed &= (label[ends] == of_row[:, None]).all(axis=1) | ~unknown[ends].all(axis=1)
    tracked = np.intersect1d(label[moves], of_row[placed & ~faulty])
    placed &= np.isin(of_row, tracked)
    faults["between anchors"] = ~placed & ~faulty & ~faults["without a time"]
    set_aside = {why: rows["row"].to_numpy()[found] for why, found in faults.items() if found.any()}
    if not placed.any():
        counts = ", ".join(f"{len(found):,} {why}" for why, found in set_aside.items())
        raise InputError(f"no row of the measurements is usable ({counts or 'there are none'})")

    kept = rows.assign(value=rows["value"].mask(faulty), group=of_row)[placed]
    kept = kept.sort_values(["time", "a", "b", "value"])
    return [part_of(network, each, moves, stated) for _, each in kept.groupby("group")], set_aside


def _movers(network: Network, moving: Collection[str]) -> np.ndarray:
    if "time" not in network.rows:
        raise InputError(
            "tracking needs a time column in the measurements, or their --rate; for nodes that "
            "stand still, use locate"
        )
    if strangers := sorted(set(moving) - set(network.ids)):
        raise InputError(f"{name_some(strangers)} cannot move: there is no such node")
    moves = np.isinf(network.sd) | pd.Index(network.ids, dtype=object).isin(moving)
    if not moves.any():
        raise InputError(
            "every node is among the anchors, so nothing moves. Leave the moving nodes out of "
            "the anchors, or name them as moving"
        )
    return moves


def _stays(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's rows in short runs: the node of each run, and `ends` as runs."""
    nodes, count = ends.ravel(), ends.max() + 1
    by_node = pd.Series(nodes).groupby(nodes)
    last = np.maximum(by_node.transform("size") // _ROWS_AT_ONE_PLACE - 1, 0)
    run = np.minimum(by_node.cumcount() // _ROWS_AT_ONE_PLACE, last).to_numpy()
    keys, runs = np.unique(run * count + nodes, return_inverse=True)
    return keys % count, runs.reshape(ends.shape)


def part_of(network: Network, rows: pd.DataFrame, moves: np.ndarray, stated: Stated) -> Part:
    """The group of these rows of the network. They are in order, and some have a value."""
    ends, assumptions = rows[["a", "b"]].to_numpy(np.int64), stated.assumptions
    nodes, heard = np.unique(ends, return_counts=True)
    role = np.where(moves[nodes], 0, np.where(network.sd[nodes] > 0, 1, 2))
    nodes = nodes[np.lexsort([-heard, role])]
    place = np.zeros(len(moves), dtype=int)
    place[nodes] = np.arange(len(nodes))
    ends = np.sort(place[ends], axis=1)

    # The anchors stay, heard or not, since a group that hears none still needs a place.
    others = np.setdiff1d(np.flatnonzero(np.isfinite(network.sd)), nodes)
    listed = nodes if np.isfinite(network.sd[nodes]).any() else np.concatenate([nodes, others])
    own = replace(network, positions=network.positions[listed], sd=network.sd[listed])
    if own.dim == 3 and assumptions.height is not None:
        own.positions[moves[listed], 2] = assumptions.height
    value = _on_the_map(own, assumptions.height, ends, rows["value"].to_numpy(float))

    pairs, link, counts = np.unique(ends @ [len(nodes), 1], return_inverse=True, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    link, typical = np.argsort(order)[link], pd.Series(value)
    typical = typical.groupby(link).median().fillna(typical.median()).to_numpy()
    links = Links.plain(*np.divmod(pairs[order], len(nodes)), typical, len(listed))
    links = replace(links, offset=assumptions.offset or 0.0, scale=assumptions.scale or 1.0)
    kind = KINDS[network.kind]
    if assumptions.states_reading and not kind.has_offset:
        raise ModelError(f"offset and scale are for ranges, and this log holds {kind.name}")
    if kind.has_unknowns(assumptions):  # the exponent would trade against the track's size
        raise InputError(
            f"tracking does not take {kind.name} without its --channel POWER,EXPONENT. "
            "`locate` learns that from nodes that stand still"
        )
    if assumptions.sigma is not None:  # a stated noise leaves no room for more
        assumptions = replace(assumptions, offset=links.offset, scale=links.scale)
    scene = scene_of(own, kind, links, assumptions)
    origin = scene.centre
    scene = replace(scene, positions=scene.positions - origin, centre=0 * origin)
    motion = stated.motion or _usual_motion(scene.dim)
    if motion.dim != scene.dim:
        raise ModelError(f"the motion is in {motion.dim}-D, and the positions in {scene.dim}-D")
    movers, rough = np.bincount(role, minlength=2)[:2].tolist()
    usual_sd = (
        stated_sds(rows).dropna().median() if assumptions.sigma is None else assumptions.sigma
    )
    facts = network.sd[nodes], links, scene, kind, motion, assumptions, usual_sd, origin
    walls = stated.premises.plan.edges - origin[:2] if stated.premises else None
    group = Group(nodes, movers, rough, *facts, walls)
    return Part(group, rows_of(group, rows, link, value), rows["row"].to_numpy())


def rows_of(group: Group, rows: pd.DataFrame, link: np.ndarray, value: np.ndarray) -> Rows:
    sd = np.nan_to_num(stated_sds(rows).to_numpy() / group.usual_sd, nan=1.0)
    nlos = (rows["nlos"] == 1).to_numpy(int) if "nlos" in rows else np.zeros(len(rows), int)
    age = rows["age"].to_numpy(float) if "age" in rows else np.zeros(len(rows))
    return Rows(rows["time"].to_numpy(float), link, value, sd, nlos, age)


def stated_sds(rows: pd.DataFrame) -> pd.Series:
    sd = rows["sd"] if "sd" in rows else pd.Series(np.full(len(rows), np.nan))
    return sd.where((sd > 0) & np.isfinite(sd))


@cache
def _usual_motion(dim: int) -> Motion:
    return constant_velocity(1.0, dim)


def _on_the_map(
    own: Network, height: float | None, ends: np.ndarray, value: np.ndarray
) -> np.ndarray:
    if own.local_frame is None or space_of(own, height) or own.kind != "range":
        return value
    (places, heights), (node, stays) = places_of(own, height or 0.0), _stays(ends)
    assert heights is not None
    return reduced_ranges(own.local_frame, places[node], heights[node], stays, value)
