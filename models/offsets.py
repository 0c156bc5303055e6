"""Finding an offset that all ranges share, such as an antenna delay, from geometry alone.

Nodes that hear enough anchors are trilaterated under each of many offsets. The data show an offset
if the fits, averaged over it and over the size of the noise, are much likelier than with none.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from fgraph.models.log import Log
from fgraph.models.scene import places_of, span_of

_LEAST_BAYES_FACTOR = 5.0
_MOST_NODES, _MOST_ANCHORS = 24, 10
_FIRST_TRIES, _ZOOMS, _TRIES_A_ZOOM, _STEPS = 25, 3, 8, 12
# As shares of the anchors' span: a position that is as good as known; an offset that is no news
# to the learned noise; the residual from which a fit gives way; and the sizes that noise may have.
_KNOWN, _SMALL, _ROBUST = 0.02, 0.03, 0.03
_INSIDE = 0.5  # spans: the usual link of a node among the anchors
_NOISES = np.geomspace(3e-4, 0.3, 16)
_OUTLIER_SHARE = 0.03
_UNITS = np.array([0.001, 0.01, 0.3048])


class Fans(NamedTuple):
    """Nodes with their links to known positions, in spans of the anchors and about their centre.

    Attributes:
        moves: false for a node whose own position is known: it is at the origin.
    """

    anchors: Float[np.ndarray, "nodes links dim"]
    rise: Float[np.ndarray, "nodes links"]
    value: Float[np.ndarray, "nodes links"]
    sd: Float[np.ndarray, "nodes links"]
    used: Bool[np.ndarray, "nodes links"]
    moves: Bool[np.ndarray, " nodes"]

    @property
    def unknowns(self) -> int:
        return int(self.moves.sum()) * self.anchors.shape[2]


def shown_offset(log: Log, links: pd.DataFrame, height: float | None) -> float:
    """What `links` (a, b, value, sd) read too long, or 0 unless they show a large offset."""
    span = span_of(log.positions)
    fans = _fans(log, links, height, span) if span > 0 else None
    if fans is None or fans.used.sum() < fans.unknowns + 2:
        return 0.0
    # With the right offset, the median link is no longer than twice the span.
    offsets = np.median(fans.value[fans.used]) - np.linspace(2, 0, _FIRST_TRIES)
    evidence = _log_evidence(fans, np.append(offsets, 0.0))
    evidence, of_none, step = evidence[:-1], evidence[-1], offsets[1] - offsets[0]
    for _ in range(_ZOOMS):
        more = offsets[evidence.argmax()] + step * np.linspace(-1, 1, _TRIES_A_ZOOM + 2)[1:-1]
        offsets, evidence = np.append(offsets, more), np.append(evidence, _log_evidence(fans, more))
        step = more[1] - more[0]
    order, best = np.argsort(offsets), offsets[evidence.argmax()]
    widths = np.gradient(offsets[order]) / np.ptp(offsets)
    of_some = special.logsumexp(evidence[order], b=widths)
    is_shown = of_some - of_none > np.log(_LEAST_BAYES_FACTOR) and abs(best) > _SMALL
    return float(best * span) if is_shown else 0.0


def fits_another_unit(log: Log, links: pd.DataFrame, height: float | None, offset: float) -> bool:
    """Whether ranges or anchors in millimetres, centimetres or feet fit better than this offset."""
    span = span_of(log.positions)
    if (fans := _fans(log, links, height, span)) is None:
        return False
    readings = [fans.value - offset / span, *(fans.value * x for x in (*_UNITS, *1 / _UNITS))]
    return bool(np.argmax([_log_evidence(fans._replace(value=x), np.zeros(1)) for x in readings]))


def _fans(log: Log, links: pd.DataFrame, height: float | None, span: float) -> Fans | None:
    positions, heights = places_of(log, height)
    known, dim = log.sd <= _KNOWN * span, positions.shape[1]
    a, b = links["a"].to_numpy(), links["b"].to_numpy()
    links = links.assign(a=np.where(known[b], a, b), b=np.where(known[b], b, a))
    links = links[known[links["b"]]].drop_duplicates(["a", "b"])
    heard = links["a"].value_counts()
    heard = heard[(heard > dim) | known[heard.index]].head(_MOST_NODES)
    if heard.empty:
        return None
    links = links[links["a"].isin(heard.index)].groupby("a").head(_MOST_ANCHORS)
    nodes, slots = heard.index.get_indexer(links["a"]), links.groupby("a").cumcount().to_numpy()
    chosen = np.full((len(heard), slots.max() + 1), -1)
    chosen[nodes, slots] = np.arange(len(links))
    b, value, sd = (links[name].to_numpy()[chosen] for name in ("b", "value", "sd"))
    a, used = heard.index.to_numpy()[:, None], chosen >= 0
    centres = positions[b].mean(axis=1, keepdims=True, where=used[..., None])
    anchors = positions[b] - np.where(known[a, None], positions[a], centres)
    rise = np.zeros(b.shape) if heights is None else heights[a] - heights[b]
    return Fans(anchors / span, rise / span, value / span, sd / span, used, ~known[a[:, 0]])


def _log_evidence(fans: Fans, offsets: np.ndarray) -> Float[np.ndarray, " offsets"]:
    """By Laplace's method over the positions, and a sum over the noise's size."""
    residuals = _residuals(fans, fans.value - offsets[:, None, None])[:, None, fans.used]
    sd = np.hypot(_NOISES[:, None], fans.sd[fans.used])
    clear = np.exp(-((residuals / sd) ** 2) / 2) / (np.sqrt(2 * np.pi) * sd)
    wild = _OUTLIER_SHARE / (np.pi * (1 + residuals**2))
    volume = fans.unknowns * np.log(sd).mean(axis=1)
    # Far from the anchors almost any ranges fit, so an offset pays for pushing the nodes out.
    usual = np.median(fans.value[fans.used])
    push = np.maximum((usual - offsets) / max(usual, _INSIDE), 1.0)
    fits = special.logsumexp(np.log(clear + wild).sum(axis=2) + volume, axis=1)
    # An offset of many spans is rarer than a node that far away.
    return fits - fans.unknowns * np.log(push) - np.log1p(np.abs(offsets))


def _residuals(
    fans: Fans, lengths: Float[np.ndarray, "offsets nodes links"]
) -> Float[np.ndarray, "offsets nodes links"]:
    """Of the better of two Cauchy fits: from the linear solution, and from the anchors' centre."""
    anchors, used, moves = fans.anchors, fans.used, fans.moves[:, None]
    squares = (anchors**2).sum(axis=2) + fans.rise**2 - lengths**2
    squares -= squares.mean(axis=2, keepdims=True, where=used)
    linear = (np.linalg.pinv(2 * anchors * used[..., None], 0.05) @ squares[..., None])[..., 0]
    # In the anchors' own line or plane, no slope would lead out of it.
    thinnest = np.linalg.eigh((anchors * used[..., None]).swapaxes(1, 2) @ anchors)[1][..., 0]
    places = (np.stack([linear, np.zeros_like(linear)]) + 0.1 * thinnest) * moves
    for step in range(_STEPS + 1):
        gaps = places[..., None, :] - anchors
        distances = np.sqrt(np.einsum("...i,...i", gaps, gaps) + fans.rise**2 + 1e-18)
        residuals = (lengths - distances) * used
        jacobian = gaps / distances[..., None]
        weights = used / (1 + (residuals / max(_ROBUST, 0.5**step)) ** 2)
        weights /= weights.max(axis=-1, keepdims=True)
        weighted = (jacobian * weights[..., None]).swapaxes(-1, -2)
        damped = weighted @ jacobian + 1e-4 * np.eye(anchors.shape[2])
        change = np.linalg.solve(damped, weighted @ residuals[..., None])[..., 0]
        places += moves * change / np.maximum(1, 2 * np.linalg.norm(change, axis=-1, keepdims=True))
    costs = np.log1p((residuals / _ROBUST) ** 2).sum(axis=-1, keepdims=True)
    return np.where(costs[0] <= costs[1], residuals[0], residuals[1])
