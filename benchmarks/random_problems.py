"""Seeded small problems: a kind of geometry or of function, crossed with a fault in the data.

The truth is drawn from the prior, so a problem without a fault is well specified.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from fgraph import FactorGraph, Measurement

AGENTS, SIDE = 3, 20.0


def _length(a: Any, b: Any, xp: Any = jnp) -> Any:
    return xp.sqrt(((a - b) ** 2).sum(-1) + 1e-12)


def _difference_of_lengths(a: Any, b: Any, xp: Any = jnp) -> Any:
    """Against a reference receiver in the middle of the site."""
    return _length(a, b, xp) - _length(a, SIDE / 2, xp)


def _direction(a: Any, b: Any, xp: Any = jnp) -> Any:
    return xp.arctan2((a - b)[..., 1], (a - b)[..., 0])


def _power(a: Any, b: Any, xp: Any = jnp) -> Any:
    return -40 - 10 * xp.log10(_length(a, b, xp) ** 2 + 1)


def _turn(value: Any, predicted: Any) -> Any:
    return (value - predicted + np.pi) % (2 * np.pi) - np.pi


class Kind(NamedTuple):
    """`anchors` places 8 at random; an agent hears some, between the two numbers in `heard`."""

    anchors: Callable[[np.random.Generator], np.ndarray]
    heard: tuple[int, int] = (5, 8)
    room: tuple[float, ...] | None = None
    function: Callable[..., Any] = _length
    sd: float = 0.1


def _scattered(low: Any, high: Any) -> Callable[[np.random.Generator], np.ndarray]:
    return lambda rng: rng.uniform(low, high, (8, len(low)))


_ANYWHERE = _scattered((0, 0), (SIDE, SIDE))
KINDS = {
    "spread": Kind(_ANYWHERE, room=(SIDE, SIDE)),
    "flat": Kind(_scattered((0, 0, 2.4), (SIDE, SIDE, 2.9)), room=(SIDE, SIDE, 5.0), sd=0.04),
    "collinear": Kind(_scattered((0, 9.7), (SIDE, 10.3))),
    "outside the hull": Kind(_scattered((8, 8), (12, 12))),
    "few links": Kind(_ANYWHERE, heard=(1, 4), room=(SIDE, SIDE)),
    "own time differences": Kind(_ANYWHERE, function=_difference_of_lengths),
    "own angles": Kind(_ANYWHERE, function=_direction, sd=0.02),
    "own signal strengths": Kind(_ANYWHERE, function=_power, sd=0.5),
}
_WRAPPED = {_direction: Measurement(_direction, residual=_turn)}


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _outlier(rng: np.random.Generator, count: int) -> np.ndarray:
    return np.eye(count)[rng.integers(count)] * _between(rng, 5, 100)


# Each gives the errors of so many measurements, in units of the stated sd.
FAULTS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "none": lambda rng, n: rng.normal(size=n),
    "noise stated too large": lambda rng, n: rng.normal(size=n) / _between(rng, 2, 10),
    "noise stated too small": lambda rng, n: rng.normal(size=n) * _between(rng, 2, 10),
    "an outlier": lambda rng, n: rng.normal(size=n) + _outlier(rng, n),
    "an offset": lambda rng, n: rng.normal(size=n) + rng.choice([-1, 1]) * _between(rng, 2, 30),
}


class Problem(NamedTuple):
    graph: FactorGraph
    truth: dict[str, np.ndarray]
    kind: str
    fault: str


def random_problem(seed: int) -> Problem:
    """Any 40 seeds in a row hold each pair of a kind and a fault once."""
    name, fault = list(KINDS)[seed % len(KINDS)], list(FAULTS)[seed % len(FAULTS)]
    kind, rng = KINDS[name], np.random.default_rng(seed)
    if kind.room:
        size = np.tile(kind.room, (AGENTS, 1))
        prior, truth = dist.Uniform(0 * size, size), rng.uniform(0, size)
    else:
        middle = np.full((AGENTS, 2), SIDE / 2)
        prior, truth = dist.Normal(middle, SIDE / 4), rng.normal(middle, SIDE / 4)
    anchors, graph = kind.anchors(rng), FactorGraph()
    names = [f"x{k}" for k in range(AGENTS)] + [f"a{k}" for k in range(len(anchors))]
    graph.variables(names[:AGENTS], prior)
    graph.constants(names[AGENTS:], anchors)

    pairs = [(agent, other) for agent in range(AGENTS) for other in range(agent)]
    for agent in range(AGENTS):
        heard = rng.permutation(len(anchors))[: rng.integers(*kind.heard, endpoint=True)]
        pairs += [(agent, AGENTS + anchor) for anchor in heard]
    (first, second), points = np.transpose(pairs), np.vstack([truth, anchors])
    values = kind.function(points[first], points[second], np)
    graph.observe(
        _WRAPPED.get(kind.function, kind.function),
        [names[row] for row in first],
        [names[row] for row in second],
        value=values + kind.sd * FAULTS[fault](rng, len(pairs)),
        noise=dist.Normal(0.0, kind.sd),
    )
    return Problem(graph, dict(zip(names, truth, strict=False)), name, fault)
