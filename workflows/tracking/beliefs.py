"""What the online tracker carries from step to step: a few Gaussians over each node's state."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import special
from scipy.cluster import vq

from fgraph.diagnostics import Status
from fgraph.errors import InferenceError
from fgraph.inference.linear.rules import sigma_points
from fgraph.models.motion import Motion, noise_covariance, square_root
from fgraph.modes import find_modes, may_have_modes
from fgraph.numerics.padding import bucket

# A mixture always has this many Gaussians, so that one compiled program serves all.
PIECES = 12
_LEAST_DRAWS = 10


class Belief(NamedTuple):
    """Weights (pieces,), means (pieces, size) and covariances; as a rule there is one piece."""

    weights: np.ndarray
    means: np.ndarray
    covs: np.ndarray

    @staticmethod
    def gaussian(mean: np.ndarray, cov: np.ndarray) -> "Belief":
        return Belief(np.ones(1), mean[None], cov[None])

    @property
    def is_mixture(self) -> bool:
        return len(self.weights) > 1

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        if not self.is_mixture:
            return self.means[0], self.covs[0]
        gaps = self.means - (mean := self.weights @ self.means)
        return mean, np.tensordot(self.weights, self.covs, 1) + (self.weights * gaps.T) @ gaps

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        pieces = rng.choice(len(self.weights), count, p=self.weights)
        scores = rng.standard_normal((count, self.means.shape[1], 1))
        return self.means[pieces] + (square_root(self.covs)[pieces] @ scores)[..., 0]

    def mixture(self, size: int) -> dist.Distribution:
        """Over the state's first `size` entries."""
        pieces = normals(self.means[:, :size], self.covs[:, :size, :size])
        return dist.MixtureSameFamily(dist.Categorical(probs=self.weights), pieces)


def normals(means: np.ndarray, covs: np.ndarray) -> dist.Distribution:
    roots = np.linalg.cholesky(_solid(covs))
    return dist.MultivariateNormal(means, scale_tril=roots, validate_args=False)


def predicted(beliefs: Sequence[Belief], motion: Motion, dt: float) -> list[Belief]:
    """Each Gaussian after `dt`, by the cubature rule, which is exact for a linear motion."""
    weights, means, covs = map(np.concatenate, zip(*beliefs, strict=True))
    points = means[:, None] + sigma_points("cubature", motion.size)[0] @ square_root(covs).mT
    padded = points[np.minimum(np.arange(bucket(len(points))), len(points) - 1)]
    moved = np.asarray(_moved(motion.function, padded, np.float64(dt)))[: len(points)]
    if not np.isfinite(moved).all():
        raise InferenceError(f"the motion's function returns NaN or infinity for a step of {dt:g}")
    gaps = moved - (means := moved.mean(axis=1))[:, None]
    covs = gaps.mT @ gaps / gaps.shape[1] + noise_covariance(motion, dt)
    ends = np.cumsum([0] + [len(each.weights) for each in beliefs]).tolist()
    return [Belief(weights[k], means[k], covs[k]) for k in map(slice, ends, ends[1:])]


@partial(jax.jit, static_argnums=0)
def _moved(function: Callable[..., Any], points: jax.Array, dt: jax.Array) -> jax.Array:
    return jax.vmap(jax.vmap(lambda state: function(state, dt)))(points)


def given_moments(prior: Belief, mean: np.ndarray, cov: np.ndarray) -> Belief:
    """The whole state, once its first entries have this posterior. The rest follows the prior."""
    (whole, spread), size = prior.moments(), len(mean)
    gain, left = _regression(spread, size)
    return Belief.gaussian(whole + gain @ (mean - whole[:size]), left + gain @ cov @ gain.T)


def given_draws(prior: Belief, draws: np.ndarray, rng: np.random.Generator | None) -> Belief:
    """The same from draws (count, size). With `rng`, pieces keep their shape."""
    size, (gains, left) = draws.shape[1], _regression(prior.covs, draws.shape[1])
    gaps, covs = draws - prior.means[:, None, :size], _solid(prior.covs[:, :size, :size])
    squares = (gaps * np.linalg.solve(covs, gaps.mT).mT).sum(axis=2)
    heights = np.log(prior.weights) - np.linalg.slogdet(covs)[1] / 2
    shares = special.softmax(heights[:, None] - squares / 2, axis=0)
    states = prior.means[:, None] + gaps @ gains.mT

    labels = np.zeros(len(draws), dtype=int) if rng is None else _clusters(draws, rng)
    pieces = []
    for label in np.unique(labels):
        share, members = shares[:, labels == label], states[:, labels == label]
        parts = members.reshape(share.size, -1), np.repeat(left, share.shape[1], axis=0)
        pieces.append((share.sum(), *Belief(share.ravel() / share.sum(), *parts).moments()))
    weights, means, covs = map(np.array, zip(*pieces, strict=True))
    copies = np.arange(PIECES if len(weights) > 1 else 1) % len(weights)
    weights = weights / np.bincount(copies) / weights.sum()
    return Belief(weights[copies], means[copies], covs[copies])


def status_of(draws: np.ndarray) -> Status:
    """By their shape alone. A backend would judge by one step's links, which are often too few."""
    if not may_have_modes(draws[:, None])[0]:
        return Status.OK
    widest = max(np.trace(mode.cov) for mode in find_modes(draws))
    return Status.AMBIGUOUS if widest < 0.25 * draws.var(axis=0).sum() else Status.UNCONSTRAINED


def _clusters(draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    centred = draws - draws.mean(axis=0)
    with warnings.catch_warnings(action="ignore"):  # about empty clusters, which are dropped
        centres, labels = vq.kmeans2(centred, PIECES, minit="++", rng=rng)
    counts = np.bincount(labels, minlength=PIECES)
    return vq.vq(centred, centres[counts >= min(_LEAST_DRAWS, counts.max())])[0]


def _regression(cov: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """How a state moves with its first `size` entries, and its covariance once they are known."""
    gain = np.linalg.solve(_solid(cov[..., :size, :size]), cov[..., :size, :]).mT
    gain[..., :size, :] = np.eye(size)
    left = cov - gain @ cov[..., :size, :]
    left[..., :size] = 0.0
    return gain, (left + left.mT) / 2


def _solid(cov: np.ndarray) -> np.ndarray:
    return cov + (1e-13 * cov + 1e-100) * np.eye(cov.shape[-1])
