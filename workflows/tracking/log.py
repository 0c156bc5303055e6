"""A log in order of time, split into the groups of nodes that have to be tracked together."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from fgraph.errors import InputError, ModelError, name_some
from fgraph.models.assumptions import Assumptions
from fgraph.models.cleaning import faulty_rows, nothing_usable, require_fitting
from fgraph.models.earth import reduced_ranges, space_of
from fgraph.models.kinds.kind import Kind
from fgraph.models.kinds.registry import KINDS, ranked
from fgraph.models.log import Links
from fgraph.models.network import Network
from fgraph.models.repeats import ends_of, link_keys, unwrapped
from fgraph.models.scene import Scene, places_of
from fgraph.models.survey import scene_of
from fgraph.numerics.rotations import turn
from fgraph.workflows.tracking.group import Group, usual_motion
from fgraph.workflows.tracking.joint import Rows
from fgraph.workflows.tracking.stated import Stated

_ROWS_AT_ONE_PLACE = 32  # for the scale of the map, which changes over kilometres
_STRAY_SDS = 7.0
# The share of rows that may have one time by chance.
_COINCIDENCES = 0.2


class Part(NamedTuple):
    """A group, its rows in order of time, and their numbers in the file."""

    group: Group
    rows: Rows
    numbers: np.ndarray


def split(network: Network, stated: Stated) -> tuple[list[Part], dict[str, np.ndarray]]:
    """The groups, and for each reason the numbers of the rows that were set aside."""
    rows, moves, assumptions = network.rows, _movers(network, stated.moving), stated.assumptions
    require_fitting(network, assumptions)
    ends, faults = _ends(rows), _faults(network, assumptions)
    faulty = np.logical_or.reduce(list(faults.values()))
    faults["without a time"] = rows["time"].isna().to_numpy() & ~faulty
    distinct = (np.diff(np.sort(ends, axis=1)) > 0).sum(axis=1) + 1
    needed = pd.Series(kinds_of(network, rows)).map({x: KINDS[x].ends for x in network.kinds})
    placed = (ends >= 0).all(axis=1) & (distinct == needed.to_numpy(int))
    placed &= rows["time"].notna().to_numpy()
    unknown, count = moves | (network.sd > 0), len(moves)
    ties = np.concatenate([ends[placed & ~faulty][:, pair] for pair in ([0, 1], [0, 2], [1, 2])])
    ties = ties[unknown[ties].all(axis=1)]
    adjacency = sparse.coo_array((np.ones(len(ties)), ties.T), (count, count))
    label = np.where(unknown, csgraph.connected_components(adjacency, directed=False)[1], -1)
    of_row = label[ends].max(axis=1)
    placed &= ((label[ends] == of_row[:, None]) | ~unknown[ends]).all(axis=1)
    tracked = np.intersect1d(label[moves], of_row[placed & ~faulty])
    placed &= np.isin(of_row, tracked)
    faults["between anchors"] = ~placed & ~faulty & ~faults["without a time"]
    set_aside = {why: rows["row"].to_numpy()[found] for why, found in faults.items() if found.any()}
    if not placed.any():
        raise nothing_usable(set_aside)
    kept = rows.assign(value=rows["value"].mask(faulty), group=of_row)[placed]
    kept = kept.sort_values(["time", "a", "b", "value"])
    return [part_of(network, each, moves, stated) for _, each in kept.groupby("group")], set_aside


def _faults(network: Network, stated: Assumptions) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for name in network.kinds:
        kind, own = KINDS[name], network.only(name)
        values = own.rows["value"] - (stated.offset or 0) * kind.has_offset
        allowance = _STRAY_SDS * kind.sd_of_row(stated.sigma or 0.0)
        screen = kind.screen(replace(own, rows=own.rows.assign(value=values)), allowance)
        faults = faulty_rows(own, kind, screen, stated.height)
        for reason, mask in (faults | {"zero for no reply": kind.unanswered(own, stated)}).items():
            whole = found.setdefault(reason, np.zeros(len(network.rows), bool))
            whole[kinds_of(network, network.rows) == name] = mask
    return found


def kinds_of(network: Network, rows: pd.DataFrame) -> np.ndarray:
    return rows["kind"].to_numpy(object) if "kind" in rows else np.full(len(rows), network.kind)


def _ends(rows: pd.DataFrame) -> np.ndarray:
    """(rows, 3), with `b` again where there is no `c`."""
    c = rows["c"].where(rows["c"] >= 0, rows["b"]) if "c" in rows else rows["b"]
    return np.column_stack([rows["a"], rows["b"], c]).astype(np.int64)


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
    names = kinds_of(network, rows)
    kinds = tuple(KINDS[name] for name in ranked(pd.unique(names[rows["value"].notna()])))
    kind = pd.Index([each.name for each in kinds]).get_indexer(names)
    rows, kind = rows[kind >= 0], kind[kind >= 0]
    ends, assumptions = _ends(rows), stated.assumptions
    has_third = ends[:, 2] != ends[:, 1]
    nodes, heard = np.unique(np.append(ends[:, :2], ends[has_third, 2]), return_counts=True)
    role = np.where(moves[nodes], 0, np.where(network.sd[nodes] > 0, 1, 2))
    nodes = nodes[np.lexsort([-heard, role])]
    places = np.zeros(len(moves), dtype=int)
    places[nodes] = np.arange(len(nodes))
    ends, is_directed = places[ends], np.array([each.is_directed for each in kinds])[kind]
    ends[~is_directed, :2] = np.sort(ends[~is_directed, :2], axis=1)
    ends[~has_third, 2] = -1
    # The anchors stay, heard or not, since a group that hears none still needs a place.
    others = np.setdiff1d(np.flatnonzero(np.isfinite(network.sd)), nodes)
    listed = nodes if np.isfinite(network.sd[nodes]).any() else np.concatenate([nodes, others])
    own = replace(network, positions=network.positions[listed], sd=network.sd[listed])
    if own.dim == 3 and assumptions.height is not None:
        own.positions[moves[listed], 2] = assumptions.height
    value = rows["value"].to_numpy(float, copy=True)
    if kinds[0].name == "range":
        at = kind == 0
        value[at] = _on_the_map(own, assumptions.height, ends[at, :2], value[at])
    link, links = _links(ends, kinds, kind, value, len(listed))
    links = replace(links, offset=assumptions.offset or 0.0, scale=assumptions.scale or 1.0)
    if assumptions.sigma is not None and kinds[0].has_offset:  # it leaves no room for more
        assumptions = replace(assumptions, offset=links.offset, scale=links.scale)
    scene = scene_of(own, kinds, links, assumptions)
    local = pd.DataFrame({"a": ends[:, 0], "b": ends[:, 1], "value": value})
    for place, each in enumerate(kinds):
        better = each.guess_in_motion(local[kind == place], scene, assumptions)
        scene = replace(scene, guess=scene.guess | better)
    origin = scene.centre
    scene = replace(scene, positions=scene.positions - origin, centre=0 * origin)
    motion = stated.motion or usual_motion(scene.dim, kinds[0].is_relative)
    if motion.dim != scene.dim:
        raise ModelError(f"the motion is in {motion.dim}-D, and the positions in {scene.dim}-D")
    movers, rough = np.bincount(role, minlength=2)[:2].tolist()
    units = _units(kinds, scene, links, link, value)
    usual_sd = (stated_sds(rows) / units[kind]).dropna().median()
    if assumptions.sigma is not None:
        usual_sd = kinds[0].sd_of_row(assumptions.sigma)
    has_instants = _has_instants(rows["time"].to_numpy()[has_third], ends[has_third])
    walls = stated.premises.plan.edges - origin[:2] if stated.premises else None
    group = Group(
        nodes=nodes,
        ids=[network.ids[node] for node in listed],
        movers=movers,
        rough=rough,
        spread=network.sd[nodes],
        links=links,
        scene=scene,
        kinds=kinds,
        units=units,
        has_instants=has_instants,
        motion=motion,
        assumptions=assumptions,
        usual_sd=usual_sd,
        origin=origin,
        walls=walls,
    )
    return Part(group, rows_of(group, rows, link, value), rows["row"].to_numpy())


def _links(
    ends: np.ndarray, kinds: tuple[Kind, ...], kind: np.ndarray, value: np.ndarray, nodes: int
) -> tuple[np.ndarray, Links]:
    """Each row's link, and the links with a typical value each, the most heard first."""
    keys = link_keys(ends[:, 0], ends[:, 1], ends[:, 2], nodes) * len(kinds) + kind
    keys, link, counts = np.unique(keys, return_inverse=True, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    link, (keys, of_link) = np.argsort(order)[link], np.divmod(keys[order], len(kinds))
    is_angle = np.array([each.is_angle for each in kinds])[kind]
    values = pd.Series(
        np.where(is_angle, unwrapped(link, value), value) if is_angle.any() else value
    )
    typical = values.groupby(link).median().to_numpy()
    typical = np.where(
        np.isnan(typical), values.groupby(kind).median().to_numpy()[of_link], typical
    )
    a, b, c = ends_of(keys, nodes)
    return link, replace(Links.plain(a, b, typical, nodes), c=c, kind=of_link)


def _units(
    kinds: tuple[Kind, ...], scene: Scene, links: Links, link: np.ndarray, value: np.ndarray
) -> np.ndarray:
    """About how large each kind's errors are, over the main one's."""
    if len(kinds) == 1:
        return np.ones(1)
    steps = pd.Series(value).groupby(link).diff().abs().groupby(links.kind[link]).median()
    sizes = np.hypot(steps.fillna(0.0).to_numpy(), [kind.usual_error(scene) for kind in kinds])
    return sizes / sizes[0]


def _has_instants(time: np.ndarray, ends: np.ndarray) -> bool:
    """Whether differences of one time share a path. If links repeat, the clock is just coarse."""
    rows = pd.DataFrame({"time": time, "a": ends[:, 0], "b": ends[:, 1], "c": ends[:, 2]})
    paths = rows.melt(["time", "a"])[["time", "a", "value"]]
    return bool(paths.duplicated().sum() > _COINCIDENCES * len(rows) + 4 * rows.duplicated().sum())


def rows_of(group: Group, rows: pd.DataFrame, link: np.ndarray, value: np.ndarray) -> Rows:
    """In the units of the main kind, with angles about their links' typical ones."""
    kind, typical = group.links.kind[link], group.links.value[link]
    is_angle, unit = np.array([each.is_angle for each in group.kinds])[kind], group.units[kind]
    value = np.where(is_angle, typical + turn(value, typical), value) / unit
    sd = np.nan_to_num(stated_sds(rows).to_numpy() / unit / group.usual_sd, nan=1.0)
    nlos = (rows["nlos"] == 1).to_numpy(int) if "nlos" in rows else np.zeros(len(rows), int)
    nlos = nlos * (np.array([each.has_excess for each in group.kinds])[kind] | (kind == 0))
    age = rows["age"].to_numpy(float) if "age" in rows else np.zeros(len(rows))
    sd = sd * np.sqrt(group.own_share[link])
    return Rows(rows["time"].to_numpy(float), link, value, sd, nlos, age)


def stated_sds(rows: pd.DataFrame) -> pd.Series:
    sd = rows["sd"] if "sd" in rows else pd.Series(np.full(len(rows), np.nan))
    return sd.where((sd > 0) & np.isfinite(sd))


def _on_the_map(
    own: Network, height: float | None, ends: np.ndarray, value: np.ndarray
) -> np.ndarray:
    if own.local_frame is None or space_of(own, height):
        return value
    (places, heights), (node, stays) = places_of(own, height or 0.0), _stays(ends)
    assert heights is not None
    return reduced_ranges(own.local_frame, places[node], heights[node], stays, value)
