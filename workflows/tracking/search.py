"""Finding each mover, and finding it again: a Gaussian-sum filter with no starting position.

A range tells a belief that is too wide for a tangent only that it lies on a ring. Such a belief is
replaced by Gaussians all around the ring, among which later ranges choose. A range that fits no
Gaussian starts a faint ring too, which takes over if the track was lost.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fgraph.numerics.small import dot, matmul, matvec, solve
from fgraph.workflows.tracking.scans import chunks, compiled, joined

OK, AMBIGUOUS, UNCONSTRAINED = range(3)

# By dimension: the Gaussians on a ring or sphere, and each one's sd along it, in radians.
_RING = {2: (15, 0.22), 3: (39, 0.3)}
_TOO_WIDE = 1.6
# The chance that a node is not where it was tracked, and the least weight worth a ring.
_LOST, _FAINT = 1e-6, 1e-4
# Another mover's error lasts for many ranges and is partly one's own, so its variance counts more.
_ECHO = 10.0
_SAME_MODE = 3.5**2
_ONE_MODE, _TWO_MODES = 0.95, 0.75
# Across the anchors' plane a range has no slope, yet its curvature confines a node there as a
# measurement of this many times range times noise in variance would.
FLAT_VARIANCE = 10.0


class Mixture(NamedTuple):
    """Gaussians over position and velocity, or over position alone."""

    weight: Any
    mean: Any
    cov: Any


class Visit(NamedTuple):
    """One range as one of its ends sees it.

    Attributes:
        node, elapsed: the mover, and the time since its last visit.
        partner, lag: the same of the other end; -1 for an anchor at `place` with `blur` variance.
        distance, variance: what the range says once it is calibrated, if it is `usable`.
    """

    node: Any
    elapsed: Any
    partner: Any
    lag: Any
    place: Any
    blur: Any
    rise: Any
    distance: Any
    variance: Any
    usable: Any


class Setting(NamedTuple):
    """Attributes:
    density: (movers, dim), of the white acceleration.
    anywhere: (2 dim,), the variances of a lost node's state.
    outliers, upward, tail: see `Noise`.
    point, normal: the anchors' plane; the normal is 0 unless they lie near it.
    folded: whether to keep the first mover on one side of that plane.
    """

    density: Any
    anywhere: Any
    outliers: Any
    upward: Any
    tail: Any
    point: Any
    normal: Any
    folded: Any


class Found(NamedTuple):
    """After each visit: the position's moments, its heaviest mode's, and the range's `Trust`."""

    mean: Any
    cov: Any
    best: Any
    best_cov: Any
    status: Any
    inlier: Any
    doubt: Any


def search(visits: Visit, means: np.ndarray, covs: np.ndarray, setting: Setting) -> Found:
    """Filter the visits, from each mover's first mean (movers, 2 dim) and covariance."""
    count = _RING[setting.point.size][0] + 1
    weights = np.tile(np.eye(count)[0], (len(means), 1))
    state = Mixture(weights, *(np.repeat(each[:, None], count, axis=1) for each in (means, covs)))
    parts = []
    for chunk in chunks(visits):
        state, found = _run(state, chunk, setting)
        parts.append(found)
    return joined(parts, len(visits.node))


def outlier_density(error: Any, variance: Any, share: Any, upward: Any, tail: Any) -> Any:
    """A Cauchy density of mass `share`, with `upward` of it above 0, wider than the Gaussian."""
    tail = (tail**2 + 9 * variance) ** 0.5
    side = (error > 0) * upward + (error <= 0) * (1 - upward)
    return share * side * 2 * tail / (np.pi * (tail**2 + error**2))


@compiled
def _run(state: Mixture, visits: Visit, setting: Setting) -> tuple[Mixture, Found]:
    dim = len(setting.point)

    def advance(state: Mixture, visit: Visit) -> tuple[Mixture, Any]:
        def predicted(node: jax.Array, elapsed: jax.Array) -> Mixture:
            weight, mean, cov = (each[node] for each in state)
            coast = partial(_coasted, dt=elapsed, density=setting.density[node])
            return Mixture(weight, *jax.vmap(coast)(mean, cov))

        other = Mixture(jnp.ones(1), visit.place[None], visit.blur * jnp.eye(dim)[None])
        if len(state.weight) > 1:
            anchor = Mixture(jnp.eye(2)[0], *(jnp.repeat(each, 2, axis=0) for each in other[1:]))
            other = jax.lax.cond(
                visit.partner < 0,
                lambda: anchor,
                lambda: _halves(_seen(predicted(visit.partner, visit.lag), visit.partner, setting)),
            )
            other = other._replace(cov=other.cov * jnp.where(visit.partner < 0, 1.0, _ECHO))
        prior = predicted(visit.node, visit.elapsed)
        own, trust = _updated(prior, other, visit, setting)
        own = jax.tree.map(partial(jnp.where, visit.usable), own, prior)
        state = jax.tree.map(lambda every, one: every.at[visit.node].set(one), state, own)
        return state, (Mixture(own.weight, own.mean[:, :dim], own.cov[:, :dim, :dim]), trust)

    state, (beliefs, trust) = jax.lax.scan(advance, state, visits)
    seen = jax.vmap(_seen, (0, 0, None))(beliefs, visits.node, setting)
    return state, Found(*jax.vmap(_described)(seen), *trust)


def _coasted(mean: jax.Array, cov: jax.Array, dt: jax.Array, density: jax.Array) -> Any:
    dim = len(density)
    time = dt * (np.arange(2 * dim) < dim)
    cov = cov + time[:, None] * jnp.roll(cov, -dim, axis=0)
    cov = cov + time * jnp.roll(cov, -dim, axis=1)
    noise = jnp.kron(jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), jnp.diag(density))
    return mean + time * jnp.roll(mean, -dim), cov + noise


def _updated(prior: Mixture, other: Mixture, visit: Visit, setting: Setting) -> Any:
    """The belief after a range to a node that is at one of `other`, and the range's fit."""

    def update(mean: jax.Array, cov: jax.Array) -> Any:
        options = [
            _tangent(mean, cov, Mixture(*(each[k] for each in other)), visit, setting)
            for k in range(len(other.weight))
        ]
        chosen = options[0]
        if len(options) > 1:
            chosen = jax.tree.map(partial(jnp.where, chosen[0] >= options[1][0]), *options)
        fits, strays = (sum(each[k] for each in options) for k in (0, 1))
        error, variance, cross, distance, wide = chosen[2:]
        fits = jnp.where(wide, 0.0, fits)
        inlier, gain = fits / (fits + strays), cross / variance
        mean = mean + inlier * error * gain
        cov = cov - inlier * (variance - (1 - inlier) * error**2) * jnp.outer(gain, gain)
        across = matvec(cov[:, : len(setting.normal)], setting.normal)
        slack = dot(across[: len(setting.normal)], setting.normal)
        slack += FLAT_VARIANCE * distance * jnp.sqrt(variance)
        return fits, strays, wide, variance, mean, cov - inlier * jnp.outer(across, across) / slack

    fits, strays, wide, variance, mean, cov = jax.vmap(update)(prior.mean, prior.cov)
    kept = Mixture(prior.weight * (fits + strays) * ~wide, mean, cov)
    inlier = prior.weight @ fits / (prior.weight @ (fits + strays))
    doubt = variance[kept.weight.argmax()] - visit.variance
    loose = prior._replace(weight=prior.weight * wide)

    def with_ring() -> Mixture:
        ring = _ring(loose, _merged(other), visit, setting)
        both = jax.tree.map(lambda *each: jnp.concatenate(each), kept, ring)
        heaviest = jax.lax.top_k(both.weight, len(kept.weight))[1]
        return jax.tree.map(lambda each: each[heaviest], both)

    needed = visit.usable & ((inlier < 0.5) | (loose.weight.sum() > _FAINT))
    new = jax.lax.cond(needed, with_ring, lambda: kept)
    return new._replace(weight=new.weight / new.weight.sum()), (inlier, doubt)


def _tangent(
    mean: jax.Array,
    cov: jax.Array,
    other: Mixture,
    visit: Visit,
    setting: Setting,
) -> tuple[jax.Array, ...]:
    """One Gaussian against one place of the other end. Curvature counts as noise."""
    (chance, place, blur), dim = other, len(other.mean)
    gap, spread = mean[:dim] - place, cov[:dim, :dim] + blur
    squared = dot(gap, gap) + visit.rise**2 + 1e-6 * visit.variance
    distance = jnp.sqrt(squared)
    slope = gap / distance
    cross = matvec(cov[:, :dim], slope)
    along, own = dot(slope, matvec(spread, slope)), dot(slope, cross[:dim])
    across = sum(spread[k, k] for k in range(dim)) - along
    variance = visit.variance + along + across**2 / (2 * squared + across)
    error = visit.distance - distance
    fits = jnp.exp(-(error**2) / (2 * variance)) / jnp.sqrt(2 * np.pi * variance)
    strays = outlier_density(error, variance, setting.outliers, setting.upward, setting.tail)
    width = sum(cov[k, k] for k in range(dim)) - own
    limit = (dim - 1) * ((_TOO_WIDE * _RING[dim][1]) ** 2 * squared + visit.variance)
    wide = (width > limit + across - width) | (own > squared + visit.variance + along - own)
    fits *= chance * (1 - setting.outliers)
    return fits, chance * strays, error, variance, cross, distance, wide


def _ring(loose: Mixture, other: Mixture, visit: Visit, setting: Setting) -> Mixture:
    """The loose Gaussians, and a faint chance of being anywhere, times the range's ring."""
    dim = len(other.mean)
    lost = Mixture(jnp.full(1, _LOST), jnp.zeros((1, 2 * dim)), jnp.diag(setting.anywhere)[None])
    parent = _merged(jax.tree.map(lambda *each: jnp.concatenate(each), loose, lost))
    count, angle = _RING[dim]
    radius = jnp.sqrt(jnp.maximum(visit.distance, 0) ** 2 - visit.rise**2)
    radius = jnp.fmax(radius, jnp.sqrt(visit.variance + jnp.abs(visit.rise) * visit.variance**0.5))
    stretch = jnp.hypot(radius, visit.rise) / radius
    area = 2 * (dim - 1) * np.pi * radius ** (dim - 1) * stretch / count
    thickness = visit.variance * stretch**2 + (dim - 1) * (angle**2 * radius) ** 2 / 2

    def piece(direction: Any) -> Mixture:
        place, outward = other.mean + radius * direction, jnp.outer(direction, direction)
        blur = thickness * jnp.eye(dim) + (angle * radius) ** 2 * (jnp.eye(dim) - outward)
        total, gap = parent.cov[:dim, :dim] + blur + other.cov, place - parent.mean[:dim]
        solved = solve(total, jnp.column_stack([parent.cov[:dim], gap]))
        density = jnp.exp(-dot(gap, solved[:, -1]) / 2) / jnp.sqrt(
            jnp.linalg.det(2 * np.pi * total)
        )
        moved = matmul(parent.cov[:, :dim], solved)
        cov = parent.cov - moved[:, :-1]
        weight = parent.weight * (1 - setting.outliers) * area * density
        return Mixture(weight, parent.mean + moved[:, -1], (cov + cov.T) / 2)

    gap = parent.mean[:dim] - other.mean
    error = visit.distance - jnp.sqrt(dot(gap, gap) + visit.rise**2)
    strays = outlier_density(error, parent.cov[0, 0], setting.outliers, 0.5, setting.tail)
    unmoved, pieces = parent._replace(weight=parent.weight * strays), jax.vmap(piece)(_around(dim))
    return jax.tree.map(lambda many, one: jnp.concatenate([many, one[None]]), pieces, unmoved)


def _around(dim: int) -> np.ndarray:
    """Directions that cover a circle or a sphere evenly."""
    count = _RING[dim][0]
    steps = np.arange(count) + 0.5
    turns = 2 * np.pi * steps * (1 / count if dim == 2 else (3 - np.sqrt(5)) / 2)
    level = np.column_stack([np.cos(turns), np.sin(turns)])
    if dim == 2:
        return level
    heights = 1 - 2 * steps / count
    return np.column_stack([level * np.sqrt(1 - heights**2)[:, None], heights])


def _seen(belief: Mixture, node: jax.Array, setting: Setting) -> Mixture:
    """The positions, reflected to one side of the anchors' plane if the sides are alike."""
    dim, normal = len(setting.normal), setting.normal

    def reflected(mean: jax.Array, cov: jax.Array) -> tuple[jax.Array, jax.Array]:
        flip = setting.folded & (node == 0) & (dot(mean - setting.point, normal) < 0)
        mirror = jnp.eye(dim) - 2 * flip * jnp.outer(normal, normal)
        mean = setting.point + matvec(mirror, mean - setting.point)
        return mean, matmul(mirror, matmul(cov, mirror))

    positions = belief.mean[:, :dim], belief.cov[:, :dim, :dim]
    return Mixture(belief.weight, *jax.vmap(reflected)(*positions))


def _merged(belief: Mixture) -> Mixture:
    """One Gaussian with the total weight and the moments."""
    weight = belief.weight + 1e-200
    share = weight / weight.sum()
    mean = (share[:, None] * belief.mean).sum(axis=0)
    gaps = belief.mean - mean
    second = belief.cov + gaps[:, :, None] * gaps[:, None]
    return Mixture(weight.sum(), mean, (share[:, None, None] * second).sum(axis=0))


def _heaviest_mode(belief: Mixture) -> tuple[Mixture, Mixture]:
    """The Gaussians that overlap the heaviest, and the others."""
    top = belief.weight.argmax()

    def overlaps(mean: jax.Array, cov: jax.Array) -> jax.Array:
        gap = mean - belief.mean[top]
        is_alike = jnp.trace(cov) < 25 * jnp.trace(belief.cov[top])
        return is_alike & (dot(gap, solve(cov + belief.cov[top], gap)) < _SAME_MODE)

    near = jax.vmap(overlaps)(belief.mean, belief.cov)
    return belief._replace(weight=belief.weight * near), belief._replace(
        weight=belief.weight * ~near
    )


def _halves(belief: Mixture) -> Mixture:
    return jax.tree.map(lambda *each: jnp.stack(each), *map(_merged, _heaviest_mode(belief)))


def _described(belief: Mixture) -> tuple[jax.Array, ...]:
    first, rest = _heaviest_mode(belief)
    best, whole = _merged(first), _merged(belief)
    has_two = best.weight + _heaviest_mode(rest)[0].weight.sum() > _TWO_MODES
    status = jnp.where(best.weight > _ONE_MODE, OK, jnp.where(has_two, AMBIGUOUS, UNCONSTRAINED))
    return whole.mean, whole.cov, best.mean, best.cov, status
