"""A scenario and backends whose results are known, and which compile next to nothing."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import numpyro.distributions as dist

from fgraph import FactorGraph
from fgraph.inference import Backend, Beliefs, Traffic


def guesses(seed, sd=1.0, count=8):
    """Points that are drawn from their priors and never measured: the prior is exact."""
    graph = FactorGraph()
    points = graph.variables("p", dist.Normal(np.zeros((count, 2)), sd))
    return graph, {points: np.random.default_rng(seed).normal(0, sd, (count, 2))}


@dataclass(frozen=True, kw_only=True)
class Prior(Backend):
    """Answers with the prior, its sd times `spread`. Each run adds its process's id to `log`."""

    name = "prior"

    spread: float = 1.0
    log: str | None = None
    pause: float = 0.0

    def init(self, graph, key):
        if self.log:
            with Path(self.log).open("a") as file:
                print(os.getpid(), file=file)
        time.sleep(self.pause)

    def step(self, graph, state):
        return state, np.zeros(len(graph.free))

    def finish(self, graph, state):
        traffic = Traffic.of(np.full(len(graph.free), 3), 5)
        return Beliefs(graph.prior_mean, graph.prior_cov * self.spread**2, traffic=traffic)


def untimed(table):
    return table.drop(columns=table.filter(like="seconds").columns)
