"""Importance weights. The last axis runs over particles, and the first over beliefs."""

import numpy as np

# Stands for log 0. Being finite, it can be divided out again, and a particle that breaks one
# constraint still ranks above a particle that breaks two.
IMPOSSIBLE = -1e12


def normalized(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1."""
    # The floor keeps `exp` off its slow path for underflow.
    weights = np.exp(np.maximum(log_weights - log_weights.max(axis=-1, keepdims=True), -200.0))
    return weights / weights.sum(axis=-1, keepdims=True)


def effective_size(weights: np.ndarray) -> np.ndarray:
    return 1 / np.einsum("...n,...n->...", weights, weights)


def have_vanished(log_weights: np.ndarray) -> np.ndarray:
    """True for the beliefs whose particles are all impossible."""
    return log_weights.max(axis=-1) < IMPOSSIBLE / 2


def levelled(log_weights: np.ndarray, count: int) -> np.ndarray:
    """Weights with the `count` largest made equal, so that at least as many particles matter."""
    # Among impossible particles this picks `count`, not all.
    untied = log_weights * (1 + 1e-12 * np.arange(log_weights.shape[-1]))
    ceiling = np.partition(untied, -count, axis=-1)[..., -count, None]
    return normalized(np.minimum(untied, ceiling))


def usable(log_weights: np.ndarray) -> np.ndarray:
    """Normalized weights. Those of a depleted belief are levelled: it is wide, not falsely sure."""
    weights, least = normalized(log_weights), least_size(log_weights.shape[-1])
    depleted = effective_size(weights) < least
    if depleted.any():
        weights[depleted] = levelled(log_weights[depleted], least)
    return weights


def least_size(particles: int) -> int:
    """The effective sample size below which a belief is depleted."""
    return max(int(np.sqrt(particles) / 2), 2)


def resample(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """Systematic resampling: ascending indices (beliefs, count)."""
    beliefs, particles = weights.shape
    reached = np.cumsum(weights, axis=1) * count + rng.random((beliefs, 1))
    passed = np.minimum(reached.astype(np.intp), count)
    passed[:, -1] = count
    copies = np.diff(passed, axis=1, prepend=0)
    return np.repeat(np.tile(np.arange(particles), beliefs), copies.ravel()).reshape(beliefs, count)


def take(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The particles (beliefs, count) of `values` (beliefs, particles, ...)."""
    flat = indices + values.shape[1] * np.arange(len(values))[:, None]
    return values.reshape(-1, *values.shape[2:]).take(flat, axis=0)


def winding_order(points: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """An order that winds through each cloud in strips.

    Resampling `count` particles in this order spreads them evenly, which halves their error.
    """
    order = np.argsort(points[..., 0], axis=1)
    if points.shape[2] == 1:
        return order
    strips = np.floor(np.cumsum(take(weights, order), axis=1) * round(np.sqrt(count)) * (1 - 1e-9))
    across = take(points[..., 1], order)
    across = across - across.min(axis=1, keepdims=True)
    across /= 2 * across.max(axis=1, keepdims=True) + 1e-300
    return take(order, np.argsort(strips + np.where(strips % 2, 0.5 - across, across), axis=1))


def largest_shift(
    before: tuple[np.ndarray, np.ndarray], after: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """The Kolmogorov distance between two (points, weights), in the entry where it is largest."""
    points = np.concatenate([before[0], after[0]], axis=1)
    signed = np.concatenate([before[1], -after[1]], axis=1)
    largest = np.zeros(len(points))
    for entry in np.moveaxis(points, 2, 0):
        gaps = np.cumsum(take(signed, np.argsort(entry, axis=1)), axis=1)
        largest = np.maximum(largest, np.abs(gaps).max(axis=1) * (np.ptp(entry, axis=1) > 0))
    return largest
