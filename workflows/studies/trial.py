"""One run: simulate, infer and score. It gives JSON values, and works alike on any worker."""

import threading
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from fgraph.errors import FGraphWarning, InferenceError, ModelError
from fgraph.graph import FactorGraph
from fgraph.inference.backend import Backend
from fgraph.inference.comparison.compare import failure_reason
from fgraph.inference.comparison.scores import rmse, scores
from fgraph.inference.comparison.truth import true_values
from fgraph.inference.driver import infer
from fgraph.models.files import json_values
from fgraph.models.papers.meyer import MovingScenario
from fgraph.models.scenarios import Scenario
from fgraph.posterior import Posterior
from fgraph.workflows.locating.fitting import graph_for
from fgraph.workflows.studies.fingerprints import data_digest
from fgraph.workflows.studies.moving import tracked
from fgraph.workflows.studies.plan import Case

Record = dict[str, Any]

# Warnings and JAX's events belong to the process, and runs that share one spoil each other's times.
_ONE_AT_A_TIME = threading.RLock()


def trial(
    case: Case, backend: Backend, seed: int, assumptions: Mapping[str, Any], history: bool
) -> Record:
    """A run that fails, in whatever way, is a record with its `reason`."""
    record: Record = {}
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FGraphWarning)
        try:
            simulated = case.simulate(seed)
            record["data"] = digest_of(simulated)
            record |= _solved(simulated, backend, seed, assumptions, history)
        except Exception as error:
            record["reason"] = failure_reason(error) or type(error).__name__
    notes = [str(each.message) for each in caught if issubclass(each.category, FGraphWarning)]
    record["warnings"] = list(dict.fromkeys([*notes, *record.get("warnings", ())]))
    return json_values(record)


def digest_of(simulated: Any) -> str:
    """Tells whether two runs saw the same draws."""
    if isinstance(simulated, Scenario):
        tables = simulated.ranges, simulated.anchors, simulated.truth
        return data_digest([*tables, simulated.assumptions])
    if isinstance(simulated, MovingScenario):
        priors = simulated.prior_mean, simulated.prior_sd
        return data_digest([simulated.ranges, simulated.states, *priors, simulated.sigma])
    is_pair = isinstance(simulated, tuple | list) and len(simulated) == 2
    if not (is_pair and isinstance(simulated[0], FactorGraph)):
        raise ModelError(
            "a scenario must return a Scenario, or a graph and its true values, "
            f"not a {type(simulated).__name__}"
        )
    graph, truth = simulated
    values = truth.values() if isinstance(truth, Mapping) else [truth]
    return data_digest([*jax.tree.leaves(graph.flatten().arrays), *values])


def _solved(
    simulated: Any, backend: Backend, seed: int, assumptions: Mapping[str, Any], history: bool
) -> Record:
    if isinstance(simulated, Scenario):
        graph = graph_for(simulated.network, backend, **{**simulated.assumptions, **assumptions})
        truth = simulated.truth
    elif assumptions:
        raise ModelError("assumptions apply only to a scenario that returns a Scenario")
    elif isinstance(simulated, MovingScenario):
        return _followed(simulated, backend, seed, history)
    else:
        graph, truth = simulated
    with _timed() as times:
        posterior = infer(graph, backend, seed=seed, history=history)
    known = true_values(truth, posterior.names, posterior.shapes)
    record = times | _verdict([posterior]) | {"variables": _columns(_scored(posterior, known))}
    return record | {"history": _rmse_by_iteration(posterior, known)}


def _followed(scenario: MovingScenario, backend: Backend, seed: int, history: bool) -> Record:
    """Each position at each time is a variable, and the history is by time."""
    with _timed() as times:
        steps = tracked(scenario, backend, seed)
    rows, by_time = [], []
    for time_step, posterior in enumerate(steps, 1):
        positions = scenario.states[time_step, :, : scenario.motion.dim]
        known = dict(zip(scenario.movers, positions, strict=True))
        rows += (now := _scored(posterior, known, f"[{time_step}]"))
        by_time.append(rmse([row["error"] for row in now]))
    return times | _verdict(steps) | {"variables": _columns(rows), "history": by_time * history}


def _verdict(posteriors: list[Posterior]) -> Record:
    """The diagnostics of a run's steps, added up."""
    diagnostics, traffic = [each.diagnostics for each in posteriors], Counter[str]()
    for posterior, each in zip(posteriors, diagnostics, strict=True):
        if len(each.details.get("failed", ())) > len(posterior.names) / 2:
            raise InferenceError(f"{each.method} {each.warnings[0]}")
        traffic.update(each.details.get("traffic", {}))
    return {
        "converged": all(each.converged for each in diagnostics),
        "iterations": sum(each.iterations for each in diagnostics),
        "warnings": next((each.warnings for each in diagnostics if each.warnings), ()),
        "traffic": traffic,
    }


def _scored(
    posterior: Posterior, truth: Mapping[str, np.ndarray], suffix: str = ""
) -> list[Record]:
    return [
        {"variable": name + suffix, "status": posterior.status(name).value}
        | scores(posterior, name, value)
        for name, value in truth.items()
    ]


def _columns(rows: list[Record]) -> dict[str, list[Any]]:
    return {column: [row[column] for row in rows] for column in rows[0]}


def _rmse_by_iteration(posterior: Posterior, truth: Mapping[str, np.ndarray]) -> list[float]:
    if posterior.history is None:
        return []
    squares = [
        np.square(posterior.history.means[:, row, : truth[name].size] - truth[name]).sum(axis=1)
        for row, name in enumerate(posterior.names)
        if name in truth
    ]
    return np.sqrt(np.mean(squares, axis=0)).tolist()


@contextmanager
def _timed() -> Iterator[dict[str, float]]:
    """Wall time, split into compiling and the rest, so that a process's first run is no slower."""
    spans: list[tuple[float, float]] = []

    def note(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    times: dict[str, float] = {}
    jax.monitoring.register_event_time_span_listener(note)
    began = time.perf_counter()
    try:
        yield times
    finally:
        jax.monitoring.unregister_event_time_span_listener(note)
    whole, compiling, reached = time.perf_counter() - began, 0.0, 0.0
    for start, end in sorted(spans):  # they nest
        compiling += max(end - max(start, reached), 0.0)
        reached = max(reached, end)
    times |= {"seconds": max(whole - compiling, 0.0), "compile_seconds": compiling}
