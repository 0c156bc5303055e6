"""Each factor seen as a function of two variables, through as few coordinates as it needs."""

from dataclasses import dataclass, field
from enum import Enum, auto

import jax
import jax.numpy as jnp
import numpy as np

from fgraph.factors import Factors
from fgraph.flat import FlatGraph
from fgraph.inference.ep.ring import Ring, rings
from fgraph.moments import is_gaussian
from fgraph.numerics import small

_LEAST_TRIALS = 256


class Rule(Enum):
    """How a factor's tilted moments are found."""

    EXACT = auto()
    RING = auto()
    GENERAL = auto()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pairs:
    """A group of factors, each a function of `u = sum(maps[end] @ x[ends[end]])`.

    `x` is a variable's offset from its prior mean, which keeps every digit of a far-off scene.
    For a measurement of a difference, `u` is that difference. The shapes are those of one row.

    Attributes:
        ends: (2,), the variables. A unary factor's second map is zero.
        maps: (2, coordinates, width).
        origin: (slots, width), the factor's arguments at `u = 0`.
        spread: (slots, width, coordinates), how they move with `u`.
    """

    rule: Rule = field(metadata={"static": True})
    factors: Factors
    ends: jax.Array
    maps: jax.Array
    origin: jax.Array
    spread: jax.Array
    ring: Ring | None = None

    def arguments(self, u: jax.Array) -> list[jax.Array]:
        return [
            at + small.matvec(along, u) for at, along in zip(self.origin, self.spread, strict=True)
        ]


def pairs_of(graph: FlatGraph) -> list[Pairs]:
    """Every group of factors. Use `graph.derived(pairs_of)`."""
    return [_pairs(graph, index) for index in range(len(graph.arrays.factors))]


def _pairs(graph: FlatGraph, index: int) -> Pairs:
    group = graph.arrays.factors[index]
    kind, slots = group.kind, np.stack(group.ends, axis=1)
    free = graph.free[slots]
    is_difference = kind.of_difference and not free[:, 2:].any()
    is_exact = kind.linear and kind.residual is None
    is_exact = is_exact and (kind.noise is None or is_gaussian(kind.noise))
    used = np.arange(graph.width) < np.array(kind.sizes)[:, None]
    opposed = used[0] & is_difference
    if kind.is_potential or not (is_difference or is_exact):
        used, opposed, is_finite = _dependence(graph, group, used)
        is_exact = is_exact and is_finite  # a hard limit leaves the rest of a potential quadratic
    ends, maps, spread = _coordinates(slots, free, used, opposed)
    origin = graph.prior_mean[slots]
    rule, ring = Rule.EXACT if is_exact else Rule.GENERAL, None
    if kind.radial and is_difference and kind.sizes[0] == maps.shape[2] in (2, 3):
        rule, ring = Rule.RING, rings(group, graph.noise_moments[index], origin)
    return Pairs(rule, group, *jax.device_put((ends, maps, origin, spread, ring)))


def _coordinates(
    slots: np.ndarray, free: np.ndarray, used: np.ndarray, opposed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`ends`, `maps` and `spread`, from the entries (slots, width) that the function uses.

    Where `opposed` (width,) holds, the first two slots matter through their difference alone.
    """
    rows = np.arange(len(slots))
    first = slots[rows, free.argmax(axis=1)]
    others = free & (slots != first[:, None])
    ends = np.stack(
        [first, np.where(others.any(axis=1), slots[rows, others.argmax(axis=1)], first)]
    )
    holds = np.stack([free & ~others, others], axis=1).astype(float)

    own = used.copy()
    own[1:2] &= ~opposed
    writes = np.eye(used.size)[own.ravel()].reshape(-1, *used.shape)
    reads = writes.copy()
    reads[:, 1:2] -= writes[:, :1] * opposed
    maps = np.einsum("res,ksw->rekw", holds, reads)
    # Coordinates that read constants alone go last, and are dropped if they do so in every row.
    moving = maps.any(axis=(1, 3))
    kept = np.argsort(~moving, axis=1, kind="stable")[:, : max(moving.sum(axis=1).max(), 1)]
    maps = np.take_along_axis(maps, kept[:, None, :, None], axis=2)
    return ends.T, maps, np.moveaxis(writes[kept], 1, -1)


def _dependence(
    graph: FlatGraph, group: Factors, entries: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """`used`, `opposed` and whether the function is finite, by trying it at random points."""
    rng, count = np.random.default_rng(0), len(group.active)
    rows = np.arange(max(count, _LEAST_TRIALS)) % count
    sample = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], group)
    slots = np.stack(sample.ends, axis=1)
    sd = np.sqrt(np.einsum("nii->ni", graph.prior_cov))[slots]
    # Half of the trials follow the priors, and half try scales from 0.01 to 100.
    scale = 10 ** rng.uniform(-2, 2, (len(rows), 1, 1))
    sd = np.where(rng.random(scale.shape) < 0.5, sd, scale)
    points = graph.prior_mean[slots] + sd * rng.normal(size=sd.shape)

    alone = np.eye(entries.size).reshape(-1, *entries.shape)
    together = np.zeros((graph.width, *entries.shape))
    together[:, :2] = np.eye(graph.width)[:, None]
    moves = np.concatenate([0 * alone[:1], alone, together])
    values = np.asarray(_values(sample, points, moves, sd.max(axis=1, keepdims=True)))
    before, after_one, after_both = np.split(values, [1, 1 + entries.size])
    same = np.isclose(after_one, before, rtol=0, atol=0, equal_nan=True)
    used = ~same.all(axis=(1, 2)).reshape(entries.shape)
    is_finite, opposed = bool(np.isfinite(values).all()), np.zeros(graph.width, dtype=bool)
    if not used.any():  # flat at every trial, but maybe not in between
        return entries, opposed, is_finite
    if len(used) > 1:
        margin = 1e-9 * np.median(np.abs(before[np.isfinite(before)]).tolist() or [0.0])
        same = np.isclose(after_both, before, rtol=1e-9, atol=margin, equal_nan=True)
        opposed = used[0] & used[1] & same.all(axis=(1, 2))
    return used, opposed, is_finite


@jax.jit
def _values(group: Factors, points: jax.Array, moves: jax.Array, step: jax.Array) -> jax.Array:
    def after(move: jax.Array) -> jax.Array:
        return jax.vmap(Factors.predict)(group, list(jnp.moveaxis(points + step * move, 1, 0)))

    return jax.lax.map(after, moves)
