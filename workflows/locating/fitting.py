"""Running a method on a network, with the graph that suits the method."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fgraph.errors import FGraphWarning, InferenceError
from fgraph.graph import FactorGraph
from fgraph.inference.auto import MOST_SAMPLED
from fgraph.inference.backend import Backend
from fgraph.inference.driver import infer
from fgraph.inference.registry import resolve
from fgraph.models.assumptions import Assumptions
from fgraph.models.cleaning import Links
from fgraph.models.detection import overlooks_pairs
from fgraph.models.network import Network
from fgraph.posterior import Posterior
from fgraph.workflows.locating.calibrating import calibrated
from fgraph.workflows.locating.residuals import Noise, learned_noise, link_fit, sampled_layouts

# These take each factor for a Gaussian, which the edge of a radio's range is not.
_GAUSSIAN = ("gbp", "plbp", "spbp", "laplace", "sleep", "asleep")
_SAMPLERS = ("auto", "mcmc")


@dataclass(frozen=True, eq=False)
class Fit:
    """A posterior, and how each link fits it.

    Attributes:
        predicted: (links,), the value that the fit expects of a link with a line of sight.
        link_sd: (links,), the scale of each link's noise.
        outlier_probability: (links,), that the noise does not explain a link's value.
        noise: what was learned or estimated: for each name, the value and its sd (or NaN).
    """

    graph: FactorGraph
    posterior: Posterior
    links: Links
    predicted: np.ndarray
    link_sd: np.ndarray
    outlier_probability: np.ndarray
    noise: Noise
    warnings: tuple[str, ...]


def fit(
    network: Network,
    method: str | Backend = "auto",
    *,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
    **assumptions: Any,
) -> Fit:
    """Infer a network's positions. `assumptions` are the arguments of `Network.graph`."""
    backend = resolve(method)
    suited, notes = _suited(network, backend, assumptions)
    links, stated = network.links(**suited), Assumptions(**suited)
    graph = network.graph(**suited)
    posterior = infer(graph, backend, seed=seed, progress=progress)
    if len(posterior.diagnostics.details.get("failed", ())) > len(posterior.names) / 2:
        raise InferenceError(f"{backend.name} {posterior.diagnostics.warnings[0]}")
    if stated.radio_range is not None and stated.layouts is None and backend.name in _SAMPLERS:
        layouts = sampled_layouts(network, links, stated, posterior)
        if overlooks_pairs(network, stated, layouts):
            graph = network.graph(**suited | {"layouts": layouts})
            posterior = infer(graph, backend, seed=seed, progress=progress)
    noise = _estimated(suited, assumptions) | learned_noise(posterior)
    return Fit(graph, posterior, links, *link_fit(network, links, stated, posterior), noise, notes)


def graph_for(network: Network, method: str | Backend, **assumptions: Any) -> FactorGraph:
    """The graph that `fit` runs a method on."""
    assumptions, notes = _suited(network, resolve(method), assumptions)
    for note in notes:
        warnings.warn(note, FGraphWarning, stacklevel=2)
    return network.graph(**assumptions)


def _suited(
    network: Network, backend: Backend, assumptions: dict[str, Any]
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The assumptions that a backend can work under, and what was dropped for it."""
    stated, notes = Assumptions(**assumptions), []
    assumptions = {"directed": backend.directed} | assumptions
    too_large = backend.name == "auto" and len(network.ids) > MOST_SAMPLED
    if stated.radio_range is not None and (backend.name in _GAUSSIAN or too_large):
        assumptions["radio_range"] = None
        who = f"on more than {MOST_SAMPLED:,} nodes, auto" if too_large else backend.name
        able = "" if too_large else "; auto, mcmc and the particle methods can"
        notes.append(f"{who} cannot use the radio range as evidence, so it is left out{able}")
    if backend.name not in _SAMPLERS or too_large:
        assumptions |= calibrated(network, assumptions)
    return assumptions, tuple(notes)


def _estimated(suited: dict[str, Any], given: dict[str, Any]) -> Noise:
    """What was estimated beforehand, and so has no sd."""
    found: dict[str, Any] = {}
    if known := suited.get("calibration"):
        found |= {"sigma": known.sigma, "nlos_mean": known.nlos_mean}
    if suited.get("channel") and not given.get("channel"):
        found |= dict(zip(("power", "exponent"), suited["channel"], strict=True))
    return {name: (x, np.nan) for name, x in found.items() if x is not None and not given.get(name)}
