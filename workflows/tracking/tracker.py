"""The online tracker: one small factor graph for each time step, on any backend."""

import copy
import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from fgraph.diagnostics import FLAGS, Diagnostics, Status
from fgraph.errors import ModelError, name_some
from fgraph.graph import FactorGraph
from fgraph.inference.backend import Backend
from fgraph.inference.driver import infer
from fgraph.inference.filtering.mixtures import Mixture
from fgraph.inference.registry import resolve
from fgraph.marginals import Draws
from fgraph.measurement import LearnedNoise
from fgraph.models.motion import Motion
from fgraph.numerics.precision import finite_array, in_float64
from fgraph.posterior import Posterior
from fgraph.workflows.tracking import beliefs
from fgraph.workflows.tracking.history import EXACT_SLACK, History
from fgraph.workflows.tracking.observations import Observation

_DRAWS = 1200


@dataclass(frozen=True)
class _Node:
    """`is_new` until its first step, which is the time that its prior is about."""

    motion: Motion
    belief: Mixture
    status: Status = Status.OK
    is_new: bool = True


class Tracker:
    """Beliefs about moving nodes. Declare a time's measurements with `observe`, then `step`.

    Each node's belief is predicted by its motion and becomes its prior in that time's graph.
    Nodes' beliefs are kept apart from one step to the next, as in a distributed network.

    Args:
        motion: of every node that is not given its own.
        method: a backend or its name. "auto" takes `plbp`, and `nbp` while a node is in doubt.
        keep_log: remember every step, for `graph` and `smooth`. Memory then grows with time.
    """

    def __init__(
        self,
        motion: Motion,
        method: str | Backend = "auto",
        *,
        keep_log: bool = False,
        seed: int = 0,
    ) -> None:
        if not isinstance(seed, int | np.integer):
            raise ModelError(f"the seed must be a whole number, not {seed!r}")
        self._motion: Motion = _checked(motion)
        self._backend: Backend | None = None if method == "auto" else resolve(method)
        self._rng: np.random.Generator = np.random.default_rng(int(seed) % 2**64)
        self._history: History | None = History() if keep_log else None
        self._nodes: dict[str, _Node] = {}
        self._constants: dict[str, np.ndarray] = {}
        self._pending: list[Observation] = []
        self._time: float = -math.inf

    @in_float64
    def add(self, name: str, prior: Distribution, motion: Motion | None = None) -> None:
        """Start to track a node. `prior` is about its whole state at the next step's time."""
        if name in self._nodes or name in self._constants:
            raise ModelError(f"{name!r} is there already")
        motion, alone = _checked(motion or self._motion), FactorGraph()
        if (shape := alone.variable(name, prior).shape) != (motion.size,):
            raise ModelError(
                f"the motion of {name!r} has a state of {motion.size} entries, so its prior needs "
                f"shape ({motion.size},), not {shape}"
            )
        flat = alone.flatten()
        self._nodes[name] = _Node(motion, beliefs.single(flat.prior_mean[0], flat.prior_cov[0]))
        if self._history:
            self._history.begin(name, motion, prior)

    def constant(self, name: str, value: Any) -> None:
        """Declare what is known exactly, such as an anchor's position. Call again if it moves."""
        if name in self._nodes:
            raise ModelError(f"{name!r} is tracked; remove it before making it a constant")
        self._constants[name] = finite_array(value, f"the value of constant {name!r}")

    def remove(self, name: str) -> None:
        """Forget a node or a constant."""
        self._require([name])
        if any(name in each.names for each in self._pending):
            raise ModelError(f"{name!r} has measurements that wait; step before removing it")
        self._nodes.pop(name, None)
        self._constants.pop(name, None)

    def observe(
        self,
        function: Callable[..., Any],
        *names: str | Sequence[str],
        value: Any,
        noise: Distribution,
        data: Sequence[Any] = (),
        state: bool = False,
    ) -> None:
        """Declare a measurement for the next step, as in `FactorGraph.observe`.

        `function` gets each node's position or, with `state`, its whole state.
        """
        if isinstance(noise, LearnedNoise):
            raise ModelError("a Tracker needs a known noise; `track` learns it from a log")
        if not all(np.iterable(each) and len(each) for each in names):
            raise ModelError("a measurement's nodes are names, or lists of names")
        ends = tuple(each if isinstance(each, str) else list(each) for each in names)
        # Copies, since a caller may fill the same array again.
        options = {"value": copy.deepcopy(value), "noise": noise, "data": copy.deepcopy(data)}
        observation = Observation(function, ends, state, options)
        self._require(observation.names)
        self._pending.append(observation)

    @in_float64
    def step(self, time: float) -> Posterior:
        """Advance to `time` and use the measurements. Returns every node's whole state.

        If this fails, the step's measurements are dropped and the beliefs stay as they were.
        """
        pending, self._pending = self._pending, []
        if not (isinstance(time, Real) and math.isfinite(time) and time >= self._time):
            raise ModelError(f"time must be a number that never falls: {time!r} after {self._time}")
        if not self._nodes:
            raise ModelError("there is nothing to track: add a node first")
        nodes, verdict = self._predicted(float(time) - self._time), Diagnostics("prediction", True)
        if sizes := self._measured_sizes(pending):
            posterior = self._inferred(self._graph(nodes, sizes, pending), nodes)
            nodes |= {name: self._updated(nodes[name], name, posterior) for name in sizes}
            verdict = posterior.diagnostics
        self._nodes, self._time = nodes, float(time)
        result = self._posterior(verdict)
        if self._history:
            self._history.record(self._time, result, self._constants, pending)
        return result

    def graph(self, *, slack: float = EXACT_SLACK) -> FactorGraph:
        """The whole log as one graph. The state of "a" at `times("a")[k]` is the variable "a[k]".

        A singular process noise is given `slack` times its sd in the directions that it lacks.
        More slack also narrows the states' stand-in priors, and both help a sampler.
        """
        return self._log().graph(slack)

    def times(self, name: str) -> np.ndarray:
        """The times of a node's states in `graph` and `smooth`."""
        return self._log().times(name)

    def smooth(self, method: str | Backend = "laplace", *, seed: int = 0) -> Posterior:
        """Every state given the whole log; `mean("a")` has a row for each of `times("a")`.

        "mcmc" samples the driving noise, which is exact for a singular process noise too.
        """
        from fgraph.inference.sampling.mcmc import MCMC
        from fgraph.workflows.tracking.driven import sampled_states

        if isinstance(backend := resolve(method), MCMC):
            return sampled_states(self._log(), backend, seed)
        return infer(self.graph(), backend, seed=seed)

    def _log(self) -> History:
        if self._history is None:
            raise ModelError("this tracker has kept no log; make it with keep_log=True")
        return self._history

    def _require(self, names: Sequence[str]) -> None:
        if unknown := [x for x in names if x not in self._nodes and x not in self._constants]:
            raise ModelError(f"unknown node {name_some(unknown)}; use add or constant first")

    def _predicted(self, dt: float) -> dict[str, _Node]:
        nodes, alike = dict(self._nodes), defaultdict(list)
        for name, node in self._nodes.items():
            if node.is_new:
                nodes[name] = dataclasses.replace(node, is_new=False)
            elif dt > 0:
                alike[id(node.motion)].append(name)
        for names in alike.values():
            motion = nodes[names[0]].motion
            moved = beliefs.predicted([nodes[name].belief for name in names], motion, dt)
            for name, belief in zip(names, moved, strict=True):
                nodes[name] = _Node(motion, belief, nodes[name].status, is_new=False)
        return nodes

    def _measured_sizes(self, pending: list[Observation]) -> dict[str, int]:
        """How much of each measured node's state is in the graph: as a rule only its position."""
        sizes: dict[str, int] = {}
        for observation in sorted(pending, key=lambda each: each.state):
            for name in filter(self._nodes.__contains__, observation.names):
                motion = self._nodes[name].motion
                sizes[name] = motion.size if observation.state else motion.dim
        return sizes

    def _graph(
        self, nodes: dict[str, _Node], sizes: dict[str, int], pending: list[Observation]
    ) -> FactorGraph:
        graph, alike = FactorGraph(), defaultdict(list)
        for name, size in sizes.items():
            if beliefs.is_mixed(nodes[name].belief):
                graph.variable(name, beliefs.distribution(nodes[name].belief.head(size)))
            else:
                alike[size].append(name)
        for size, names in alike.items():
            means = np.array([nodes[name].belief.mean[0, :size] for name in names])
            covs = np.array([nodes[name].belief.cov[0, :size, :size] for name in names])
            graph.variables(names, beliefs.normals(means, covs))
        for name in dict.fromkeys(name for each in pending for name in each.names):
            if name not in nodes:
                graph.constant(name, self._constants[name])
        for each in pending:
            each.declare(graph, str, lambda name: nodes[name].motion.dim if name in nodes else None)
        return graph

    def _inferred(self, graph: FactorGraph, nodes: dict[str, _Node]) -> Posterior:
        seed, flat = int(self._rng.integers(2**62)), graph.flatten()
        if self._backend is not None:
            return infer(graph, self._backend, seed=seed)
        if flat.is_linear or resolve("nbp").refusal(flat):
            return infer(graph, "plbp", seed=seed)
        if not any(beliefs.is_mixed(nodes[name].belief) for name in flat.names_of(flat.free)):
            posterior = infer(graph, "plbp", seed=seed)
            if not (posterior.diagnostics.ambiguous or posterior.diagnostics.unconstrained):
                return posterior
        return infer(graph, "nbp", seed=seed)

    def _updated(self, node: _Node, name: str, posterior: Posterior) -> _Node:
        status = posterior.status(name)
        if posterior.draws is not None and (status != Status.OK or beliefs.is_mixed(node.belief)):
            draws = posterior.sample(name, _DRAWS)
            status = beliefs.status_of(draws)
            belief = beliefs.given_draws(
                node.belief, draws, None if status == Status.OK else self._rng
            )
        else:
            belief = beliefs.given_moments(node.belief, posterior.mean(name), posterior.cov(name))
        return _Node(node.motion, belief, status, is_new=False)

    def _posterior(self, verdict: Diagnostics) -> Posterior:
        names, nodes = list(self._nodes), list(self._nodes.values())
        sizes = [node.motion.size for node in nodes]
        mixed = [row for row, node in enumerate(nodes) if beliefs.is_mixed(node.belief)]
        means, covs = np.zeros((len(nodes), max(sizes))), np.zeros((len(nodes), *[max(sizes)] * 2))
        values = np.zeros((1, _DRAWS, len(mixed), max(sizes)))
        for row, (node, size) in enumerate(zip(nodes, sizes, strict=True)):
            means[row, :size], covs[row, :size, :size] = beliefs.moments(node.belief)
        for column, row in enumerate(mixed):
            values[0, :, column, : sizes[row]] = beliefs.sample(
                nodes[row].belief, self._rng, _DRAWS
            )
        flagged: dict[str, Any] = {
            status.value: tuple(name for name in names if self._nodes[name].status == status)
            for status in FLAGS
        }
        draws = Draws(values, np.array(mixed), joint=False) if mixed else None
        verdict = dataclasses.replace(verdict, **flagged)
        return Posterior(names, [(size,) for size in sizes], means, covs, verdict, draws)


def _checked(motion: Any) -> Motion:
    if not isinstance(motion, Motion):
        raise ModelError(f"a motion is a Motion, such as constant_velocity(1.0), not {motion!r}")
    return motion
