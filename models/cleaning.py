"""From a log's rows to links: setting garbage aside, and merging repeats."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fgraph.errors import InputError, ModelError
from fgraph.models.assumptions import Assumptions
from fgraph.models.kinds.kind import Kind, Screen
from fgraph.models.log import Links, Log
from fgraph.models.repeats import MAD_TO_SD, medians, moved_nodes, weighted_means

# Noise never strays this many sds, and an exponential excess not twice as many means.
_STRAY = 7.0
# A change of fewer sds than this, stated or usual, is no sign of motion.
_LEAST_DRIFT = 2.0
# An sd column that has proved wrong makes no link more than this many times surer than the usual.
_MOST_WEIGHT = 10.0


def merged_links(log: Log, kind: Kind, assumptions: Assumptions, trusts_sd: bool = True) -> Links:
    """Unless it `trusts_sd`, an `sd` column only weighs the links, and the noise is not stated."""
    rows = log.rows
    a, b, value = (rows[name].to_numpy() for name in ("a", "b", "value"))
    nlos = rows["nlos"].to_numpy(np.int8) if "nlos" in rows else np.full(len(rows), -1, np.int8)
    sd = rows["sd"].to_numpy() if "sd" in rows else np.full(len(rows), np.nan)
    sd = np.where((sd > 0) & np.isfinite(sd), sd, assumptions.sigma or np.nan)
    ends = (a, b) if assumptions.directed else (np.minimum(a, b), np.maximum(a, b))
    link = pd.factorize(ends[0].astype(np.int64) * (len(log.ids) + 1) + ends[1])[0]

    silent = kind.unanswered(log, assumptions)
    may_state = trusts_sd and assumptions.calibration is None
    is_stated = may_state and bool(np.isfinite(sd[np.isfinite(value) & ~silent]).all())
    offset, scale = _reading(log, kind, assumptions, silent, is_stated)
    corrected = np.where(silent, np.nan, (value - offset) / scale)
    log = replace(log, rows=rows.assign(value=corrected))

    excess = 2 * (assumptions.nlos_mean or 0.0) * (nlos == 1)
    allowance = _STRAY * (np.nan_to_num(sd) * trusts_sd + excess) / scale
    screen = kind.screen(log, allowance)
    faults = faulty_rows(log, screen)
    faults["empty"] &= ~silent
    faults["zero for no reply"] = silent
    usable = ~np.logical_or.reduce(list(faults.values()))
    moved, strays = np.zeros(len(log.ids), bool), np.zeros_like(usable)
    if np.bincount(link, usable).max(initial=0) > 1:
        error = sd / scale if is_stated else np.full(len(sd), screen.usual_error)
        moved = moved_nodes(log, usable, _LEAST_DRIFT * error)
        strays[usable] = _strays(link, corrected, allowance, screen, usable)
    faults["from where a node moved"] = strays & (moved[a] | moved[b])
    faults["impossible"] |= strays & ~faults["from where a node moved"]
    usable &= ~strays
    numbers = rows["row"].to_numpy()
    set_aside = {reason: numbers[found] for reason, found in faults.items() if found.any()}
    if not usable.any():
        counts = ", ".join(f"{len(found):,} {reason}" for reason, found in set_aside.items())
        raise InputError(f"no row of the measurements is usable ({counts or 'there are none'})")

    a, b, value, sd, nlos, link = (each[usable] for each in (a, b, value, sd, nlos, link))
    stated = may_state and bool(np.isfinite(sd).all())
    if stated and assumptions.nlos_mean:  # each such row has an excess of its own
        link = np.where(nlos == 1, -1 - np.arange(len(link)), link)
    link = pd.factorize(link)[0]
    count = np.bincount(link)
    first = np.empty(len(count), dtype=int)
    first[link[::-1]] = np.arange(len(link))[::-1]
    merged, merged_sd = (weighted_means if stated else medians)(link, value, sd)
    label = np.floor(np.bincount(link, nlos) / count + 0.5).astype(np.int8)
    return Links(
        *(a[first], b[first], merged, merged_sd, label, count, stated, set_aside, offset, scale),
        relative_sd=np.ones(len(count)) if trusts_sd else _relative(np.bincount(link, sd) / count),
        scatter=np.bincount(link, ((value - merged[link]) / sd) ** 2 if stated else 0 * value),
        moved=moved,
    )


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


def _reading(
    log: Log, kind: Kind, assumptions: Assumptions, silent: np.ndarray, is_stated: bool
) -> tuple[float, float]:
    """The offset and the scale. A stated noise leaves no room for an offset that is not stated."""
    known, offset, scale = assumptions.calibration, assumptions.offset, assumptions.scale or 1.0
    if assumptions.states_reading and not kind.has_offset:
        raise ModelError(f"offset and scale are for ranges, and this log holds {kind.name}")
    if known and not assumptions.states_reading:
        return known.offset, known.scale
    if offset is None and not (is_stated or known):
        offset = kind.shown_offset(log, assumptions, silent)
    return offset or 0.0, scale


def _relative(sd: np.ndarray) -> np.ndarray:
    return np.clip(sd / np.median(sd), 1 / _MOST_WEIGHT, _MOST_WEIGHT)
