"""Gaussian belief propagation on relinearized factors: the engine of `gbp` and `plbp`."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fgraph._moments import Moments
from fgraph.factors import Factors, GraphArrays
from fgraph.flat import FlatGraph
from fgraph.inference import _small
from fgraph.inference.backend import Backend, Beliefs, learned_noise_refusal
from fgraph.inference.gaussian.approximations import matched_factors, matched_priors
from fgraph.inference.gaussian.linearization import Around, linearized
from fgraph.inference.gaussian.rules import RuleName
from fgraph.inference.geometry.flags import flagged
from fgraph.inference.geometry.layout import starting_beliefs
from fgraph.inference.traffic import Traffic, gaussian_scalars

# Taking a message out of a belief leaves rounding error of about this share of the belief.
_ROUNDING = 1e-15


class Problem(NamedTuple):
    """A graph as the Gaussian backends take it. `prior` is information about `x - origin`."""

    arrays: GraphArrays
    noises: list[Moments | None]
    origin: jax.Array
    prior: jax.Array


class State(NamedTuple):
    """Each variable's belief, as information and as moments, and each slot's last message."""

    belief: jax.Array
    offsets: jax.Array
    covs: jax.Array
    messages: Any
    sweeps: jax.Array


@dataclass(frozen=True, kw_only=True)
class GaussianBackend(Backend):
    """What the Gaussian backends share.

    Attributes:
        iterations: by default `usual_iterations`, and as many as it takes on a linear graph.
        widen: let the covariance of a flagged point span the places that its links allow.
    """

    iterations: int | None = None  # type: ignore[assignment]
    widen: bool = True

    usual_iterations = 50

    def iteration_limit(self, graph: FlatGraph) -> int:
        return self.iterations or (10_000 if graph.is_linear else self.usual_iterations)

    def default_tolerance(self, graph: FlatGraph) -> float:
        return 1e-11 if graph.is_linear else 0.02

    def refusal(self, graph: FlatGraph) -> str | None:
        return learned_noise_refusal(graph)

    def moments(self, graph: FlatGraph, state: Any) -> tuple[np.ndarray, np.ndarray]:
        origin = graph.derived(starting_beliefs)[0]
        return origin + np.asarray(state.offsets), np.asarray(state.covs)

    def concluded(self, graph: FlatGraph, state: Any, **fields: Any) -> Beliefs:
        """The state's moments, flagged, with `fields` of `Beliefs`."""
        means, covs = self.moments(graph, state)
        if np.isfinite(means).all():
            graph.require_numbers(means)
        fields.setdefault("approximations", [*matched_priors(graph), *matched_factors(graph)])
        return flagged(graph, Beliefs(means, solid(covs), **fields), widen=self.widen)


@dataclass(frozen=True, kw_only=True)
class RelinearizedBP(GaussianBackend):
    """An iteration linearizes every factor about the beliefs, then sweeps all messages.

    Attributes:
        sweeps: for each linearization.
        damping: the share of its old value that a message keeps.
        huber: down-weight a measurement whose residual exceeds this many sds.
    """

    sweeps: int = 3
    damping: float = 0.0
    huber: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_count("sweeps")
        self.require("damping", 0 <= self.damping < 1, "from 0 to below 1")
        self.require("huber", self.huber is None or self.huber > 0, "above 0")

    @property
    def linearization(self) -> RuleName:
        return "taylor"

    def init(self, graph: FlatGraph, key: jax.Array) -> State:
        return graph.derived(first_state)

    def step(self, graph: FlatGraph, state: State) -> tuple[State, jax.Array]:
        options = self.sweeps, float(self.damping), self.linearization, self.huber
        return _iterate(graph.derived(problem), state, *options)

    def finish(self, graph: FlatGraph, state: State) -> Beliefs:
        return self.concluded(graph, state, traffic=unicast_traffic(graph, int(state.sweeps)))


def problem(graph: FlatGraph) -> Problem:
    """Use `graph.derived(problem)`."""
    origin = graph.derived(starting_beliefs)[0]
    prior = information_of(graph.prior_mean - origin, graph.prior_cov)
    return jax.device_put(Problem(graph.arrays, graph.noise_moments, origin, prior))


def first_state(graph: FlatGraph) -> State:
    """With no messages yet, the first cavities are the starting beliefs: as a rule, the priors."""
    origin, covs = graph.derived(starting_beliefs)
    offsets, shape = np.zeros_like(origin), (graph.width, graph.width + 1)
    messages = [
        [np.zeros((len(end), *shape)) for end in group.ends] for group in graph.arrays.factors
    ]
    return jax.device_put(
        State(information_of(offsets, covs), offsets, covs, messages, np.int32(0))
    )


@jax.jit
@jax.vmap
def information_of(offset: jax.Array, cov: jax.Array) -> jax.Array:
    return _small.solve(cov, jnp.column_stack([jnp.eye(len(cov)), offset]))


@jax.vmap
def moments_of(information: jax.Array) -> tuple[jax.Array, jax.Array]:
    wanted = jnp.column_stack([jnp.eye(len(information)), information[:, -1]])
    solved = _small.solve(information[:, :-1], wanted)
    return solved[:, -1], solved[:, :-1]


def change_between(old: Any, new: Any) -> jax.Array:
    """The largest change of each variable's mean or sd, in sds, beyond what rounding explains."""
    before, after = (jnp.sqrt(jax.vmap(_small.diagonal)(each.covs)) for each in (old, new))
    moved = jnp.abs(new.offsets - old.offsets) - 1e-13 * jnp.abs(new.offsets)
    return (jnp.maximum(moved, jnp.abs(after - before)) / jnp.maximum(after, 1e-300)).max(axis=1)


def solid(covs: np.ndarray) -> np.ndarray:
    """Symmetric, and positive definite in spite of rounding."""
    return (covs + covs.mT) / 2 * (1 + 1e-14 * np.eye(covs.shape[1]))


def without(belief: jax.Array, message: jax.Array) -> jax.Array:
    """A cavity (equation 9): the prior times every message but this one."""
    return belief * (1 + _ROUNDING * np.eye(*belief.shape[-2:])) - message


def unicast_traffic(graph: FlatGraph, sweeps: int) -> Traffic:
    """In each sweep, a variable sends a Gaussian to each other variable of each of its factors."""
    return Traffic.of(
        sweeps * graph.derived(_partners), gaussian_scalars(graph.unknown.sum(axis=1))
    )


def _partners(graph: FlatGraph) -> np.ndarray:
    counts = np.zeros(len(graph.free))
    for ends in map(graph.ends, range(len(graph.arrays.factors))):
        others = sum(graph.free[end].astype(int) for end in ends) - 1
        counts += sum(np.bincount(end, others, len(counts)) for end in ends)
    return counts * graph.free


def stand_ins(problem: Problem, state: Any, rule: RuleName, huber: float | None) -> list[Any]:
    """For each group, its factors linearized about the state's beliefs."""

    def of_group(group: Factors, noise: Moments | None) -> Any:
        tables = problem.origin, state.offsets, state.covs
        slots = [Around(*each) for each in zip(*map(group.gather, tables), strict=True)]
        return jax.vmap(partial(linearized, rule=rule, huber=huber))(group, noise, slots)

    return list(map(of_group, problem.arrays.factors, problem.noises))


@partial(jax.jit, static_argnames=("rule", "huber"))
def _iterate(
    problem: Problem, state: State, sweeps: int, damping: float, rule: RuleName, huber: float | None
) -> tuple[State, jax.Array]:
    groups, free = problem.arrays.factors, problem.arrays.free
    factors = stand_ins(problem, state, rule, huber)
    receives = [[each[:, None, None] for each in group.gather(free)] for group in groups]

    def sweep(number: jax.Array, carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        belief, messages = carry
        kept = jnp.where(state.sweeps + number > 0, damping, 0.0)
        product, sent = problem.prior, []
        for group, factor, olds, wanted in zip(groups, factors, messages, receives, strict=True):
            cavities = list(map(without, group.gather(belief), olds))
            news = jax.vmap(type(factor).messages)(factor, cavities)
            news = [
                jnp.where(is_free, kept * old + (1 - kept) * new, 0.0)
                for is_free, old, new in zip(wanted, olds, news, strict=True)
            ]
            for end, new in zip(group.ends, news, strict=True):
                product = product.at[end].add(new, mode="promise_in_bounds")
            sent.append(news)
        return product, sent

    belief, messages = jax.lax.fori_loop(0, sweeps, sweep, (state.belief, state.messages))
    new = State(belief, *moments_of(belief), messages, state.sweeps + jnp.int32(sweeps))
    return new, change_between(state, new)
