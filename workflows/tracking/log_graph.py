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
from fgraph.workflows.tracking.joint import Reader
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
    shared = np.array([f"{prefix}.{name}" for name in group.calibration], dtype=object)
    for name, mean, sd in zip(shared, *noise.calibration, strict=True):
        if sd:
            graph.variable(name, dist.Normal(mean, sd), start=mean)
        else:
            graph.constant(name, mean)
    links, errors = group.site.link(rows.link), _path_errors(graph, fit, prefix)
    slots = links.columns[:, group.model.shared] - group.shared.start
    sd = links.unit * np.sqrt(noise.variance(rows.link, rows.sd, rows.nlos))
    value = links.unit * (rows.value - noise.excess[rows.nlos])
    moves = (ends >= 0) & (ends < group.movers)
    is_sound = (fit.path.inlier > 0.5) & ~np.isnan(rows.value) & moves.any(axis=1)
    # An anchor's variable is a position, and a mover's a state.
    forms = links.kind * 8 + moves @ 2 ** np.arange(ends.shape[1])
    for form in np.unique(forms[is_sound]):
        at, kind = np.flatnonzero(is_sound & (forms == form)), form // 8
        reader, data = group.model.readers[kind], links.data[kind]
        added = [graph[x[at, path].tolist()] for x in errors for path in range(reader.ends - 1)]
        reads = partial(_reads, reader, group.dim, len(added), group.units[kind])
        graph.observe(
            Measurement(reads, residual=getattr(reader.function, "residual", None)),
            *(graph[end.tolist()] for end in names[at, : reader.ends].T),
            *(graph[each.tolist()] for each in shared[slots[at, : reader.shared]].T),
            *added,
            value=value[at],
            noise=dist.Normal(0.0, sd[at]),
            data=[each[at] for each in data],
            name=group.kinds[kind].name,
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


def _path_errors(graph: FactorGraph, fit: Fit, prefix: str) -> list[np.ndarray]:
    """For each layer of errors, the names (rows, paths) of their variables."""
    group, rows, noise = fit.group, fit.rows, fit.noise
    links = group.site.link(rows.link)
    row, slot = np.nonzero(links.sign)
    path, layers = links.path[row, slot], []

    def declare(name: str, sd: np.ndarray, of_use: np.ndarray) -> VariableArray:
        variables = graph.variables(f"{prefix}.{name}", dist.Normal(0 * sd, sd), start=0 * sd)
        layers.append(np.empty(links.path.shape, dtype=object))
        layers[-1][row, slot] = np.array(variables.names, dtype=object)[of_use]
        return variables

    if not group.assumptions.sigma:
        declare("bias", np.full(len(group.paths.ends), noise.bias), path)
        last, uses = previous(path), np.arange(len(path))
        sd = noise.slow * noise.swing[path]
        slow = declare("slow", np.where(last < uses, _VAGUE, 1.0) * sd, uses)
        if len(later := np.flatnonzero(last < uses)):
            kept = _kept(fit, row[later], row[last[later]])
            renewal = dist.Normal(0.0, sd[later] * np.sqrt(np.maximum(1 - kept**2, EXACT_SLACK**2)))
            ends = slow[later], slow[last[later]]
            graph.observe(
                _renewal, *ends, value=0 * kept, noise=renewal, data=[kept], name="slow error"
            )
    if group.has_instants:
        moments = np.column_stack([rows.time[row], path])
        _, first, moment = np.unique(moments, axis=0, return_index=True, return_inverse=True)
        variance = np.maximum(links.instant, 1e-6) * noise.variance(rows.link, rows.sd, 0)
        declare("instant", np.sqrt(variance[row[first]]), moment.ravel())
    return layers


def _kept(fit: Fit, now: np.ndarray, before: np.ndarray) -> np.ndarray:
    """How much of a slow error is left from one row to another: it is a Gauss-Markov chain."""
    group, rows, noise = fit.group, fit.rows, fit.noise
    places = group.model.states(fit.smoothed.local)[..., : group.dim]
    moves = group.site.moves[group.site.links.node[rows.link[now]]]
    way = (np.linalg.norm(places[now] - places[before], axis=2) * moves).sum(axis=1)
    return np.exp(-(rows.time[now] - rows.time[before]) / noise.memory - way / noise.reach)


def _renewal(now: Any, before: Any, kept: Any) -> Any:
    return now - kept * before


def _scaled(covariance: Callable[[float], Any], factors: np.ndarray, dt: float) -> Any:
    return factors * covariance(dt)


def _reads(reader: Reader, dim: int, errors: int, unit: float, *arguments: Any) -> Any:
    positions, rest = [end[:dim] for end in arguments[: reader.ends]], arguments[reader.ends :]
    shared, rest = rest[: reader.shared], rest[reader.shared :]
    signed = (-x if place % (reader.ends - 1) else x for place, x in enumerate(rest[:errors]))
    return reader.function(*positions, *shared, *rest[errors:]) + unit * sum(signed)
