"""From a log's rows to links: setting garbage aside, and merging repeats."""

import numpy as np
import pandas as pd

from fgraph.errors import InputError
from fgraph.models.assumptions import Assumptions
from fgraph.models.kinds.kind import Kind, Screen
from fgraph.models.log import Links, Log

MAD_TO_SD = 1.4826
_MEDIAN_INEFFICIENCY = np.sqrt(np.pi / 2)
# Noise never strays this many sds, and an exponential excess not twice as many means.
_STRAY = 7.0
_LEAST_FOR_SPREAD = 5


def merged_links(log: Log, kind: Kind, assumptions: Assumptions) -> Links:
    rows = log.rows
    a, b, value = (rows[name].to_numpy() for name in ("a", "b", "value"))
    nlos = rows["nlos"].to_numpy(np.int8) if "nlos" in rows else np.full(len(rows), -1, np.int8)
    sd = rows["sd"].to_numpy() if "sd" in rows else np.full(len(rows), np.nan)
    sd = np.where((sd > 0) & np.isfinite(sd), sd, assumptions.sigma or np.nan)
    ends = (a, b) if assumptions.directed else (np.minimum(a, b), np.maximum(a, b))
    link = pd.factorize(ends[0].astype(np.int64) * (len(log.ids) + 1) + ends[1])[0]

    allowance = _STRAY * (np.nan_to_num(sd) + 2 * (assumptions.nlos_mean or 0.0) * (nlos == 1))
    screen = kind.screen(log, allowance)
    faults = faulty_rows(log, screen)
    usable = ~np.logical_or.reduce(list(faults.values()))
    faults["impossible"][usable] = _strays(link, value, allowance, screen, usable)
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


def faulty_rows(log: Log, screen: Screen) -> dict[str, np.ndarray]:
    """Masks of the rows that are wrong on their own, by reason."""
    a, b, value = (log.rows[name].to_numpy() for name in ("a", "b", "value"))
    empty = (a < 0) | (b < 0) | np.isnan(value)
    to_itself = ~empty & (a == b)
    return {
        "empty": empty,
        "from a node to itself": to_itself,
        "impossible": screen.impossible & ~empty & ~to_itself,
    }


def _strays(
    link: np.ndarray, value: np.ndarray, allowance: np.ndarray, screen: Screen, usable: np.ndarray
) -> np.ndarray:
    """Of the usable rows, those that their link's other rows rule out."""
    strays, repeated = np.zeros_like(usable), usable & (np.bincount(link, usable)[link] > 1)
    if repeated.any():
        central = pd.Series(np.where(screen.central, value, np.nan)[repeated])
        link, value, allowance = link[repeated], value[repeated], allowance[repeated]
        centre = central.groupby(link).transform("median")
        spread = MAD_TO_SD * (central - centre).abs().groupby(link).transform("median")
        floor = screen.floor + screen.share * centre * (allowance == 0)
        limit = np.maximum(np.maximum(_STRAY * spread, allowance), floor)
        strays[repeated] = np.abs(value - centre) > limit
    return strays[usable]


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
