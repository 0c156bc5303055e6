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

from fgraph.inference.filtering.kalman import Gaussian, Innovation, predict, propagate, update
from fgraph.inference.filtering.mixtures import Mixture
from fgraph.inference.filtering.scans import scan
from fgraph.models.measurements import slant_distance
from fgraph.models.motion import acceleration_noise, coast
from fgraph.numerics.compiling import quick_jit
from fgraph.numerics.small import diagonal, dot, matvec
from fgraph.workflows.tracking.noise import Outliers, curvature_variance, flat_variance

# By dimension: the Gaussians on a ring or sphere, and each one's sd along it, in radians.
_RING_PIECES, _RING_ANGLE = {2: 15, 3: 39}, {2: 0.22, 3: 0.3}
# A Gaussian that subtends this many times that angle is too wide for a tangent.
_TOO_WIDE = 1.6
# The chance that a node is not where it was tracked, and the least weight worth a ring.
_LOST, _FAINT = 1e-6, 1e-4
# Another mover's error lasts for many ranges and is partly one's own, so its variance counts more.
_ECHO = 10.0
# As a share of the noise's variance: keeps a squared distance from 0.
_SOFTENING = 1e-6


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
    point, normal: the anchors' plane; the normal is 0 unless they lie near it.
    folded: whether to keep the first mover on one side of that plane.
    """

    density: Any
    anywhere: Any
    outliers: Outliers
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
    prediction_variance: Any


class _Tangent(NamedTuple):
    """One Gaussian against one place of the other end. `fits` and `strays` are the densities of
    the range as an inlier and as an outlier."""

    fits: Any
    strays: Any
    innovation: Innovation
    distance: Any
    is_wide: Any


def search(visits: Visit, means: np.ndarray, covs: np.ndarray, setting: Setting) -> Found:
    """Filter the visits, from each mover's first mean (movers, 2 dim) and covariance."""
    count = _RING_PIECES[setting.point.size] + 1
    weights = np.tile(np.eye(count)[0], (len(means), 1))
    state = Mixture(weights, *(np.repeat(each[:, None], count, axis=1) for each in (means, covs)))
    return scan(partial(_run, setting=setting), state, visits)


@quick_jit
def _run(state: Mixture, visits: Visit, setting: Setting) -> tuple[Mixture, Found]:
    dim = len(setting.point)

    def advance(state: Mixture, visit: Visit) -> tuple[Mixture, Any]:
        def predicted(node: jax.Array, dt: jax.Array) -> Mixture:
            belief = Mixture(*(each[node] for each in state))
            noise = acceleration_noise(setting.density[node], dt)
            moved = jax.vmap(lambda each: predict(each, partial(coast, dt=dt), noise))
            return Mixture(belief.weight, *moved(belief.gaussians))

        def partner() -> Mixture:
            belief = _seen(predicted(visit.partner, visit.lag).head(dim), visit.partner, setting)
            halves = jax.tree.map(lambda *x: jnp.stack(x), *map(Mixture.merged, belief.split()))
            return halves._replace(cov=_ECHO * halves.cov)

        other = Mixture(jnp.ones(1), visit.place[None], visit.blur * jnp.eye(dim)[None])
        if len(state.weight) > 1:
            anchor = other.plus(other._replace(weight=jnp.zeros(1)))
            other = jax.lax.cond(visit.partner < 0, lambda: anchor, partner)
        prior = predicted(visit.node, visit.elapsed)
        own, trust = _updated(prior, other, visit, setting)
        own = jax.tree.map(partial(jnp.where, visit.usable), own, prior)
        state = jax.tree.map(lambda every, one: every.at[visit.node].set(one), state, own)
        return state, (own.head(dim), trust)

    state, (beliefs, trust) = jax.lax.scan(advance, state, visits)
    seen = jax.vmap(_seen, (0, 0, None))(beliefs, visits.node, setting)
    whole, best, status = jax.vmap(Mixture.summary)(seen)
    return state, Found._make([*whole, *best, status, *trust])


def _updated(prior: Mixture, other: Mixture, visit: Visit, setting: Setting) -> Any:
    """The belief after a range to a node that is at one of `other`, and the range's fit."""

    def measured(state: Gaussian) -> Any:
        places = map(Mixture._make, zip(*other, strict=True))
        options = [_tangent(state, place, visit, setting) for place in places]
        chosen = options[0]
        if len(options) > 1:
            chosen = jax.tree.map(partial(jnp.where, chosen.fits >= options[1].fits), *options)
        fits = jnp.where(chosen.is_wide, 0.0, sum(each.fits for each in options))
        strays, variance = sum(each.strays for each in options), chosen.innovation.cov[0, 0]
        state = update(state, chosen.innovation, inlier := fits / (fits + strays))
        height = propagate(state, lambda x: dot(setting.normal, x[: len(setting.normal)])[None])
        held = height.innovation(height.mean, flat_variance(chosen.distance, variance))
        return fits, strays, chosen.is_wide, variance, update(state, held, inlier)

    fits, strays, is_wide, variance, states = jax.vmap(measured)(prior.gaussians)
    kept = Mixture(prior.weight * (fits + strays) * ~is_wide, *states)
    inlier = prior.weight @ fits / (prior.weight @ (fits + strays))
    loose = prior._replace(weight=prior.weight * is_wide)
    new = jax.lax.cond(
        visit.usable & ((inlier < 0.5) | (loose.weight.sum() > _FAINT)),
        lambda: kept.plus(_ring(loose, other.merged(), visit, setting)).pruned(len(kept.weight)),
        lambda: kept,
    )
    trust = inlier, variance[kept.weight.argmax()] - visit.variance
    return new._replace(weight=new.weight / new.weight.sum()), trust


def _tangent(state: Gaussian, other: Mixture, visit: Visit, setting: Setting) -> _Tangent:
    """The other end's variance and the range's curvature count as noise."""
    dim, rise = len(other.mean), jnp.sqrt(visit.rise**2 + _SOFTENING * visit.variance)
    own = propagate(state, lambda x: slant_distance(x[:dim], other.mean, rise)[None])
    theirs = propagate(other.gaussians, lambda x: slant_distance(state.mean[:dim], x, rise)[None])
    distance, along, their_along = own.mean[0], own.cov[0, 0], theirs.cov[0, 0]
    across = sum(diagonal(state.cov)[:dim]) - along
    their_across = sum(diagonal(other.cov)) - their_along
    noise = visit.variance + their_along + curvature_variance(distance, across + their_across)
    innovation = own.innovation(visit.distance, noise)
    fits, strays = setting.outliers.densities(innovation.residual[0], innovation.cov[0, 0])

    widest = (dim - 1) * ((_TOO_WIDE * _RING_ANGLE[dim] * distance) ** 2 + visit.variance)
    bends_around = across > widest + their_across
    reaches_past = along > distance**2 + visit.variance + their_along
    is_wide = bends_around | reaches_past
    return _Tangent(other.weight * fits, other.weight * strays, innovation, distance, is_wide)


def _ring(loose: Mixture, other: Mixture, visit: Visit, setting: Setting) -> Mixture:
    """The loose Gaussians, and a faint chance of being anywhere, times the range's ring."""
    dim = len(other.mean)
    lost = Mixture(jnp.array(_LOST), jnp.zeros(2 * dim), jnp.diag(setting.anywhere))
    parent, angle = loose.plus(lost).merged(), _RING_ANGLE[dim]
    position = propagate(parent.gaussians, lambda x: x[:dim])
    radius = jnp.sqrt(jnp.maximum(visit.distance, 0) ** 2 - visit.rise**2)
    radius = jnp.fmax(radius, jnp.sqrt(visit.variance + jnp.abs(visit.rise) * visit.variance**0.5))
    stretch = jnp.hypot(radius, visit.rise) / radius
    area = 2 * (dim - 1) * np.pi * radius ** (dim - 1) * stretch / _RING_PIECES[dim]
    thickness = visit.variance * stretch**2 + (dim - 1) * (angle**2 * radius) ** 2 / 2

    def piece(direction: Any) -> Mixture:
        sideways = jnp.eye(dim) - jnp.outer(direction, direction)
        blur = thickness * jnp.eye(dim) + (angle * radius) ** 2 * sideways
        innovation = position.innovation(other.mean + radius * direction, blur + other.cov)
        density = (1 - setting.outliers.share) * jnp.exp(innovation.log_likelihood)
        return Mixture(parent.weight * area * density, *update(parent.gaussians, innovation))

    error = visit.distance - slant_distance(position.mean, other.mean, visit.rise)
    _, strays = setting.outliers._replace(upward=0.5).densities(error, parent.cov[0, 0])
    return jax.vmap(piece)(_around(dim)).plus(parent._replace(weight=parent.weight * strays))


def _around(dim: int) -> np.ndarray:
    """Directions that cover a circle or a sphere evenly."""
    count = _RING_PIECES[dim]
    steps = np.arange(count) + 0.5
    turns = 2 * np.pi * steps * (1 / count if dim == 2 else (3 - np.sqrt(5)) / 2)
    level = np.column_stack([np.cos(turns), np.sin(turns)])
    if dim == 2:
        return level
    heights = 1 - 2 * steps / count
    return np.column_stack([level * np.sqrt(1 - heights**2)[:, None], heights])


def _seen(belief: Mixture, node: jax.Array, setting: Setting) -> Mixture:
    """The positions, reflected to one side of the anchors' plane if the sides are alike."""
    point, normal = setting.point, setting.normal

    def reflected(position: Gaussian) -> Gaussian:
        flip = setting.folded & (node == 0) & (dot(position.mean - point, normal) < 0)
        mirror = jnp.eye(len(normal)) - 2 * flip * jnp.outer(normal, normal)
        return predict(position, lambda x: point + matvec(mirror, x - point), 0.0)

    return Mixture(belief.weight, *jax.vmap(reflected)(belief.gaussians))
