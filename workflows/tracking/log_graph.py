"""A fitted log as one factor graph, on which any backend can check the smoother."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import numpyro.distributions as dist

from fgraph.graph import FactorGraph
from fgraph.measurement import Measurement
from fgraph.models.motion import Motion
from fgraph.numerics.precision import in_float64
from fgraph.variables import VariableArray
from fgraph.workflows.tracking.fitting import Fit
from fgraph.workflows.tracking.history import EXACT_SLACK, Stay, add_motion
from fgraph.workflows.tracking.smoothing import previous

# Every variable needs a prior. Where a chain gives the real one, it is this much wider than that.
_VAGUE = 100.0


@in_float64
def log_graph(fits: Sequence[Fit], ids: list[str]) -> FactorGraph:
    """Every variable has a start, without which `mcmc` cannot undo the stiffness of the chains."""
    graph = FactorGraph()
    for fit in fits:
        _add_group(graph, fit, [ids[node] for node in fit.group.nodes], len(fits) > 1)
    return graph


def _add_group(graph: FactorGraph, fit: Fit, ids: list[str], has_others: bool) -> None:
    group, rows, noise = fit.group, fit.rows, fit.noise
    prefix, ends = f"{ids[0]}.noise" if has_others else "noise", group.ends[rows.link]
    names = np.empty(ends.shape, dtype=object)
    for node, name in enumerate(ids):
        own = np.nonzero(ends == node)
        names[own] = _states(graph, fit, node, name, own[0]) if node < group.movers else name
        if node >= group.movers and name not in graph:
            place = group.scene.positions[node] + group.origin
            if node < group.unknown:
                graph.variable(name, dist.Normal(place, group.spread[node]), start=place)
            else:
                graph.constant(name, place)
    shared = [
        graph.variable(f"{prefix}.{name}", dist.Normal(mean, sd), start=mean)
        if sd
        else graph.constant(f"{prefix}.{name}", mean)
        for name, mean, sd in zip(group.calibration, *noise.calibration, strict=True)
    ]
    errors = [] if group.assumptions.sigma else _link_errors(graph, fit, prefix)

    residual, links = getattr(group.model.function, "residual", None), group.site.links
    reads = partial(_reads, group.model.function, group.dim, len(shared), len(errors))
    is_sound = (fit.path.inlier > 0.5) & ~np.isnan(rows.value)
    for is_pair in (False, True):  # an anchor's variable is a position, and a mover's a state
        if len(
            at := np.flatnonzero(
                is_sound & ((ends[:, 1] < group.movers) == is_pair) & (ends[:, 0] < group.movers)
            )
        ):
            graph.observe(
                Measurement(reads, residual=residual),
                *(graph[end.tolist()] for end in names[at].T),
                *shared,
                *(each[at] for each in errors),
                value=(rows.value - noise.excess[rows.nlos])[at],
                noise=dist.Normal(0.0, np.sqrt(noise.variance(rows.link, rows.sd, rows.nlos)[at])),
                data=[each[rows.link[at]] for each in links.data],
                name=group.kind.name,
            )


def _states(graph: FactorGraph, fit: Fit, node: int, name: str, rows: np.ndarray) -> np.ndarray:
    """Declare a mover's state at each of its times. Returns the state's name for each row."""
    group, motion = fit.group, fit.group.motion
    times, first, of_row = np.unique(fit.rows.time[rows], return_index=True, return_inverse=True)
    block = (group.site.links.node[fit.rows.link[rows[first]]] == node).argmax(axis=1)
    shift = np.pad(group.origin, (0, motion.size - group.dim))
    means = group.model.states(fit.smoothed.local)[rows[first], block] + shift
    start, names = group.start(node, fit.noise), [f"{name}[{k}]" for k in range(len(times))]
    prior = dist.Normal(start.mean + shift, np.sqrt(start.cov))
    graph.variable(names[0], prior, start=means[0])
    if len(times) > 1:
        wide = _VAGUE * np.sqrt(group.start(node, fit.noise, is_lost=True).cov)
        graph.variables(names[1:], dist.Normal(means[1:], wide), start=means[1:])
        sd = np.asarray(fit.noise.process_sd(motion, node))
        covariance = partial(_scaled, motion.covariance, np.outer(sd, sd))
        own = Motion(motion.function, covariance, size=motion.size, dim=motion.dim)
        sds = np.sqrt(np.abs(group.model.states(fit.smoothed.variances)[rows[first], block]))
        add_motion(
            graph, Stay(name, own, prior, names, list(times), list(means), list(sds)), EXACT_SLACK
        )
    return np.array(names, dtype=object)[of_row]


def _link_errors(graph: FactorGraph, fit: Fit, prefix: str) -> list[VariableArray]:
    """Each row's bias and slow error. The second is a Gauss-Markov chain along its link."""
    group, rows, noise = fit.group, fit.rows, fit.noise
    none = np.zeros(len(group.links))
    biases = graph.variables(f"{prefix}.bias", dist.Normal(none, noise.bias), start=none)
    last, sd = previous(rows.link), noise.slow * noise.roughness[rows.link]
    later = np.flatnonzero(last < np.arange(len(last)))
    wide = np.where(last < np.arange(len(last)), _VAGUE, 1.0)
    slow = graph.variables(f"{prefix}.slow", dist.Normal(0 * sd, wide * sd), start=0 * sd)
    places = group.model.states(fit.smoothed.local)[..., : group.dim]
    moves = group.site.moves[group.site.links.node[rows.link]]
    way = (np.linalg.norm(places - places[last], axis=2) * moves).sum(axis=1)
    kept = np.exp(-(rows.time - rows.time[last]) / noise.memory - way / noise.reach)[later]
    if len(later):
        renewal = dist.Normal(0.0, sd[later] * np.sqrt(np.maximum(1 - kept**2, EXACT_SLACK**2)))
        ends = slow[later], slow[last[later]]
        graph.observe(
            _renewal, *ends, value=0 * kept, noise=renewal, data=[kept], name="slow error"
        )
    return [biases[np.asarray(rows.link)], slow]


def _renewal(now: Any, before: Any, kept: Any) -> Any:
    return now - kept * before


def _scaled(covariance: Callable[[float], Any], factors: np.ndarray, dt: float) -> Any:
    return factors * covariance(dt)


def _reads(
    function: Callable[..., Any], dim: int, shared: int, errors: int, a: Any, b: Any, *rest: Any
) -> Any:
    own, data = rest[shared : shared + errors], rest[shared + errors :]
    return function(a[:dim], b[:dim], *rest[:shared], *data) + sum(own)
