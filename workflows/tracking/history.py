"""A tracker's log, and the one factor graph that smooths it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from fgraph.errors import ModelError
from fgraph.graph import FactorGraph
from fgraph.inference.filtering.kalman import Gaussian
from fgraph.models.motion import Motion, noise_covariance
from fgraph.numerics.gaussians import square_root
from fgraph.numerics.precision import in_float64
from fgraph.workflows.tracking.observations import Observation

EXACT_SLACK = 1e-3
# Every variable needs a prior. A later state's is the filter's belief, widened by this / slack.
_VAGUE = 30.0


@dataclass
class Stay:
    """A node from its `add` to its `remove`: the names of its states, and their filtered values."""

    node: str
    motion: Motion
    prior: dist.Distribution
    names: list[str] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    means: list[np.ndarray] = field(default_factory=list)
    sds: list[np.ndarray] = field(default_factory=list)

    def noises(self) -> np.ndarray:
        """(steps, size, size), the process covariance of each step."""
        steps, places = np.unique(np.diff(self.times), return_inverse=True)
        covs = np.array([noise_covariance(self.motion, dt) for dt in steps.tolist()])
        return covs.reshape(-1, self.motion.size, self.motion.size)[places]


class History:
    def __init__(self) -> None:
        self._stays: list[Stay] = []
        self._current: dict[str, Stay] = {}
        self._counts: dict[str, int] = {}
        self._constants: dict[str, np.ndarray] = {}
        self._latest: dict[str, str] = {}
        self._observations: list[tuple[Observation, dict[str, str]]] = []

    @property
    def stays(self) -> list[Stay]:
        if not (stays := [stay for stay in self._stays if stay.names]):
            raise ModelError("the log is empty: take a step first")
        return stays

    def begin(self, name: str, motion: Motion, prior: dist.Distribution) -> None:
        self._current[name] = Stay(name, motion, prior)
        self._stays.append(self._current[name])

    def record(
        self,
        time: float,
        filtered: Mapping[str, Gaussian],
        constants: Mapping[str, np.ndarray],
        observations: Sequence[Observation],
    ) -> None:
        for node, (mean, cov) in filtered.items():
            stay = self._current[node]
            if stay.times[-1:] != [time]:  # steps at one time share a state
                stay.names.append(self._renamed(node))
                stay.times.append(time)
            stay.means[len(stay.times) - 1 :] = [np.asarray(mean)]
            stay.sds[len(stay.times) - 1 :] = [np.sqrt(np.abs(np.diag(cov)))]
        for name, value in constants.items():
            if self._constants.get(self._latest.get(name, "")) is not value:
                self._constants[self._renamed(name)] = value
        for each in observations:
            self._observations.append((each, {name: self._latest[name] for name in each.names}))

    def times(self, name: str) -> np.ndarray:
        if name not in self._current:
            raise ModelError(f"{name!r} has never been tracked")
        return np.concatenate([stay.times for stay in self._stays if stay.node == name])

    @in_float64
    def graph(self, slack: float | None) -> FactorGraph:
        """Without a `slack`, it has the measurements but not the motions."""
        if slack is not None and not (isinstance(slack, Real) and 0 < slack <= 1):
            raise ModelError(f"slack must be above 0 and at most 1, not {slack!r}")
        graph = FactorGraph()
        dims: dict[str, int] = {}
        for stay in self.stays:
            dims |= dict.fromkeys(stay.names, stay.motion.dim)
            graph.variable(stay.names[0], stay.prior, start=stay.means[0])
            if len(stay.names) > 1:
                means = np.array(stay.means[1:])
                width = _VAGUE / (slack or EXACT_SLACK) * np.array(stay.sds[1:])
                graph.variables(stay.names[1:], dist.Normal(means, width), start=means)
                if slack is not None:
                    add_motion(graph, stay, slack)
        for name, value in self._constants.items():
            graph.constant(name, value)
        for observation, names in self._observations:
            dim_of = {node: dims.get(name) for node, name in names.items()}
            observation.declare(graph, names.__getitem__, dim_of.__getitem__)
        return graph

    def _renamed(self, name: str) -> str:
        self._counts[name] = self._counts.get(name, -1) + 1
        self._latest[name] = f"{name}[{self._counts[name]}]"
        return self._latest[name]


def add_motion(graph: FactorGraph, stay: Stay, slack: float) -> None:
    covs, size = stay.noises(), stay.motion.size
    sd = np.sqrt(np.einsum("nii->ni", covs))
    # An entry with no noise at all takes its slack from what is known of it, spread over the log.
    unit = np.where(sd > 0, sd, np.min(stay.sds, axis=0) / np.sqrt(len(covs)))
    singular = ~np.any(square_root(covs)[:, :, 0], axis=1, keepdims=True)
    covs = covs + (slack * unit * singular)[:, None] ** 2 * np.eye(size)
    graph.observe(
        partial(_surprise, stay.motion.function),
        graph[stay.names[1:]],
        graph[stay.names[:-1]],
        value=np.zeros((len(covs), size)),
        noise=dist.Normal(0.0, 1.0),
        data=[np.diff(stay.times), np.linalg.inv(np.linalg.cholesky(covs))],
        name="motion",
    )


def _surprise(
    function: Callable[..., Any], later: jax.Array, earlier: jax.Array, dt: Any, whitening: Any
) -> jax.Array:
    return (whitening * (later - function(earlier, dt))).sum(axis=1)
