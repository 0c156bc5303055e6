"""From a log's rows to links: setting garbage aside, and merging repeats."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fgraph.errors import InputError
from fgraph.models.assumptions import Assumptions

if TYPE_CHECKING:
    from fgraph.models.network import Network

MAD_TO_SD = 1.4826
_MEDIAN_INEFFICIENCY = np.sqrt(np.pi / 2)
# Noise never strays this many sds, and an exponential excess not twice as many means.
_STRAY = 7.0
_HUGE = 100.0
_ERROR_CODES = (65_535, 4_294_967_295)
_RSS_LIMITS = (-200.0, 50.0)
_LEAST_FOR_SPREAD = 5
_ENOUGH_ROWS = 100_000


@dataclass(frozen=True)
class Links:
    """The measurements that a graph uses, as arrays with an entry for each.

    Attributes:
        a, b: places in `Network.ids`.
        value: the repeats' weighted mean if the noise is stated, else their median.
        sd: of `value`: as stated, or else the part that the repeats' scatter shows.
        nlos: 1 or 0 as labelled, and -1 without labels.
        count: the rows merged into each.
        stated: whether the noise is stated. NLOS rows are then not merged.
        set_aside: for each reason, the numbers of the rows that were not used.
    """

    a: np.ndarray
    b: np.ndarray
    value: np.ndarray
    sd: np.ndarray
    nlos: np.ndarray
    count: np.ndarray
    stated: bool
    set_aside: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.a)


def merged_links(network: "Network", assumptions: Assumptions) -> Links:
    rows = network.rows
    a, b, value = (rows[name].to_numpy() for name in ("a", "b", "value"))
    nlos = rows["nlos"].to_numpy(np.int8) if "nlos" in rows else np.full(len(rows), -1, np.int8)
    sd = rows["sd"].to_numpy() if "sd" in rows else np.full(len(rows), np.nan)
    sd = np.where((sd > 0) & np.isfinite(sd), sd, assumptions.sigma or np.nan)
    ends = (a, b) if assumptions.directed else (np.minimum(a, b), np.maximum(a, b))
    link = pd.factorize(ends[0].astype(np.int64) * (len(network.ids) + 1) + ends[1])[0]

    allowance = _STRAY * (np.nan_to_num(sd) + 2 * (assumptions.nlos_mean or 0.0) * (nlos == 1))
    faults = faulty_rows(network, allowance)
    usable = ~np.logical_or.reduce(list(faults.values()))
    faults["impossible"][usable] = _strays(link[usable], value[usable], allowance[usable], network)
    usable &= ~faults["impossible"]
    numbers = rows["row"].to_numpy()
    set_aside = {reason: numbers[found] for reason, found in faults.items() if found.any()}
    if not usable.any():
        counts = ", ".join(f"{len(found):,} {reason}" for reason, found in set_aside.items())
        raise InputError(f"no row of the measurements is usable ({counts or 'there are none'})")

    a, b, value, sd, nlos, link = (each[usable] for each in (a, b, value, sd, nlos, link))
    stated = assumptions.calibration is None and bool(np.isfinite(sd).all())
    if stated and assumptions.nlos_mean:  # each such row has an excess of its own
        link = np.where(nlos == 1, -1 - np.arange(len(link)), link)
    link = pd.factorize(link)[0]
    count = np.bincount(link)
    first = np.empty(len(count), dtype=int)
    first[link[::-1]] = np.arange(len(link))[::-1]
    merged, merged_sd = (_weighted_means if stated else _medians)(link, value, sd)
    label = np.floor(np.bincount(link, nlos) / count + 0.5).astype(np.int8)
    return Links(a[first], b[first], merged, merged_sd, label, count, stated, set_aside)


def faulty_rows(network: "Network", allowance: np.ndarray | float = 0.0) -> dict[str, np.ndarray]:
    """Masks of the rows that are wrong on their own, by reason. Noise explains `allowance`."""
    a, b, value = (network.rows[name].to_numpy() for name in ("a", "b", "value"))
    empty = (a < 0) | (b < 0) | np.isnan(value)
    to_itself = ~empty & (a == b)
    if network.kind == "rss":
        impossible = (value < _RSS_LIMITS[0]) | (value > _RSS_LIMITS[1])
    else:
        typical = _lower_median(value[(value > 0) & np.isfinite(value)])
        impossible = (value < -np.maximum(allowance, _slack(network))) | np.isinf(value)
        impossible |= _too_long(network, typical)
    return {
        "empty": empty,
        "from a node to itself": to_itself,
        "impossible": impossible & ~empty & ~to_itself,
    }


def _slack(network: "Network") -> float:
    """What noise may do to any range: a tenth of a usual one, though a short link fills the log."""
    a, b, value = (network.rows[name].to_numpy() for name in ("a", "b", "value"))
    rows = np.flatnonzero((value > 0) & (value < np.inf))
    if len(rows) > _ENOUGH_ROWS:
        rows = np.random.default_rng(0).choice(rows, _ENOUGH_ROWS, replace=False)
    link, value = a[rows].astype(np.int64) * (len(network.ids) + 1) + b[rows], value[rows]
    order = np.lexsort([value, link])
    _, first, count = np.unique(link[order], return_index=True, return_counts=True)
    medians = (value[order[first + (count - 1) // 2]] + value[order[first + count // 2]]) / 2
    return 0.1 * max(_lower_median(value), min(_lower_median(medians), _extent(network)))


def _extent(network: "Network") -> float:
    placed = network.positions[np.isfinite(network.sd)]
    return float(np.ptp(placed, axis=0).max()) if len(placed) else 0.0


def _too_long(network: "Network", typical: float) -> np.ndarray:
    """Far beyond the scene, unless the other ranges of one of its nodes are as long."""
    a, b, value = (network.rows[name].to_numpy() for name in ("a", "b", "value"))
    huge = value > _HUGE * max(typical, _extent(network))
    if huge.any():
        nodes, values = np.concatenate([a, b]), np.tile(value, 2)
        near = np.isin(nodes, np.concatenate([a[huge], b[huge]])) & (values > 0)
        usual = pd.Series(values[near]).groupby(nodes[near]).quantile(0.5, interpolation="lower")
        longest = np.maximum(*(usual.loc[end[huge]].to_numpy() for end in (a, b)))
        huge[huge] = (value[huge] > 10 * longest) | np.isin(value[huge], _ERROR_CODES)
    return huge


def _strays(
    link: np.ndarray, value: np.ndarray, allowance: np.ndarray, network: "Network"
) -> np.ndarray:
    """Rows that their link's other rows rule out. A range of 0 or less never sets the centre."""
    is_range = network.kind == "range"
    strays, repeated = np.zeros(len(link), dtype=bool), np.bincount(link)[link] > 1
    if not repeated.any():
        return strays
    link, value = link[repeated], value[repeated]
    plausible = pd.Series(np.where(value > 0, value, np.nan) if is_range else value)
    centre = plausible.groupby(link).transform("median")
    gaps = (plausible - centre).abs().groupby(link)
    # Multipath moves real ranges by a good part of their length, and strengths by 20 dB.
    floor = _slack(network) if is_range else 25.0
    limit = np.maximum(_STRAY * MAD_TO_SD * gaps.transform("median"), allowance[repeated])
    unstated = allowance[repeated] == 0
    limit = np.maximum(limit, floor + (0.3 * centre if is_range else 0.0) * unstated)
    strays[repeated] = np.abs(value - centre) > limit
    return strays


def _weighted_means(link: np.ndarray, value: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, ...]:
    precision = np.bincount(link, sd**-2.0)
    return np.bincount(link, value * sd**-2.0) / precision, precision**-0.5


def _medians(link: np.ndarray, value: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, ...]:
    count = np.bincount(link)
    stated = np.bincount(link, np.nan_to_num(sd)) / count
    if count.max() == 1:
        return value, stated
    median = pd.Series(value).groupby(link).median().to_numpy()
    spread = MAD_TO_SD * pd.Series(np.abs(value - median[link])).groupby(link).median().to_numpy()
    enough = count >= _LEAST_FOR_SPREAD
    spread = np.where(enough, spread, np.median(spread[enough]) if enough.any() else 0.0)
    return median, np.maximum(_MEDIAN_INEFFICIENCY * spread, stated) / np.sqrt(count)


def _lower_median(values: np.ndarray) -> float:
    middle = (len(values) - 1) // 2
    return float(np.partition(values, middle)[middle]) if len(values) else 0.0
