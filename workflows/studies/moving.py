"""A scenario whose nodes move: running a method on it, and its files."""

import dataclasses

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from fgraph.inference.backend import Backend
from fgraph.models.measurements import distance
from fgraph.models.papers.meyer import MovingScenario
from fgraph.models.scenarios import Scenario, position_table
from fgraph.posterior import Posterior
from fgraph.workflows.tracking.tracker import Tracker


def tracked(scenario: MovingScenario, backend: Backend, seed: int) -> list[Posterior]:
    """The filter's beliefs about the positions, at each time from 1 on."""
    tracker = Tracker(scenario.motion, "auto" if backend.name == "auto" else backend, seed=seed)
    for name, mean in zip(scenario.movers, scenario.prior_mean, strict=True):
        tracker.add(name, dist.Normal(mean, scenario.prior_sd))
    for name, *position in scenario.anchors.itertuples(index=False):
        tracker.constant(name, np.array(position))
    tracker.step(0.0)
    noise, steps = dist.Normal(0.0, scenario.sigma), []
    shapes: list[tuple[int, ...]] = [(scenario.motion.dim,)] * len(scenario.movers)
    for time, rows in scenario.ranges.groupby("time"):
        ends = rows["a"].tolist(), rows["b"].tolist()
        tracker.observe(distance, *ends, value=rows["range"].to_numpy(), noise=noise)
        steps.append(dataclasses.replace(tracker.step(time), shapes=shapes))
    return steps


def as_tables(scenario: MovingScenario) -> Scenario:
    """For `track`. The movers are among the anchors, with their priors at the first ranges."""
    dim, prior_sd = scenario.motion.dim, scenario.prior_sd
    means = scenario.prior_mean[:, :dim] + scenario.prior_mean[:, dim:]
    starts = position_table(scenario.movers, means).assign(sd=np.hypot(prior_sd[0], prior_sd[dim]))
    anchors = pd.concat([scenario.anchors.assign(sd=0.0), starts], ignore_index=True)
    truth = [
        position_table(scenario.movers, states[:, :dim]).assign(time=float(time))
        for time, states in enumerate(scenario.states[1:], 1)
    ]
    acceleration = float(np.sqrt(scenario.motion.covariance(1.0)[dim, dim]))
    told = {"sigma": scenario.sigma, "acceleration": acceleration, "moving": scenario.movers}
    return Scenario(scenario.ranges, anchors, pd.concat(truth, ignore_index=True), told)
