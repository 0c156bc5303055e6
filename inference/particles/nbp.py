"""Nonparametric belief propagation, and its broadcast form."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.sparse import csgraph

from fgraph.flat import FlatGraph
from fgraph.inference.particles.base import ParticleBackend, diameter
from fgraph.inference.particles.node_beliefs import NodeRun, silent_iterations
from fgraph.inference.particles.pairwise import Pairwise

_PRODUCTS = ("kernel", "monte-carlo")
_MONTE_CARLO_PARTNERS = 16
_SETTLING_ITERATIONS = 7
_BROADCASTS = 4


@dataclass(frozen=True, kw_only=True)
class NBP(ParticleBackend):
    """Nonparametric belief propagation (Ihler, Fisher, Moses and Willsky 2005).

    A node sends each neighbour its belief without that neighbour's last message. On a tree the
    result tends to the exact marginals as `particles` grows.

    Attributes:
        product: "kernel" compares each particle with every kernel of every message.
            "monte-carlo" sends all particles, unsmoothed, and compares each particle with
            `kernels` of them, 16 by default. Its cost is linear, and it needs narrow priors.
        damping: the share of a message's particles that stay for another iteration. It calms
            beliefs that swing between two answers.
    """

    name: ClassVar[str] = "nbp"
    confined_to_boxes: ClassVar[bool] = False

    product: str = "kernel"
    damping: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("damping", 0 <= self.damping < 1, "from 0 up to, but not, 1")
        self.require("product", self.product in _PRODUCTS, " or ".join(map(repr, _PRODUCTS)))

    @property
    def message_sizes(self) -> tuple[int, int]:
        """The particles in a message, and how many of them each point is compared with."""
        if self.product == "monte-carlo":
            return int(self.particles), int(self.kernels or _MONTE_CARLO_PARTNERS)
        kernels = int(self.kernels or 2 * np.sqrt(self.particles))
        return kernels, kernels

    def pairs(self, graph: FlatGraph) -> np.ndarray:
        """(pairs, 2), the nodes that exchange messages."""
        return graph.derived(Pairwise).pairs

    def start(self, graph: FlatGraph, rng: np.random.Generator) -> NodeRun:
        return NodeRun(self, graph, rng, self.pairs(graph))

    def iterations_needed(self, graph: FlatGraph) -> tuple[int, int]:
        pairs = self.pairs(graph)
        depth = int(silent_iterations(graph, pairs).max())
        longest = diameter(graph.derived(Pairwise).adjacency(pairs))
        if self._has_loops(graph):
            return depth, max(depth + _SETTLING_ITERATIONS, longest)
        return depth, depth + longest + 2

    def default_tolerance(self, graph: FlatGraph) -> float:
        # The change is a Kolmogorov distance, which sampling noise alone keeps above 0.
        return 0.5

    def approximations(self, graph: FlatGraph) -> list[str]:
        if not self._has_loops(graph):
            return []
        return ["the graph has loops, around which evidence returns: beliefs may be too narrow"]

    def _has_loops(self, graph: FlatGraph) -> bool:
        nodes, pairs = graph.derived(Pairwise), self.pairs(graph)
        parts = csgraph.connected_components(nodes.adjacency(pairs), directed=False)[0]
        return bool(len(pairs) > len(nodes) - parts)


@dataclass(frozen=True, kw_only=True)
class SPAWN(NBP):
    """The sum-product algorithm over a wireless network (Wymeersch, Lien and Win 2009).

    A node broadcasts its whole belief once an iteration. Of a pair that measured each other,
    each node uses its own measurement, the one that has it as the first argument.
    """

    name: ClassVar[str] = "spawn"

    @property
    def directed(self) -> bool:
        return True

    def iterations_needed(self, graph: FlatGraph) -> tuple[int, int]:
        # More would only count the same evidence again.
        depth, as_nbp = super().iterations_needed(graph)
        return depth, depth + _BROADCASTS if self._has_loops(graph) else as_nbp

    def approximations(self, graph: FlatGraph) -> list[str]:
        if not len(self.pairs(graph)):
            return []
        return ["a broadcast returns each node's evidence to it: beliefs may be too narrow"]
