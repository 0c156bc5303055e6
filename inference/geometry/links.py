"""A graph seen as points and the distances between them."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from fgraph.factors import Factors, Slots
from fgraph.flat import FlatGraph
from fgraph.inference.geometry.switched import is_switched_link, switched_distances
from fgraph.inference.ordering import stable_order
from fgraph.moments import Moments, is_stepped, is_uniform
from fgraph.numerics.compiling import rough_jit
from fgraph.numerics.shapes import RowMask

# A prior this narrow, as a share of a typical link, holds a point as an anchor does.
_PINNING_SD = 0.15


class Spokes(NamedTuple):
    """Each link seen from both ends. A row's spokes run from `starts[row]` to the next start."""

    starts: np.ndarray
    other: np.ndarray
    link: np.ndarray


@dataclass(frozen=True, eq=False)
class LinkGraph:
    """The links of a flat graph, one for each factor that implies a distance.

    Attributes:
        first, second: the rows of each link's ends.
        distance, sd: what the measurement implies, and how closely.
        groups: which of the graph's factor groups the links come from.
        points: true for the rows that have a link.
        mean, variance, low, high: of the priors. A uniform prior has infinite variance.
        spread: the priors' largest sd; finite for a uniform prior too.
    """

    first: Int[np.ndarray, " links"]
    second: Int[np.ndarray, " links"]
    distance: Float[np.ndarray, " links"]
    sd: Float[np.ndarray, " links"]
    groups: tuple[int, ...]
    points: RowMask
    mean: Float[np.ndarray, "rows dim"]
    variance: Float[np.ndarray, "rows dim"]
    low: Float[np.ndarray, "rows dim"]
    high: Float[np.ndarray, "rows dim"]
    spread: Float[np.ndarray, " rows"]

    @property
    def dim(self) -> int:
        return self.mean.shape[1]

    @cached_property
    def length(self) -> float:
        """Of a typical link."""
        return float(max(np.median(self.distance), np.median(self.sd)))

    @property
    def pinning_sd(self) -> float:
        return _PINNING_SD * self.length

    @cached_property
    def pinned(self) -> RowMask:
        """True for constants and for variables that their prior alone places."""
        return self.spread <= self.pinning_sd

    @cached_property
    def movable(self) -> RowMask:
        return self.points & ~self.pinned

    @cached_property
    def is_bounded(self) -> bool:
        """Whether any prior has a limit."""
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())

    @cached_property
    def spokes(self) -> Spokes:
        ends = np.concatenate([self.first, self.second])
        order, count = stable_order(ends), len(self.first)
        starts = np.concatenate([[0], np.bincount(ends, minlength=len(self.points)).cumsum()])
        return Spokes(starts, ends[order - count], order % count)

    @cached_property
    def lengths(self) -> sparse.csr_array:
        """Symmetric (rows, rows): the distance of each linked pair, above all by its best link."""
        starts, other, link = self.spokes
        weights = (self.length / self.sd) ** 2
        # An entry of 0 would be no link at all.
        terms = weights * (np.maximum(self.distance, 1e-6 * self.length) + 1j)
        parts = terms[link], other.astype(np.int32), starts.astype(np.int32)
        matrix = sparse.csr_array(parts, shape=(len(self.points),) * 2)
        matrix.sum_duplicates()
        matrix.data = matrix.data.real / matrix.data.imag
        return matrix

    @cached_property
    def degree(self) -> np.ndarray:
        """(rows,), the number of distinct neighbours."""
        return np.diff(self.lengths.indptr)

    def neighbours(self, row: int) -> np.ndarray:
        return self.lengths.indices[self.lengths.indptr[row] : self.lengths.indptr[row + 1]]

    def seen_from(self, chosen: RowMask) -> "LinkGraph":
        """Each link once for each of its ends in a mask, with that end first."""
        forth, back = chosen[self.first], chosen[self.second]
        return replace(
            self,
            first=np.concatenate([self.first[forth], self.second[back]]),
            second=np.concatenate([self.second[forth], self.first[back]]),
            distance=np.concatenate([self.distance[forth], self.distance[back]]),
            sd=np.concatenate([self.sd[forth], self.sd[back]]),
        )

    def among(self, rows: np.ndarray) -> "LinkGraph":
        """The links between `rows`, which are numbered anew in the order given."""
        places = np.full(len(self.points), -1, np.int32)
        places[rows] = np.arange(len(rows))
        first, second = places[self.first], places[self.second]
        lower = np.minimum(first, second)
        kept = np.flatnonzero(lower >= 0)
        kept = kept[stable_order(lower[kept])]
        by_link = (each[kept] for each in (first, second, self.distance, self.sd))
        tables = (self.points, self.mean, self.variance, self.low, self.high, self.spread)
        parts = (*by_link, self.groups, *(table[rows] for table in tables))
        part = LinkGraph(*parts)  # type: ignore[arg-type]
        vars(part)["length"] = self.length  # so that the same rows are pinned
        return part


def link_graph(graph: FlatGraph) -> LinkGraph | None:
    """The links, or None without any. Use `graph.derived(link_graph)`."""
    table = np.where(np.isnan(graph.start), graph.prior_mean, graph.start)
    return link_graph_at(graph, table, graph.noise_moments)


def link_graph_at(
    graph: FlatGraph, table: np.ndarray, noises: list[Moments | None]
) -> LinkGraph | None:
    """The links, with the variables that are not points, such as an offset, taken from `table`."""
    numbered = enumerate(graph.arrays.factors)
    radial = {i: x for i, x in numbered if x.kind.radial or is_switched_link(x.kind)}
    if not radial:
        return None
    dim = Counter(group.kind.sizes[0] for group in radial.values()).most_common(1)[0][0]
    groups = tuple(index for index, group in radial.items() if group.kind.sizes[0] == dim)
    columns = []
    for index in groups:
        first, second = graph.ends(index)[:2]
        group, noise = radial[index], noises[index]
        implied = _implied(group, noise, table) if noise else switched_distances(group, table)
        columns.append([first, second, *(np.asarray(each)[: len(first)] for each in implied)])
    first, second, distance, sd = map(np.concatenate, zip(*columns, strict=True))
    useful = (graph.free[first] | graph.free[second]) & np.isfinite(distance + sd) & (sd > 0)
    if not useful.any():
        return None
    first, second, distance, sd = (each[useful] for each in (first, second, distance, sd))

    points = np.zeros_like(graph.free)
    points[first] = points[second] = True
    variance = np.einsum("nii->ni", graph.prior_cov)[:, :dim].copy()
    spread = np.sqrt(variance.max(axis=1))
    for prior in graph.arrays.priors:
        if is_uniform(prior.family) or is_stepped(prior.family):
            variance[np.asarray(prior.variables)] = np.inf
    mean, low, high = (each[:, :dim] for each in (graph.prior_mean, *graph.prior_box))
    return LinkGraph(first, second, distance, sd, groups, points, mean, variance, low, high, spread)


@rough_jit
def _implied(group: Factors, noise: Moments, table: jax.Array) -> tuple[jax.Array, jax.Array]:
    def of_row(row: Factors, noise: Moments, vectors: Slots) -> tuple[jax.Array, jax.Array]:
        value, sd = row.value[0] - noise.mean[0], jnp.sqrt(noise.cov[0, 0])
        tried = value + sd * jnp.array([-1.0, 0.0, 1.0])
        below, at, above = jax.vmap(lambda each: row.implied_distance(each, vectors))(tried)
        spread = jnp.maximum(jnp.abs(above - at), jnp.abs(at - below))
        # A range that is shorter than any distance allows still says that the two are close.
        return jnp.maximum(at, 0.0), jnp.where(spread > 1e-6 * sd, spread, sd)

    return jax.vmap(of_row)(group, noise, group.gather(table))
