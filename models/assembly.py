"""A network's factor graph: its nodes with their priors, and its links with their noise."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import numpyro.distributions as dist

from fgraph.errors import FGraphWarning
from fgraph.graph import FactorGraph
from fgraph.models.assumptions import Assumptions
from fgraph.models.cleaning import Links
from fgraph.models.detection import add_detection
from fgraph.models.learning import channel_variables, observe_with_learned_noise
from fgraph.models.measurements import distance, rss, slant_distance, slant_rss
from fgraph.models.noises import NlosExcess
from fgraph.models.scene import Scene, scene_of
from fgraph.numerics.precision import in_float64
from fgraph.variables import VariableArray

if TYPE_CHECKING:
    from fgraph.models.network import Network

CALIBRATED_DEGREES = 4.0


@in_float64
def assemble(network: "Network", links: Links, assumptions: Assumptions) -> FactorGraph:
    graph, scene = FactorGraph(), scene_of(network, links, assumptions)
    nodes = _declare_nodes(graph, network, scene, assumptions)
    if links.stated or assumptions.calibration:
        _observe(graph, nodes, links, scene, assumptions)
    else:
        observe_with_learned_noise(graph, nodes, links, scene, assumptions)
    if assumptions.radio_range is not None:
        add_detection(graph, nodes, network, scene, assumptions)
    return graph


def _declare_nodes(
    graph: FactorGraph, network: "Network", scene: Scene, assumptions: Assumptions
) -> VariableArray:
    ids, sd = np.array(network.ids, dtype=object), network.sd
    exact, unknown = sd == 0, np.isinf(sd)
    rough = ~exact & ~unknown
    if exact.any():
        graph.constants(ids[exact].tolist(), scene.positions[exact])
    if rough.any():
        graph.variables(ids[rough].tolist(), dist.Normal(scene.positions[rough], sd[rough, None]))
    if unknown.any():
        prior = _open_prior(scene, assumptions).expand([int(unknown.sum()), scene.dim])
        graph.variables(ids[unknown].tolist(), prior)
    # Looking up a million names would take longer than all the rest.
    declared = np.concatenate([np.flatnonzero(each) for each in (exact, rough, unknown)])
    return graph.at_rows(np.argsort(declared, kind="stable"))


def _open_prior(scene: Scene, assumptions: Assumptions) -> dist.Distribution:
    """For a node with no position: the area, or a Gaussian far wider than the scene."""
    if assumptions.area is None:
        return dist.Normal(scene.centre, 3 * scene.radius)
    low, high = scene.centre - 3 * scene.radius, scene.centre + 3 * scene.radius
    low[:2], high[:2] = assumptions.area[:2], assumptions.area[2:]
    return dist.Uniform(low, high)


def _observe(
    graph: FactorGraph, nodes: VariableArray, links: Links, scene: Scene, assumptions: Assumptions
) -> None:
    """Declare the links whose noise is stated or calibrated."""
    value, sd, excess = links.value, links.sd, assumptions.nlos_mean
    if known := assumptions.calibration:
        value = (value - known.offset) / known.scale
        sd, excess = np.hypot(sd, known.sigma) / known.scale, known.nlos_mean
    blocked = links.nlos == 1
    if blocked.any() and (excess is None or scene.is_rss):
        if not known and not scene.is_rss:
            warnings.warn(
                f"{blocked.sum():,} links are marked nlos, but without an NLOS mean they are "
                "taken as Gaussian like the rest",
                FGraphWarning,
                stacklevel=2,
            )
        blocked = np.zeros_like(blocked)

    function = distance if scene.heights is None else slant_distance
    channel: list[Any] = []
    if scene.is_rss:
        function = rss if scene.heights is None else slant_rss
        channel = [] if assumptions.channel else channel_variables(graph, scene)
    for chosen in (np.flatnonzero(~blocked), np.flatnonzero(blocked)):
        if not len(chosen):
            continue
        if blocked[chosen[0]] and excess:
            noise = NlosExcess(sd[chosen], excess)
        elif known:
            noise = dist.StudentT(CALIBRATED_DEGREES, 0.0, sd[chosen])
        else:
            noise = dist.Normal(0.0, sd[chosen])
        a, b = links.a[chosen], links.b[chosen]
        data = [*((scene.is_rss and assumptions.channel) or ()), *scene.rise(a, b)]
        graph.observe(
            function, nodes[a], nodes[b], *channel, value=value[chosen], noise=noise, data=data
        )
