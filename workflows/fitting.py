"""Running a method on a network, with the graph that suits the method."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fgraph.errors import FGraphWarning, InferenceError
from fgraph.graph import FactorGraph
from fgraph.inference.backend import Backend
from fgraph.inference.driver import infer
from fgraph.inference.registry import resolve
from fgraph.models.assumptions import Assumptions
from fgraph.models.cleaning import Links
from fgraph.models.network import Network
from fgraph.posterior import Posterior
from fgraph.workflows.calibrating import calibrated
from fgraph.workflows.residuals import link_fit, noise_estimates

# These take each factor for a Gaussian, which the edge of a radio's range is not.
_GAUSSIAN = ("gbp", "plbp", "spbp", "laplace", "sleep", "asleep")
_LEARN_NOISE: tuple[str, ...] = ()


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
    noise: dict[str, tuple[float, float]]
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
    assumptions, notes = _suited(network, backend, assumptions)
    graph = network.graph(**assumptions)
    posterior = infer(graph, backend, seed=seed, progress=progress)
    if len(posterior.diagnostics.details.get("failed", ())) > len(posterior.names) / 2:
        raise InferenceError(f"{backend.name} {posterior.diagnostics.warnings[0]}")
    links, stated = network.links(**assumptions), Assumptions(**assumptions)
    noise = noise_estimates(posterior, stated)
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
    if stated.radio_range is not None and backend.name in _GAUSSIAN:
        assumptions["radio_range"] = None
        notes.append(
            f"{backend.name} cannot use the radio range as evidence, so it is left out; "
            "auto, mcmc and the particle methods can"
        )
    if backend.name not in _LEARN_NOISE:
        assumptions |= calibrated(network, assumptions)
    return assumptions, tuple(notes)
