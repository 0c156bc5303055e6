"""Noise whose parameters are variables, to be inferred with the positions.

The priors on lengths are shares of a typical link, so the unit does not matter. docs/auto.md
gives the model in words.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from fgraph.graph import FactorGraph
from fgraph.measurement import LearnedNoise
from fgraph.models.assumptions import Assumptions
from fgraph.models.cleaning import Links
from fgraph.models.link_noise import RangeNoise
from fgraph.models.measurements import (
    offering,
    root,
    rss,
    slant_distance,
    slant_rss,
    squared_distance,
)
from fgraph.models.scene import USUAL_EXPONENT, Scene
from fgraph.variables import Variable, VariableArray

# For each label (none, line of sight, NLOS): the name of its share of NLOS links, and its prior.
NLOS_SHARES = {
    -1: ("nlos_share", 1.0, 5.0),
    0: ("nlos_share_if_los", 1.0, 9.0),
    1: ("nlos_share_if_nlos", 5.0, 1.0),
}
_RSS_DEGREES = 8.0


@offering(
    implied_distance=lambda predicted, offset, scale, rise: root(
        jnp.maximum((predicted - offset) / scale, 0) ** 2 - rise**2
    )
)
def reading(a: Any, b: Any, offset: Any, scale: Any, rise: Any) -> jax.Array:
    return scale * slant_distance(a, b, rise) + offset


def channel_variables(graph: FactorGraph, scene: Scene) -> list[Variable]:
    return [
        graph.variable("noise.power", dist.Normal(scene.power, 20.0)),
        graph.variable("noise.exponent", dist.Normal(USUAL_EXPONENT, 0.7)),
    ]


def observe_with_learned_noise(
    graph: FactorGraph, nodes: VariableArray, links: Links, scene: Scene, assumptions: Assumptions
) -> None:
    observe = _observe_strengths if scene.is_rss else _observe_ranges
    observe(graph, nodes, links, scene, assumptions)
    if assumptions.area is None:
        _learn_site(graph, nodes, links, scene)


def _observe_ranges(
    graph: FactorGraph, nodes: VariableArray, links: Links, scene: Scene, assumptions: Assumptions
) -> None:
    def size(name: str, share: float, doubt: float) -> Variable:
        return graph.variable(f"noise.{name}", dist.LogNormal(np.log(share * scene.length), doubt))

    offset = graph.variable("noise.offset", dist.StudentT(3.0, 0.0, 0.02 * scene.length))
    scale = graph.variable("noise.scale", dist.StudentT(3.0, 1.0, 0.01))
    # A link's lasting error and its repeats' scatter both grow as a radio's bandwidth shrinks.
    scatter = np.median(links.sd * np.sqrt(links.count)) / scene.length
    sigma, device_sd = size("sigma", max(0.03, 4 * scatter), 1.3), size("device_sd", 0.005, 1.2)
    if assumptions.nlos_mean is None:
        excess = size("nlos_mean", 0.1, 1.0)
    else:
        excess = graph.constant("noise.nlos_mean", assumptions.nlos_mean)
    outliers = graph.variable("noise.outlier_share", dist.Beta(1.0, 30.0))
    labels, label_of = np.unique(links.nlos, return_inverse=True)
    names, *counts = zip(*(NLOS_SHARES[label] for label in labels.tolist()), strict=True)
    shares = graph.variables([f"noise.{x}" for x in names], dist.Beta(*map(np.array, counts)))
    biases = _by_device(graph, "bias", (), nodes, links, scene)
    parameters = sigma, excess, outliers, device_sd, shares[label_of], *biases
    graph.observe(
        reading,
        nodes[links.a],
        nodes[links.b],
        offset,
        scale,
        value=links.value,
        noise=LearnedNoise(_range_noise, *parameters, data=[links.sd, scene.length]),
        data=scene.rise(links.a, links.b) or [np.zeros(())],
    )


def _range_noise(sigma: Any, excess: Any, outliers: Any, device_sd: Any, *own: Any) -> RangeNoise:
    share, bias_a, bias_b, sd, length = own
    bias = device_sd * (bias_a + bias_b)
    return RangeNoise(bias, jnp.sqrt(sigma**2 + sd**2), excess, share, outliers, length)


def _observe_strengths(
    graph: FactorGraph, nodes: VariableArray, links: Links, scene: Scene, assumptions: Assumptions
) -> None:
    channel = [] if assumptions.channel else channel_variables(graph, scene)
    sizes = [
        graph.variable(f"noise.{name}", dist.LogNormal(np.log(decibels), 0.7))
        for name, decibels in (("sigma", 4.0), ("device_sd", 1.5), ("pattern_sd", 1.5))
    ]
    ends = nodes[links.a], nodes[links.b]
    patterns = [
        each
        for name, shape in (("gain", ()), ("lobe", (2,)), ("two_lobes", (2,)))
        for each in _by_device(graph, name, shape, nodes, links, scene)
    ]
    graph.observe(
        rss if scene.heights is None else slant_rss,
        *ends,
        *channel,
        value=links.value,
        noise=LearnedNoise(_shadowing, *sizes, *ends, *patterns, data=[links.sd]),
        data=[*(assumptions.channel or ()), *scene.rise(links.a, links.b)],
    )


def _shadowing(sigma: Any, device_sd: Any, pattern_sd: Any, *own: Any) -> dist.Distribution:
    """A device's gain varies with direction, by its antenna and by the walls around it.

    A pattern of one lobe looks like a shift of the device, so the data hardly show it. Walls cut
    a pattern in steps, whose harmonics fall as 1/k: one lobe is twice the size of the two lobes
    that the data do show, and that keeps the positions' uncertainty honest.
    """
    a, b, gain_a, gain_b, lobe_a, lobe_b, two_a, two_b, sd = own
    x, y = b[0] - a[0], b[1] - a[1]
    length = jnp.sqrt(x**2 + y**2 + 1e-100)
    x, y, one, two = x / length, y / length, lobe_a - lobe_b, two_a + two_b
    pattern = 2 * (one[0] * x + one[1] * y) + two[0] * (x**2 - y**2) + two[1] * 2 * x * y
    gain = device_sd * (gain_a + gain_b) + pattern_sd * pattern
    return dist.StudentT(_RSS_DEGREES, gain, jnp.sqrt(sigma**2 + sd**2))


def _by_device(
    graph: FactorGraph,
    name: str,
    shape: tuple[int, ...],
    nodes: VariableArray,
    links: Links,
    scene: Scene,
) -> list[VariableArray]:
    """A standard Gaussian for each link's ends: the device's, or 0 if that has few links."""
    degree = np.bincount(np.concatenate([links.a, links.b]), minlength=len(nodes))
    supported = degree >= 2 * (scene.dim + 1)
    names = np.array([f"noise.{name}[{node}]" for node in nodes.names], dtype=object)
    if supported.any():
        prior = dist.Normal(np.zeros((supported.sum(), *shape)), 1.0)
        graph.variables(names[supported].tolist(), prior)
    if not supported.all():
        graph.constants(names[~supported].tolist(), np.zeros(((~supported).sum(), *shape)))
    devices = graph[names.tolist()]
    return [devices[links.a], devices[links.b]]


def _learn_site(graph: FactorGraph, nodes: VariableArray, links: Links, scene: Scene) -> None:
    """Nodes near the anchors share a site of unknown size, or noisy links push them outward.

    It is centred on the anchors, so it never favours one side of the line or plane they lie in.
    A network of several hops gets none: there it would fold the rim inward.
    """
    unplaced = np.isnan(scene.positions[:, 0])
    ends, others = np.concatenate([links.a, links.b]), np.concatenate([links.b, links.a])
    members = np.intersect1d(np.flatnonzero(unplaced), ends)
    anchors_heard = np.bincount(ends, ~unplaced[others])[members]
    if len(members) > 2 * scene.dim and np.median(anchors_heard) > scene.dim:
        radius = graph.variable("noise.site_radius", dist.LogNormal(np.log(scene.radius / 2), 1.0))
        centre = np.tile(scene.positions[~unplaced].mean(axis=0), (len(members), 1))
        graph.factor(site, nodes[members], radius, data=[centre])


def site(position: Any, radius: Any, centre: Any) -> jax.Array:
    return -squared_distance(position, centre) / (2 * radius**2) - len(centre) * jnp.log(radius)
