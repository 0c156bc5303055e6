"""Moving nodes that readings tie together, with their anchors: what one joint filter follows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from fgraph.graph import FactorGraph
from fgraph.inference.filtering.kalman import Gaussian
from fgraph.models.assumptions import Assumptions
from fgraph.models.kinds.kind import Draft, Kind
from fgraph.models.log import Links
from fgraph.models.motion import Motion
from fgraph.models.scene import Scene
from fgraph.numerics.gaussians import variances
from fgraph.numerics.padding import padded
from fgraph.workflows.tracking.joint import Link, Model, Site
from fgraph.workflows.tracking.noise import Noise

# The state holds the errors of this many links at most, since a row costs its size squared.
_MOST_HELD = 64
# Anchors are flat if their thickness is below this share of their width.
_FLAT = 0.12


@dataclass(frozen=True, eq=False)
class Group:
    """Attributes:
    nodes: places in `Network.ids`: the `movers`, the `rough` anchors, then the exact ones.
    spread: the sd of each node's given position; infinite where it has none.
    links: the most heard first. Their ends are places in `nodes`, as the scene's are.
    usual_sd: what the rows' own sds are relative to; NaN if they have none.
    origin: from which the scene's positions count, so that a far-off site keeps its digits.
    walls: the edges of the stated area, from the origin.
    """

    nodes: Int[np.ndarray, " nodes"]
    movers: int
    rough: int
    spread: Float[np.ndarray, " nodes"]
    links: Links
    scene: Scene
    kind: Kind
    motion: Motion
    assumptions: Assumptions
    usual_sd: float
    origin: Float[np.ndarray, " dim"]
    walls: Float[np.ndarray, "edges 2 2"] | None = None

    @property
    def unknown(self) -> int:
        return self.movers + self.rough

    @property
    def dim(self) -> int:
        return self.scene.dim

    @cached_property
    def ends(self) -> Int[np.ndarray, "links 2"]:
        return np.column_stack([self.links.a, self.links.b])

    @cached_property
    def model(self) -> Model:
        blocks = (self.ends < self.unknown).sum(axis=1).max()
        return Model(self.motion, self._calibrated[0], int(blocks))

    @property
    def calibration(self) -> dict[str, tuple[float, float]]:
        """The prior mean and sd of each quantity that all links share."""
        return self._calibrated[1]

    @cached_property
    def gain(self) -> float:
        """How much a typical reading changes with each unit of length."""
        value, step = np.median(self.links.value), self.kind.usual_error(self.scene) / 10
        lengths = self.kind.lengths(value + np.array([0, step]), self.scene.guess)
        return float(step / np.ptp(lengths))

    @cached_property
    def plane(self) -> tuple[np.ndarray, np.ndarray, float]:
        """A point and the normal of the plane (in 2-D, line) nearest the anchors, and their rms
        distance from it. The normal points down, to where tags are under a ceiling. It is 0 unless
        the anchors lie near one plane, and only one."""
        anchors, none = self.scene.positions[self.movers : len(self.nodes)], np.zeros(self.dim)
        if len(anchors) < self.dim:
            return none, none, np.inf
        squares, axes = np.linalg.eigh(np.cov(anchors.T, bias=True))
        is_flat = abs(squares[0]) < _FLAT**2 * squares[1] and squares[1] > 1e-12 * squares[-1]
        normal = axes[:, 0] * (-1 if axes[-1, 0] > 0 else 1) * is_flat
        return anchors.mean(axis=0), normal, float(np.sqrt(abs(squares[0])))

    def without_starts(self) -> "Group":
        is_mover = np.arange(len(self.nodes)) < self.movers
        return replace(self, spread=np.where(is_mover, np.inf, self.spread))

    def entries(self, node: int) -> slice:
        return slice(node * self.motion.size, (node + 1) * self.motion.size)

    @property
    def shared(self) -> slice:
        """The calibration's entries. The links' biases follow, and then their slow errors."""
        start = self.unknown * self.motion.size
        return slice(start, start + len(self.calibration))

    @property
    def held(self) -> int:
        """Spare entries let groups with a few links more or less share compiled code."""
        return min(-(-len(self.links) // 4) * 4, _MOST_HELD)

    @property
    def size(self) -> int:
        return self.shared.stop + 2 * self.held

    @cached_property
    def site(self) -> Site:
        count, blocks, size = len(self.links), self.model.blocks, self.motion.size
        unknown, number = self.ends < self.unknown, np.arange(count)
        node = np.minimum(np.sort(self.ends, axis=1)[:, :blocks], self.unknown)
        block = np.where(unknown, (self.ends[:, :, None] == node[:, None]).argmax(axis=2), -1)
        own = np.where(node[..., None] < self.unknown, node[..., None] * size + np.arange(size), -1)
        shared = np.tile(np.arange(self.size)[self.shared], (count, 1))
        is_held = number < self.held
        errors = np.where(is_held, self.shared.stop + number + [[0], [self.held]], -1).T
        columns = np.hstack([own.reshape(count, -1), shared, errors])
        places = np.full((count, self.size + 1), columns.shape[1])
        places[number[:, None], columns] = np.arange(columns.shape[1])
        position = np.nan_to_num(self.scene.positions[self.ends])
        data = tuple(padded(np.broadcast_to(x, (count, *np.shape(x)[1:]))) for x in self._data)
        tables = np.maximum(columns, 0), places[:, :-1], node, block, position
        links = Link._make([*map(padded, tables), data, padded(is_held)])
        moves = np.arange(self.unknown + 1) < self.movers
        return Site(links, moves, self.scene.length, *self.plane[:2])

    def prior(self, noise: Noise) -> Gaussian:
        mean, sd = np.zeros((2, self.size))
        for node in range(self.unknown):
            belief = self.start(node, noise)
            mean[self.entries(node)], sd[self.entries(node)] = belief.mean, np.sqrt(belief.cov)
        mean[self.shared], sd[self.shared] = noise.calibration
        sd[self.shared.stop :] = np.repeat([noise.bias, noise.slow], self.held)
        return Gaussian(mean, np.diag(sd**2))

    def start(self, node: int, noise: Noise, *, is_lost: bool = False) -> Gaussian:
        """What is known of a node before its first row, with the variances as a vector."""
        mean, sd = np.zeros(self.motion.size), np.full(self.motion.size, noise.speed)
        sd *= node < self.movers
        if is_lost or np.isinf(self.spread[node]):
            mean[: self.dim], sd[: self.dim] = self.scene.centre, 2 * self.scene.radius
        else:
            mean[: self.dim] = self.scene.positions[node]
            sd[: self.dim] = max(self.spread[node], 1e-6 * self.scene.length)
        return Gaussian(mean, sd**2)

    @property
    def _data(self) -> list[np.ndarray]:
        return self._calibrated[2]

    @cached_property
    def _calibrated(self) -> tuple:
        graph = FactorGraph()
        nodes = graph.constants("node", np.nan_to_num(self.scene.positions))
        prediction = self.kind.calibrated(
            Draft(graph, nodes, self.links, self.scene, self.assumptions)
        )
        flat, priors = graph.flatten(), {}
        for variable in prediction.variables:
            row = flat.names.index(variable.name)
            moments = flat.prior_mean[row, 0], np.sqrt(variances(flat.prior_cov)[row, 0])
            priors[variable.name.removeprefix("noise.")] = moments
        return prediction.function, priors, [np.asarray(x, float) for x in prediction.data]
