"""A log in order of time, split into the groups of nodes that have to be tracked together."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from fgraph.errors import InputError, name_some
from fgraph.models.cleaning import faulty_rows
from fgraph.models.earth import reduced_ranges, solved_positions, space_of
from fgraph.models.kinds.registry import KINDS
from fgraph.models.network import Network

_ROWS_AT_ONE_PLACE = 32  # for the scale of the map, which changes over kilometres


@dataclass(frozen=True, eq=False)
class Group:
    """Moving nodes that ranges tie together, the anchors that they hear, and their rows.

    Attributes:
        nodes: places in `Network.ids`: the `movers`, then the `rough` anchors, then exact ones.
        origin: (dim,), from which `places` count, so that far-off scenes keep their digits.
        places, spread: each node's given position and its sd; wide where none is given.
        length, radius: of a typical range, and of the scene.
        ends: (rows, 2), places in `nodes`, the lower first.
        value: (rows,), NaN for a row that was set aside and only asks for a position.
        sd: (rows,), as stated in the file, or NaN.
        rise: (rows,), the ends' difference in height where that is stated.
        row: (rows,), the numbers of the rows in the file.
    """

    nodes: np.ndarray
    movers: int
    rough: int
    origin: np.ndarray
    places: np.ndarray
    spread: np.ndarray
    length: float
    radius: float
    time: np.ndarray
    ends: np.ndarray
    value: np.ndarray
    sd: np.ndarray
    nlos: np.ndarray
    rise: np.ndarray
    row: np.ndarray

    @property
    def dim(self) -> int:
        return len(self.origin)

    @cached_property
    def usable(self) -> np.ndarray:
        return ~np.isnan(self.value)

    @cached_property
    def moving(self) -> np.ndarray:
        """(rows, 2), true for the ends that move."""
        return self.ends < self.movers

    @cached_property
    def link(self) -> np.ndarray:
        return self.ends[:, 0] * len(self.nodes) + self.ends[:, 1]

    @cached_property
    def by_link(self) -> np.ndarray:
        """The usable rows, link after link and in order of time within each."""
        rows = np.flatnonzero(self.usable)
        return rows[np.argsort(self.link[rows], kind="stable")]

    @cached_property
    def elapsed(self) -> np.ndarray:
        """(rows, 2), the time since each end's previous row."""
        times = pd.Series(np.repeat(self.time, 2))
        return times.groupby(self.ends.ravel()).diff().fillna(0.0).to_numpy().reshape(-1, 2)

    @cached_property
    def plane(self) -> tuple[np.ndarray, np.ndarray, float]:
        """A point and the normal of the plane (in 2-D, line) nearest the anchors; their rms off it.

        The normal points down, which is where tags are when anchors hang from a ceiling.
        """
        heard = np.unique(self.ends[self.usable])
        anchors = self.places[heard[heard >= self.movers]]
        if len(anchors) < self.dim:
            return np.zeros(self.dim), np.zeros(self.dim), np.inf
        variances, axes = np.linalg.eigh(np.cov(anchors.T, bias=True))
        normal = axes[:, 0] * (-1 if axes[-1, 0] > 0 else 1)
        return anchors.mean(axis=0), normal, float(np.sqrt(max(variances[0], 0.0)))


def split(
    network: Network, height: float | None, moving: Collection[str], allowance: float
) -> tuple[list[Group], dict[str, np.ndarray]]:
    """The groups, and for each reason the numbers of the rows that were set aside."""
    rows, moves = network.rows, _movers(network, moving)
    ends = rows[["a", "b"]].to_numpy(np.int64)
    faults = faulty_rows(network, KINDS[network.kind].screen(network, allowance))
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
    return [_group(network, part, moves, height) for _, part in kept.groupby("group")], set_aside


def _movers(network: Network, moving: Collection[str]) -> np.ndarray:
    if network.kind != "range":
        raise InputError(f"tracking needs a range column; it does not take {network.kind}")
    if "time" not in network.rows:
        raise InputError(
            "tracking needs a time column in the measurements; for nodes that stand still, "
            "use locate"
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


def _group(network: Network, rows: pd.DataFrame, moves: np.ndarray, height: float | None) -> Group:
    ends = rows[["a", "b"]].to_numpy(np.int64)
    nodes, heard = np.unique(ends, return_counts=True)
    kind = np.where(moves[nodes], 0, np.where(network.sd[nodes] > 0, 1, 2))
    nodes = nodes[np.lexsort([-heard, kind])]
    place = np.zeros(len(moves), dtype=int)
    place[nodes] = np.arange(len(nodes))
    ends = np.sort(place[ends], axis=1)

    positions, heights = solved_positions(network, height), np.zeros(len(nodes))
    if height is not None:
        heights = np.where(moves, height, network.positions[:, 2] if network.dim == 3 else 0)[nodes]
    value = rows["value"].to_numpy(float)
    if network.local_frame and not space_of(network, height):
        node, stays = _stays(ends)
        places = np.where(moves[nodes, None], np.nan, positions[nodes])
        value = reduced_ranges(network.local_frame, places[node], heights[node], stays, value)
    given = np.isfinite(network.sd[nodes])
    known = positions[nodes[given]] if given.any() else positions[np.isfinite(network.sd)]
    origin = (known.min(axis=0) + known.max(axis=0)) / 2
    span = float(np.linalg.norm(np.ptp(known, axis=0)))
    length = float(np.nanmedian(np.abs(value))) or span or 1.0
    radius = max(span / 2 + float(np.nanquantile(value, 0.75)), length)
    sd = rows["sd"].to_numpy(float) if "sd" in rows else np.full(len(rows), np.nan)
    return Group(
        nodes=nodes,
        movers=int((kind == 0).sum()),
        rough=int((kind == 1).sum()),
        origin=origin,
        places=np.where(given[:, None], positions[nodes] - origin, 0.0),
        spread=np.where(given, network.sd[nodes], 2 * radius),
        length=length,
        radius=radius,
        time=rows["time"].to_numpy(float),
        ends=ends,
        value=value,
        sd=np.where((sd > 0) & np.isfinite(sd), sd, np.nan),
        nlos=(rows["nlos"] == 1).to_numpy(int) if "nlos" in rows else np.zeros(len(rows), int),
        rise=heights[ends[:, 0]] - heights[ends[:, 1]],
        row=rows["row"].to_numpy(),
    )
