"""Simulated logs for `track`. No path follows the motion model that `track` assumes."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import interpolate, signal

SQUARE = ((0, 0), (1, 0), (1, 1), (0, 1))
HALL = ((0, 0, 0.03), (1, 0, 0.2), (1, 1, 0.03), (0, 1, 0.2), (0.5, 0, 0.1), (0.5, 1, 0.25))
CEILING = tuple((x, y, 0.15) for x, y, _ in HALL)


class Log(NamedTuple):
    ranges: pd.DataFrame
    anchors: pd.DataFrame
    truth: pd.DataFrame


def simulated_log(
    seed: int = 0,
    *,
    layout: Sequence[Sequence[float]] = SQUARE,
    side: float = 20.0,
    movers: int = 1,
    speed: float = 1.2,
    pauses: float = 0.0,
    seconds: float = 200.0,
    rate: float = 10.0,
    together: bool = False,
    reach: float = np.inf,
    gaps: Sequence[tuple[float, float]] = (),
    sigma: float = 0.1,
    memory: float = 0.0,
    scale: float = 1.0,
    bias: float = 0.0,
    outliers: float = 0.0,
    excess: float = 5.0,
    anchor_sd: float = 0.0,
) -> Log:
    """Nodes that go from one random waypoint to the next, and range to anchors and each other.

    Args:
        layout: the anchors, in units of `side`.
        pauses: the share of waypoints at which a node stops for a while.
        rate: ranges a second, one link after another; with `together`, rounds of all links.
        reach: how far an anchor is heard.
        gaps: spans of time without rows.
        memory: the noise's correlation from one row of a link to its next.
        bias: the sd of each link's constant error.
        outliers, excess: the share of ranges that are too long, and by how much on average.
    """
    rng, anchors = np.random.default_rng(seed), side * np.array(layout, dtype=float)
    names = np.array([f"T{k}" for k in range(movers)] + [f"A{k}" for k in range(len(anchors))])
    links = np.array([x for x in itertools.combinations(range(len(names)), 2) if x[0] < movers])
    ticks = np.cumsum(rng.uniform(0.7, 1.3, int(seconds * rate))) / rate
    time = np.repeat(ticks, len(links)) if together else ticks
    link, axes = np.arange(len(time)) % len(links), list("xyz"[: anchors.shape[1]])
    paths = [_path(rng, time, side, speed, pauses, len(axes)) for _ in range(movers)]
    places = np.stack([*paths, *np.broadcast_to(anchors[:, None], (len(anchors), *paths[0].shape))])
    (a, b), rows = links[link].T, np.arange(len(time))
    distance = np.linalg.norm(places[a, rows] - places[b, rows], axis=1)

    fresh = rng.normal(0, sigma, (len(time) // len(links) + 1, len(links)))
    noise = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], fresh, axis=0).ravel()[rows]
    noise += rng.normal(0, bias, len(links))[link]
    noise += (rng.random(len(time)) < outliers) * rng.exponential(excess, len(time))
    heard = (distance < reach) | (b < movers)
    for start, stop in gaps:
        heard &= (time < start) | (time > stop)
    columns = {"time": time, "a": names[a], "b": names[b], "range": scale * distance + noise}
    given = pd.DataFrame(rng.normal(anchors, anchor_sd), columns=axes)
    truths: list[Any] = [
        pd.DataFrame(path, columns=axes).assign(id=name, time=time).drop_duplicates("time")
        for name, path in zip(names, paths, strict=False)
    ]
    known = given.assign(id=names[movers:], sd=anchor_sd)
    return Log(pd.DataFrame(columns)[heard], known, pd.concat(truths, ignore_index=True))


def _path(
    rng: np.random.Generator, time: np.ndarray, side: float, speed: float, pauses: float, dim: int
) -> np.ndarray:
    low, high = side * np.array([[0.05, 0.05, 0.04], [0.95, 0.95, 0.07]])[:, :dim]
    times, points = [0.0], [rng.uniform(low, high)]
    while times[-1] <= time[-1]:
        stays = rng.random() < pauses
        points.append(points[-1] if stays else rng.uniform(low, high))
        way = side if stays else max(np.linalg.norm(points[-1] - points[-2]), 0.2 * side)
        times.append(times[-1] + way / speed)
    return interpolate.PchipInterpolator(times, points)(time)
