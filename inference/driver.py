"""The one loop that runs every backend."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fgraph.diagnostics import Diagnostics
from fgraph.errors import InferenceError, ModelError, UnsupportedError, name_some
from fgraph.flat import FlatGraph
from fgraph.graph import FactorGraph
from fgraph.inference.backend import Backend, Beliefs
from fgraph.inference.checks.verdict import checked
from fgraph.inference.discrete import enumerated, with_discrete
from fgraph.inference.geometry.joint_fit import started
from fgraph.inference.joining import joined
from fgraph.inference.registry import methods, resolve
from fgraph.inference.unbounded import Unbounded
from fgraph.marginals import History
from fgraph.numerics.precision import in_float64
from fgraph.posterior import Posterior

_UNCHECKED = "the answer was not checked against the graph, and its modes were not checked"


@in_float64
def infer(
    graph: FactorGraph,
    method: str | Backend = "auto",
    *,
    seed: int = 0,
    history: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Posterior:
    """Run a backend on a graph.

    Args:
        method: a name from `methods()`, or a backend object such as `PLBP(iterations=20)`.
        seed: the same seed gives the same result.
        history: keep the means and covariances of every iteration in `Posterior.history`.
        progress: called after each iteration with the number done and the most that may run.
    """
    began = time.perf_counter()
    backend, key = resolve(method), _key(seed)
    flat, rng = _flattened(graph, backend), np.random.default_rng(int(seed) % 2**64)
    beliefs, changes, kept = _run(flat, backend, key, rng, history, progress)
    if not backend.check:
        beliefs = beliefs.replacing(approximations=[*beliefs.approximations, _UNCHECKED])
    elif flat.free.any():
        flat, failed = flat.reprobed(beliefs.means, beliefs.covs)
        if failed:
            _require_able(flat, backend)
            beliefs, changes, kept = _run(flat, backend, key, rng, history, progress)
            beliefs = _with_lost_abilities(flat, beliefs, failed)
        beliefs = checked(flat, backend, beliefs, rng)
    diagnostics = _diagnostics(beliefs, flat, backend, changes, time.perf_counter() - began)
    return with_discrete(_posterior(beliefs, flat, diagnostics, kept), beliefs, rng, backend.check)


def _run(
    original: FlatGraph,
    backend: Backend,
    key: jax.Array,
    rng: np.random.Generator,
    history: bool,
    progress: Callable[[int, int], None] | None,
) -> tuple[Beliefs, list[float], History | None]:
    """The backend's beliefs, each iteration's largest change, and the history if it is wanted."""
    if not original.free.any():
        return enumerated(original), [], None
    original = original.derived(started) or original
    mapped = Unbounded(original) if backend.needs_unbounded(original) else None
    flat = original if mapped is None else mapped.graph
    nodes = flat.derived(joined) if backend.joins_nodes else None
    flat = nodes or flat

    def restored(beliefs: Beliefs) -> Beliefs:
        beliefs = beliefs.replacing(means=np.asarray(beliefs.means), covs=np.asarray(beliefs.covs))
        if nodes is not None:
            beliefs = nodes.restored(beliefs, widen=getattr(backend, "widen", True))
        return beliefs if mapped is None else mapped.restored(beliefs, rng)

    limit = backend.iteration_limit(flat)
    tolerance = backend.default_tolerance(flat) if backend.tolerance is None else backend.tolerance
    state = backend.init(flat, key)
    changes: list[float] = []
    snapshots, spare = [], backend.stragglers(flat)
    while len(changes) < limit:
        most = 1 if history or progress else limit - len(changes)
        state, largest, change = backend.steps(flat, state, most, tolerance)
        changes += largest
        if history:
            now = restored(Beliefs(*backend.moments(flat, state)))
            snapshots.append([now.means[original.free], now.covs[original.free]])
        if progress:
            progress(len(changes), limit)
        if np.count_nonzero(change >= tolerance) <= spare or np.isnan(changes[-1]):
            break
    beliefs = backend.finish(flat, state)
    if beliefs.converged is None:
        # A tolerance of 0 asks for every iteration, and does not call the last one a failure.
        enough = tolerance or backend.default_tolerance(flat)
        beliefs = _judged(beliefs, flat, change, enough, spare)
    beliefs = restored(beliefs)
    _require_finite(beliefs, original, backend)
    kept = None
    if history:
        kept = History(np.array(changes), *map(np.array, zip(*snapshots, strict=True)))
    return beliefs, changes, kept


def _with_lost_abilities(flat: FlatGraph, beliefs: Beliefs, groups: list[int]) -> Beliefs:
    """Draws are as sound as ever. A Gaussian now spans a bend or a wall."""
    notes = [
        f"{flat.describe_some(index, range(len(flat.factor_numbers(index))))} is not as simple "
        "where the posterior lies as it seemed over the priors, so the run was made again"
        for index in groups
    ]
    if beliefs.draws is not None:
        return beliefs.replacing(details=beliefs.details | {"lost_abilities": notes})
    doubts = [f"{note}. A Gaussian may not suit it; try auto or mcmc" for note in notes]
    return beliefs.replacing(warnings=[*beliefs.warnings, *doubts])


def _key(seed: Any) -> jax.Array:
    if not isinstance(seed, int | np.integer) or not -(2**63) <= seed < 2**63:
        raise ModelError(f"the seed must be a whole number of 64 bits at most, not {seed!r}")
    return _key_of(int(seed), jax.config.values["jax_default_prng_impl"])


@functools.lru_cache(maxsize=64)
def _key_of(seed: int, generator: str) -> jax.Array:
    """Making a key takes as long as two iterations on a small graph."""
    return jax.random.key(seed, impl=generator)


def _flattened(graph: FactorGraph, backend: Backend) -> FlatGraph:
    if not isinstance(graph, FactorGraph):
        hint = "; call its graph() method first" if hasattr(graph, "graph") else ""
        raise ModelError(f"infer needs a FactorGraph, not a {type(graph).__name__}{hint}")
    flat = graph.flatten()
    if not flat.whole.free.any():
        raise ModelError("the graph has no variables, so there is nothing to infer")
    if flat.free.any():
        _require_able(flat, backend)
    return flat


def _require_able(flat: FlatGraph, backend: Backend) -> None:
    if reason := backend.refusal(flat):
        able = [name for name in methods() if resolve(name).refusal(flat) is None]
        raise UnsupportedError(
            f"{backend.name} cannot treat {reason}. These can: {', '.join(able) or 'none'}"
        )


def _judged(
    beliefs: Beliefs, flat: FlatGraph, change: np.ndarray, tolerance: float, spare: int
) -> Beliefs:
    moving = ~(change < tolerance)
    if beliefs.unconstrained is not None:  # free to drift, and flagged already
        moving &= ~beliefs.unconstrained
    if not (names := flat.names_of(moving)):
        return dataclasses.replace(beliefs, converged=True)
    converged = len(names) <= spare
    verdict = f"converged but for {len(names):,} variables" if converged else "did not converge"
    advice = (
        "Set a tolerance to wait for all" if converged else "Allow more iterations or add damping"
    )
    warning = (
        f"{verdict}: {name_some(names)} still changed by up to {change[moving].max():.2g} "
        f"in the last iteration (tolerance {tolerance:g}). {advice}"
    )
    details, warnings = beliefs.details | {"unsettled": names}, [*beliefs.warnings, warning]
    return dataclasses.replace(beliefs, converged=converged, warnings=warnings, details=details)


def _require_finite(beliefs: Beliefs, flat: FlatGraph, backend: Backend) -> None:
    finite = np.isfinite(beliefs.means).all(axis=1) & np.isfinite(beliefs.covs).all(axis=(1, 2))
    if broken := flat.names_of(~finite):
        flat.require_numbers(np.where(finite[:, None], beliefs.means, flat.prior_mean))
        raise InferenceError(
            f"{backend.name} broke down at {name_some(broken)}: their beliefs are not finite. "
            "Check that the factors there are defined wherever the priors allow, or try mcmc"
        )


def _diagnostics(
    beliefs: Beliefs, flat: FlatGraph, backend: Backend, changes: list[float], seconds: float
) -> Diagnostics:
    details = dict(beliefs.details)
    if np.isfinite(changes).all():
        details.setdefault("change", changes)
    if beliefs.traffic is not None:
        details["traffic"] = beliefs.traffic.per_node(flat.free)
    return Diagnostics(
        method=backend.name,
        converged=bool(beliefs.converged),
        iterations=len(changes),
        seconds=seconds,
        warnings=tuple(beliefs.warnings),
        approximations=tuple(beliefs.approximations),
        details=details,
        **beliefs.flagged_names(flat),
    )


def _posterior(
    beliefs: Beliefs, flat: FlatGraph, diagnostics: Diagnostics, history: History | None
) -> Posterior:
    rows, draws = np.flatnonzero(flat.free), beliefs.draws
    if draws is not None:
        draws = dataclasses.replace(draws, rows=np.searchsorted(rows, draws.rows))
    return Posterior(
        names=flat.names_of(flat.free),
        shapes=[flat.shapes[row] for row in rows.tolist()],
        means=beliefs.means[rows],
        covs=beliefs.covs[rows],
        diagnostics=diagnostics,
        draws=draws,
        history=history,
        graph=flat,
    )
