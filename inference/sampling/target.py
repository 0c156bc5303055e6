"""The density that the sampler explores, for many replicas at once.

A state is a table (rows, width, replicas). With the replicas last, XLA gathers each variable once
and does the arithmetic on whole vectors. A replica at inverse temperature `beta` has the log
density `cold + beta * hot`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from fgraph.distributions import is_unbounded
from fgraph.factors import Factors, GraphArrays, Priors, shaped, take_rows
from fgraph.flat import FlatGraph
from fgraph.inference.geometry.layout import starting_beliefs
from fgraph.inference.geometry.links import link_graph
from fgraph.inference.sampling.noncentring import Level, centred, levels, noncentred
from fgraph.inference.sampling.walls import IMPOSSIBLE, Walls, walls_of
from fgraph.inference.sampling.whitening import Whitening, following, following_rows, whitening
from fgraph.moments import Moments, is_mixture, is_stepped, is_uniform
from fgraph.numerics import small


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """Attributes:
    noises: the moments of each group whose noise has a hard edge, and None for the others.
    mean, variance: (rows, width), of the priors.
    walls: the lowest and highest values (rows, width) at which a trajectory bounces, if any.
    whitening: the trajectories' coordinates, if they are not the variables' own.
    shared: for each slot of each group of factors, whether one variable is in it throughout.
    mapped: for each group of priors, whether trajectories run in its unconstrained space.
    inner: the walls within the limits, at which a variable turns back.
    levels: the variables whose coordinates follow their priors' unknown means and spreads.
    """

    arrays: GraphArrays
    noises: list[Moments | None]
    mean: jax.Array
    variance: jax.Array
    walls: tuple[jax.Array, jax.Array] | None
    whitening: Whitening | None
    shared: tuple[tuple[bool, ...], ...] = field(metadata={"static": True})
    mapped: tuple[bool, ...] = field(metadata={"static": True})
    inner: Walls | None
    levels: list[Level]

    def log_density(self, table: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`cold` and `hot`, (replicas,) each."""
        cold = hot = jnp.zeros(table.shape[-1])
        for group in self.arrays.priors:
            own, tempered = self.log_priors(group, table)
            cold, hot = cold + own.sum(axis=0), hot + tempered.sum(axis=0)
        for each in zip(self.arrays.factors, self.noises, self.shared, strict=True):
            hot += log_factors(*each, table).sum(axis=0)
        return cold, hot

    def log_priors(self, group: Priors, table: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each prior's cold and hot part. A mixture melts into its Gaussian; others stay cold."""
        values = take_rows(table[:, : group.size], group.variables)
        exact = cold = _each(Priors.log_density)(group, values)
        if is_mixture(group.family):
            entries = group.variables, slice(group.size), None
            offsets = values - self.mean[entries]
            cold = -(offsets**2 / self.variance[entries]).sum(axis=1) / 2
            return cold * group.active[:, None], jnp.where(group.active[:, None], exact - cold, 0.0)
        return jnp.where(group.active[:, None], cold, 0.0), jnp.zeros_like(cold[:1])

    def constrained(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The table at a point of the trajectories' space, and the log Jacobian (replicas,)."""
        table, log_jacobian = free, jnp.zeros(free.shape[-1])
        if self.walls is not None:
            table = _bounced(free, *(each[:, :, None] for each in self.walls))
        if self.whitening is not None:
            table = free = self.whitening.table(table)
        for group in compress(self.arrays.priors, self.mapped):
            values, terms = _each(_forward)(group, free[group.variables])
            table = _written(table, group, values)
            log_jacobian += jnp.where(group.active[:, None], terms, 0.0).sum(axis=0)
        table, stretch = centred(self.levels, table)
        return table, log_jacobian + stretch

    def unconstrained(self, table: jax.Array) -> jax.Array:
        table = noncentred(self.levels, table)
        for group in compress(self.arrays.priors, self.mapped):
            table = _written(table, group, _each(_backward)(group, table[group.variables]))
        return table if self.whitening is None else self.whitening.free(table)

    def potential(self, free: jax.Array, beta: jax.Array) -> jax.Array:
        """Minus the log density (replicas,) in the trajectories' space, less the `heights`."""
        table, log_jacobian = self.constrained(free)
        cold, hot = self.log_density(table)
        whole = -(cold + log_jacobian + beta * hot)
        return whole if self.inner is None else whole + self.heights(free, beta).sum(axis=0)

    def heights(self, free: jax.Array, beta: jax.Array) -> jax.Array:
        assert self.inner is not None
        return self.inner.heights(self.arrays, self.constrained(free)[0], beta)

    def wall_costs(self, both: jax.Array) -> jax.Array:
        """What `hot` loses at walls, from the first half of the replicas to the second."""
        table, lost = self.constrained(both)[0], jnp.zeros(both.shape[-1] // 2)
        for group, shared in zip(self.arrays.factors, self.shared, strict=True):
            if group.kind.is_potential:
                before, after = jnp.split(log_factors(group, None, shared, table), 2, axis=-1)
                lost += jnp.where(after == -IMPOSSIBLE, before - after, 0.0).sum(axis=0)
        return lost


def target(graph: FlatGraph) -> Target:
    """Use `graph.derived(target)`."""
    low, high = (each.copy() for each in graph.prior_box)
    is_mapped = graph.derived(mapped_rows)
    low[is_mapped], high[is_mapped] = -np.inf, np.inf
    walls = (low, high) if np.isfinite([low, high]).any() else None
    edged = graph.hard_edges
    noises = [each if edge else None for each, edge in zip(graph.noise_moments, edged, strict=True)]
    mapped = tuple(bool(is_mapped[np.asarray(each.variables)[0]]) for each in graph.arrays.priors)
    variance = np.einsum("nii->ni", graph.prior_cov)
    ends = map(graph.ends, range(len(graph.arrays.factors)))
    shared = tuple(
        tuple(slot > 1 and len(end) > 1 and not np.ptp(end) for slot, end in enumerate(each))
        for each in ends
    )
    mean, variance, walls = jax.device_put((graph.prior_mean, variance, walls))
    fields = graph.arrays, noises, mean, variance, walls, None, shared, mapped
    inner, carried = graph.derived(walls_of), graph.derived(following_rows).copy()
    for level in graph.derived(levels):
        carried[np.asarray(level.group.rows)] = True
    plain = Target(*fields, inner and inner.without(graph, carried), graph.derived(levels))
    if not graph.derived(following_rows).any():
        white = None if any(mapped) else graph.derived(whitening)
        # Whitening mixes the rows, so none can turn back at a wall alone.
        return plain if white is None else replace(plain, whitening=white, inner=None)
    origin, jacobian = map(np.asarray, _about(plain, graph.derived(starting_beliefs)[0]))
    return replace(plain, whitening=following(graph, origin, jacobian, is_mapped))


@jax.jit
def _about(plain: Target, table: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A table in the unconstrained space, and how fast each entry changes with its own there."""
    free = jnp.nan_to_num(plain.unconstrained(table[:, :, None]), posinf=0.0, neginf=0.0)
    jacobian = jax.jvp(lambda at: plain.constrained(at)[0], [free], [jnp.ones_like(free)])[1]
    return free[:, :, 0], jacobian[:, :, 0]


def mapped_rows(graph: FlatGraph) -> np.ndarray:
    """The bounded variables, but for points and uniform ones: a map would distort their scale.

    A whitened coordinate cannot bounce off a wall, so a shared unknown is mapped in any case.
    """
    links, mapped = graph.derived(link_graph), np.zeros_like(graph.free)
    for group in graph.arrays.priors:
        rows = np.asarray(group.variables)
        bounces = is_uniform(group.family) or is_stepped(group.family)
        bounces &= not graph.derived(following_rows)[rows].any()
        bounces |= links is not None and bool(links.points[rows].any())
        mapped[rows] = not bounces and not is_unbounded(Priors.distribution, group)
    return mapped


def log_factors(
    group: Factors, noise: Moments | None, shared: Sequence[bool], table: jax.Array
) -> jax.Array:
    """Each factor's log density (factors, replicas), kept finite."""

    def of_row(both: tuple[Factors, Moments | None], vectors: list[jax.Array]) -> jax.Array:
        (row, noise), outside = both, jnp.asarray(-IMPOSSIBLE)
        if kind.isotropic:
            rest = [jnp.zeros(())] * (kind.sizes[0] - 1)
            vectors = [jnp.stack([vectors[0], *rest]), jnp.zeros(kind.sizes[0]), *vectors[2:]]
        if noise is not None:  # a slope toward the noise's mean leads back over the edge
            error = row.residual(vectors) - noise.mean
            outside -= jnp.nan_to_num(small.dot(error, small.solve(noise.cov, error)))
        exact = row.log_density(vectors)
        return jnp.where(row.active, jnp.where(exact > -jnp.inf, exact, outside), 0.0)

    kind = group.kind
    vectors = [
        table[end[0], :size] if is_shared else take_rows(table[:, :size], end)
        for end, size, is_shared in zip(group.ends, kind.sizes, shared, strict=True)
    ]
    if kind.isotropic:
        vectors[:2] = [_lengths(table[:, : kind.sizes[0]], *group.ends[:2])] * 2
    rows = [None if each else 0 for each in shared]
    return jax.vmap(jax.vmap(of_row, (None, -1), -1), (0, rows))((group, noise), vectors)


@jax.custom_vjp
def _lengths(table: jax.Array, first: jax.Array, second: jax.Array) -> jax.Array:
    """Pairs' distances (pairs, replicas). The gradient written out is four times as fast."""
    return _lengths_forward(table, first, second)[0]


def _lengths_forward(
    table: jax.Array, first: jax.Array, second: jax.Array
) -> tuple[jax.Array, Any]:
    gaps = take_rows(table, first) - take_rows(table, second)
    lengths = jnp.sqrt(small.total(gaps[:, axis] ** 2 for axis in range(gaps.shape[1])) + 1e-200)
    return lengths, (table, first, second, gaps, lengths)


def _lengths_backward(kept: Any, cotangent: jax.Array) -> tuple[jax.Array, None, None]:
    table, first, second, gaps, lengths = kept
    force, zero = (cotangent / lengths)[:, None] * gaps, jnp.zeros_like(table)
    pushed, pulled = (zero.at[end].add(force, mode="promise_in_bounds") for end in (first, second))
    return pushed - pulled, None, None


_lengths.defvjp(_lengths_forward, _lengths_backward)


def _each(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run `function(row, values)` over a group's rows and over the replicas."""
    return jax.vmap(jax.vmap(function, in_axes=(None, -1), out_axes=-1))


def _bounced(free: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """Fold space at the walls, which is the same as to reflect a trajectory off them."""
    boxed = jnp.isfinite(high - low)
    start, period = jnp.where(boxed, low, 0.0), jnp.where(boxed, 2 * (high - low), 1.0)
    free = free - boxed * period * jnp.floor((free - start) / period)
    free = jnp.where(free < low, 2 * low - free, free)
    return jnp.where(free > high, 2 * high - free, free)


def _forward(prior: Priors, free: jax.Array) -> tuple[jax.Array, jax.Array]:
    transform = dist.biject_to(prior.distribution().support)
    before = shaped(free, transform.inverse_shape(prior.shape))
    after = transform(before)
    return _padded(after, len(free)), transform.log_abs_det_jacobian(before, after).sum()


def _backward(prior: Priors, vector: jax.Array) -> jax.Array:
    transform = dist.biject_to(prior.distribution().support)
    return _padded(transform.inv(shaped(vector, prior.shape)), len(vector))


def _padded(value: jax.Array, width: int) -> jax.Array:
    return jnp.pad(value.ravel(), (0, width - value.size))


def _written(table: jax.Array, group: Priors, values: jax.Array) -> jax.Array:
    return table.at[jnp.where(group.active, group.variables, len(table))].set(values, mode="drop")
