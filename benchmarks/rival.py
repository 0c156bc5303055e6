"""GTSAM as an expert would use it on a network: the yardstick for accuracy and speed."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import gtsam
import numpy as np
import pandas as pd
from scipy import linalg, sparse, stats
from scipy.sparse import csgraph

from fgraph.models import Network
from fgraph.models.assumptions import Assumptions
from fgraph.models.scene import Scene
from fgraph.models.survey import Survey
from fgraph.workflows.locating.calibrating import calibrated

HUBER = 1.345
# An exact anchor gets a prior this narrow, as a share of the best link's sd.
_EXACT = 1e-3


@dataclass(frozen=True)
class Solution:
    """Means (agents, dim) and covariances of `Network.agents`, and the seconds of each part.

    `covs` is None without marginals, and NaN where GTSAM finds the system indeterminate.
    """

    ids: list[str]
    means: np.ndarray
    covs: np.ndarray | None
    iterations: int
    building_seconds: float
    solve_seconds: float
    marginals_seconds: float

    def scores(self, truth: pd.DataFrame) -> pd.DataFrame:
        """The table of `benchmarks.common.scores`: each agent's `error` and `covering`."""
        known, dim = truth[truth["id"].isin(self.ids)], self.means.shape[1]
        rows = pd.Index(self.ids).get_indexer(known["id"])
        gaps = self.means[rows] - known[["x", "y", "z"][:dim]].to_numpy()
        table = pd.DataFrame({"error": np.linalg.norm(gaps, axis=1)}, index=known["id"].tolist())
        if self.covs is None:
            return table
        squared = np.einsum("ni,nij,nj->n", gaps, np.linalg.inv(self.covs[rows]), gaps)
        return table.assign(covering=squared <= stats.chi2.ppf(0.95, dim))


class _Ranges(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    length: np.ndarray
    sd: np.ndarray
    scene: Scene


def solve(
    network: Network,
    start: np.ndarray,
    *,
    marginals: bool = True,
    robust: bool = False,
    **assumptions: Any,
) -> Solution:
    """Levenberg-Marquardt from `start` (nodes, dim), which has a row for each of `network.ids`.

    Nodes that their own position places start there. `assumptions` are those of `Network.graph`;
    a noise or a channel that they leave open is calibrated first, outside the times.
    """
    ranges = _ranges(network, assumptions)
    scene, agents = ranges.scene, np.flatnonzero(network.sd > 0).tolist()
    start = np.where(network.sd[:, None] == 0, scene.positions, start[:, : scene.dim])
    began = time.perf_counter()
    graph, values = _factors(network, ranges, robust), gtsam.Values()
    for node, position in enumerate(start):
        values.insert(node, position)
    built = time.perf_counter()
    optimizer = gtsam.LevenbergMarquardtOptimizer(graph, values)
    fitted = optimizer.optimize()
    solved = time.perf_counter()
    covs = _covariances(graph, fitted, agents, scene.dim) if marginals else None
    times = built - began, solved - built, time.perf_counter() - solved
    means = np.array(list(map(fitted.atPoint2 if scene.dim == 2 else fitted.atPoint3, agents)))
    return Solution(network.agents, means, covs, optimizer.iterations(), *times)


def mds_start(network: Network, **assumptions: Any) -> np.ndarray:
    """Classical scaling of all shortest paths, turned, scaled and moved onto the known positions.

    It gives (nodes, dim), and takes memory quadratic in the nodes.
    """
    a, b, length, _, scene = _ranges(network, assumptions)
    count = len(network.ids)
    shortest = np.full((count, count), np.inf)
    np.minimum.at(shortest, (a, b), np.maximum(length, 1e-6 * scene.length))
    anchors = np.flatnonzero(network.sd <= 0.1 * scene.length)
    known = scene.positions[anchors]
    shortest[np.ix_(anchors, anchors)] = np.linalg.norm(known[:, None] - known, axis=2)
    links = sparse.csr_array(np.where(np.isfinite(shortest), shortest, 0.0))
    paths = csgraph.dijkstra(links, directed=False)
    squares = np.minimum(paths, paths[np.isfinite(paths)].max()) ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    values, vectors = linalg.eigh(-centred / 2, subset_by_index=[count - scene.dim, count - 1])
    shape = vectors * np.sqrt(np.maximum(values, 0.0))

    placed = anchors if len(anchors) > scene.dim else np.flatnonzero(np.isfinite(network.sd))
    centre, shape = scene.positions[placed].mean(axis=0), shape - shape[placed].mean(axis=0)
    turn, size = linalg.orthogonal_procrustes(shape[placed], scene.positions[placed] - centre)
    scale = size / np.square(shape[placed]).sum() if len(placed) > 1 else 1.0
    return scale * shape @ turn + centre


def _ranges(network: Network, assumptions: dict[str, Any]) -> _Ranges:
    """Each link as an unbiased range with a Gaussian error."""
    survey = calibrated(Survey.of(network, Assumptions(**assumptions)))
    stated, links, scene = survey.assumptions, survey.links, survey.scene
    length, sd, excess = links.value, links.sd, stated.nlos_mean
    if known := stated.calibration:
        length = (length - known.offset) / known.scale
        sd, excess = np.hypot(sd, known.sigma) / known.scale, known.nlos_mean
    if stated.channel:
        power, exponent = stated.channel
        length = 10 ** ((power - length) / (10 * exponent))
        sd = length * sd * np.log(10) / (10 * exponent)
    elif excess:  # an exponential excess has its mean for an sd
        blocked = links.nlos == 1
        length, sd = length - excess * blocked, np.hypot(sd, excess * blocked)
    if scene.heights is not None:
        length = np.sqrt(np.maximum(length**2 - scene.rise(links.a, links.b) ** 2, 0.0))
    return _Ranges(links.a, links.b, length, sd, scene)


def _factors(network: Network, ranges: _Ranges, robust: bool) -> Any:
    scene, graph, noise_of = ranges.scene, gtsam.NonlinearFactorGraph(), gtsam.noiseModel
    prior = gtsam.PriorFactorPoint2 if scene.dim == 2 else gtsam.PriorFactorPoint3
    link = gtsam.RangeFactor2 if scene.dim == 2 else gtsam.RangeFactor3
    unknown = np.isinf(network.sd)
    means = np.where(unknown[:, None], scene.centre, scene.positions)
    sds = np.where(unknown, 3 * scene.radius, np.maximum(network.sd, _EXACT * ranges.sd.min()))
    for node, (mean, sd) in enumerate(zip(means, sds.tolist(), strict=True)):
        graph.add(prior(node, mean, noise_of.Isotropic.Sigma(scene.dim, sd)))
    huber = noise_of.mEstimator.Huber.Create(HUBER)
    for a, b, length, sd in zip(*(each.tolist() for each in ranges[:4]), strict=True):
        noise = noise_of.Isotropic.Sigma(1, sd)
        graph.add(link(a, b, length, noise_of.Robust.Create(huber, noise) if robust else noise))
    return graph


def _covariances(graph: Any, values: Any, agents: list[int], dim: int) -> np.ndarray:
    try:
        marginals = gtsam.Marginals(graph, values)
        return np.array([marginals.marginalCovariance(node) for node in agents])
    except RuntimeError:  # an indeterminate system
        return np.full((len(agents), dim, dim), np.nan)
