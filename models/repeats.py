"""What a link's repeats show: their middle, a scatter beyond the stated noise, or a drift."""

import numpy as np
import pandas as pd
from scipy import special

from fgraph.models.log import Links, Log
from fgraph.numerics.rotations import turn

MAD_TO_SD = 1.4826
_MEDIAN_INEFFICIENCY = np.sqrt(np.pi / 2)
_LEAST_FOR_SPREAD = 5
# Repeats contradict a noise from this ratio of variances, if so few sound logs would show it.
_HARMFUL, _FALSE_ALARMS = 2.0, 0.001
# A link's rows are cut into runs, whose medians no lone outlier moves.
_SHORTEST_RUN, _MOST_RUNS = 3, 20
# In sds: how far those medians must differ, and how far from chance the rows' order must be.
_DRIFT, _ORDERED = 5.0, 3.3
# Fewer rows than make three runs are also held against a line or, if they are enough, a parabola.
_FEW_ROWS, _LEAST_FOR_PARABOLA = range(3, 3 * _SHORTEST_RUN), 5
# The chance that noise fits the curve as well: at most this for a drift, and counted down to this.
_SMOOTH, _LEAST_CHANCE = 0.05, 1e-3
# In sds, over a node's links. Few rows cannot show how large their noise is, so they need more.
_ORDERED_IF_FEW = 4.0


def link_keys(a: np.ndarray, b: np.ndarray, c: np.ndarray | int, nodes: int) -> np.ndarray:
    """A number for each set of ends, of which any may be -1. `ends_of` undoes it."""
    return ((np.int64(1) + c) * (nodes + 1) + a + 1) * (nodes + 1) + b + 1


def ends_of(keys: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rest, b = np.divmod(keys, nodes + 1)
    c, a = np.divmod(rest, nodes + 1)
    return a - 1, b - 1, c - 1


def unwrapped(link: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Each angle within half a turn of its link's mean direction."""
    arrows = np.exp(1j * np.nan_to_num(angle, posinf=0.0, neginf=0.0)) * np.isfinite(angle)
    centre = np.arctan2(np.bincount(link, arrows.imag), np.bincount(link, arrows.real))[link]
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(angle), centre + turn(angle, centre), angle)


def weighted_means(link: np.ndarray, value: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, ...]:
    precision = np.bincount(link, sd**-2.0)
    return np.bincount(link, value * sd**-2.0) / precision, precision**-0.5


def medians(link: np.ndarray, value: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, ...]:
    count = np.bincount(link)
    stated = np.bincount(link, np.nan_to_num(sd)) / count
    if count.max(initial=1) == 1:
        return value, stated
    median = pd.Series(value).groupby(link).median().to_numpy()
    spread = MAD_TO_SD * pd.Series(np.abs(value - median[link])).groupby(link).median().to_numpy()
    enough = count >= _LEAST_FOR_SPREAD
    spread = np.where(enough, spread, np.median(spread[enough]) if enough.any() else 0.0)
    return median, np.maximum(_MEDIAN_INEFFICIENCY * spread, stated) / np.sqrt(count)


def rough_links(log: Log, chosen: np.ndarray) -> pd.DataFrame:
    """The medians of some rows before any cleaning: a below b, value, sd and count."""
    a, b, value = (log.rows[name].to_numpy() for name in ("a", "b", "value"))
    chosen = chosen & (a >= 0) & (b >= 0) & (a != b) & np.isfinite(value)
    a, b = np.minimum(a, b)[chosen], np.maximum(a, b)[chosen]
    link, keys = pd.factorize(a.astype(np.int64) * len(log.ids) + b)
    value, sd = medians(link, value[chosen], np.zeros(len(link)))
    a, b = np.divmod(keys, len(log.ids))
    return pd.DataFrame({"a": a, "b": b, "value": value, "sd": sd, "count": np.bincount(link)})


def overscattered(links: Links, nodes: int) -> np.ndarray:
    """A mask of the nodes whose repeats differ more than the stated noise allows."""
    squares, degrees = (links.by_node(each, nodes) for each in (links.scatter, links.count - 1))
    found = (degrees > 0) & (squares > _HARMFUL * degrees)
    found[found] = special.chdtrc(degrees[found], squares[found]) < _FALSE_ALARMS / nodes
    return found


def moved_nodes(log: Log, usable: np.ndarray, least: np.ndarray) -> np.ndarray:
    """A mask of the nodes at least half of whose links drift, by time or else down the file.

    `least` is, for each row, the smallest change that counts.
    """
    count, rows = len(log.ids), log.rows
    # The two directions of a pair may differ for good, so each is a series of its own.
    c = rows["c"].to_numpy() if "c" in rows else -1
    link = link_keys(rows["a"].to_numpy(), rows["b"].to_numpy(), c, count)
    series = pd.DataFrame({"link": link, "value": rows["value"].to_numpy(), "least": least})
    if "time" in rows:
        order = np.argsort(rows["time"].to_numpy(), kind="stable")
        series, usable = series.iloc[order], usable[order]
    series = series[usable]
    long, short = _drifts(series), _smooth_drifts(series)
    every = pd.concat([long.drop(short.index, errors="ignore"), short])
    # Anchors that a node only glimpsed must not outvote the others.
    return _blamed(log, long, _ORDERED) | _blamed(log, every, _ORDERED_IF_FEW)


def _blamed(log: Log, links: pd.DataFrame, least_order: float) -> np.ndarray:
    count = len(log.ids)
    if not links["drifts"].any():
        return np.zeros(count, bool)
    a, b, _ = ends_of(links.index.to_numpy(), count)
    ends, others = np.concatenate([a, b]), np.concatenate([b, a])
    drifts, order = np.tile(links["drifts"].to_numpy(bool), 2), np.tile(links["order"], 2)

    def share(counted: np.ndarray) -> np.ndarray:
        drifting, total = (np.bincount(ends, x, count) for x in (drifts & counted, counted))
        return np.where((drifting > 1) & (log.sd > 0), drifting / np.maximum(total, 1), 0.0)

    # A node at rest is not blamed for its links to one that moves.
    first = share(np.ones(len(ends), bool))
    is_drifting = share((first[others] <= first[ends]) | (first[others] < 0.5)) >= 0.5
    pooled = np.bincount(ends, order, count) / np.sqrt(
        np.maximum(np.bincount(ends, None, count), 1)
    )
    return is_drifting & (pooled > least_order)


def _drifts(series: pd.DataFrame) -> pd.DataFrame:
    """For each link with enough rows: if it `drifts`, and the z-score of its rows' `order`."""
    size = series.groupby("link")["value"].transform("size")
    series, size = series[size >= 2 * _SHORTEST_RUN], size[size >= 2 * _SHORTEST_RUN]
    link, by_link = series["link"], series.groupby("link")["value"]
    run = by_link.cumcount() * np.minimum(size // _SHORTEST_RUN, _MOST_RUNS) // size
    levels = series["value"].groupby([link, run]).median().groupby(level=0)
    change = levels.max() - levels.min()
    drifts = change > series.groupby("link")["least"].median()
    if not drifts.any():
        return pd.DataFrame({"drifts": drifts, "order": 0.0})
    # From one row to the next, a node's motion is small or steady, and what remains is noise.
    steps = by_link.diff()
    jitter = (steps - steps.groupby(link).transform("median")).abs().groupby(link).median()
    drifts &= change > _DRIFT * MAD_TO_SD * jitter / np.sqrt(2)
    # Bartels' rank version of von Neumann's ratio, which holds for noise of any shape.
    ranks, count = by_link.rank(), by_link.size()
    jumps = (ranks.groupby(link).diff() ** 2).groupby(link).sum()
    ratio = jumps / (ranks.groupby(link).var() * (count - 1))
    order = ((2 - ratio) * np.sqrt((5 * count + 7) / 20)).fillna(0.0)
    return pd.DataFrame({"drifts": drifts, "order": order})


def _smooth_drifts(series: pd.DataFrame) -> pd.DataFrame:
    """As `_drifts`, for links of few rows: by the F-test of a curve, which a lone outlier fails."""
    size = series.groupby("link")["value"].transform("size")
    found = []
    for count in _FEW_ROWS:
        rows = series[size == count].sort_values("link", kind="stable")
        values, least = (rows[name].to_numpy().reshape(-1, count) for name in ("value", "least"))
        values = values - values.mean(axis=1, keepdims=True)
        degree = 1 + (count >= _LEAST_FOR_PARABOLA)
        curves = np.linalg.qr(np.vander(np.arange(count), degree + 1))[0]
        explained = ((values @ curves) ** 2).sum(axis=1) / ((values**2).sum(axis=1) + 1e-300)
        chance = special.betainc((count - 1 - degree) / 2, degree / 2, np.maximum(1 - explained, 0))
        drifts = (chance < _SMOOTH) & (np.ptp(values, axis=1) > np.median(least, axis=1))
        order = -special.ndtri(np.clip(chance, _LEAST_CHANCE, 1 - _SMOOTH))
        links = rows["link"].to_numpy()[::count]
        found.append(pd.DataFrame({"drifts": drifts, "order": order}, links))
    return pd.concat(found)
