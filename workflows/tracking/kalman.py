"""The Kalman filter and the Rauch-Tung-Striebel smoother over a group's joint state.

The state is the movers' positions, then their velocities, then whatever stays constant. A row
advances only its own two ends, each by the time since its last row. The smoother filters each
chunk again on its way back, so it never holds every row's covariance.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fgraph.workflows.tracking.scans import CHUNK, chunks, compiled, joined

Gaussian = tuple[jax.Array, jax.Array]

_ENTRIES_IN_A_CHUNK = 1 << 22


class Rows(NamedTuple):
    """Linear measurements `target = slopes @ state[columns] + noise`, a few to a row.

    Attributes:
        moved: (rows, axes), the entries of the positions that advance before the row.
        elapsed, density: (rows, axes), by how long, and under what white acceleration.
        columns: (rows, entries), the entries that the row is about.
        slopes: (rows, measurements, entries).
        target, precision: (rows, measurements).
    """

    moved: Any
    elapsed: Any
    density: Any
    columns: Any
    slopes: Any
    target: Any
    precision: Any


class Marginals(NamedTuple):
    """Each row's `mean` and `cov` of its `columns`, and the `velocity` of what it `moved`."""

    mean: Any
    cov: Any
    velocity: Any


class Smoothed(NamedTuple):
    """Attributes:
    energy, freedom: (rows, axes), the squared size of the estimated acceleration in its own
        sds, and what that is expected to be. Their ratio says how to change the density.
    last: the whole state after the last row.
    """

    marginals: Marginals
    energy: np.ndarray
    freedom: np.ndarray
    last: tuple[np.ndarray, np.ndarray]


def filtered(rows: Rows, prior: Any, positions: int) -> Marginals:
    """`prior` is the state's mean and covariance, and `positions` the number of those entries."""
    parts = []
    for chunk in chunks(rows, chunk_length(len(prior[0]))):
        prior, _, marginals = _forward(prior, chunk, positions)
        parts.append(marginals)
    return joined(parts, len(rows.target))


def smoothed(rows: Rows, prior: Any, positions: int) -> Smoothed:
    state, starts = prior, []
    for chunk in chunks(rows, chunk_length(len(prior[0]))):
        starts.append((state, chunk))
        state = jax.block_until_ready(_forward(state, chunk, positions)[0])
    last, parts = (np.asarray(state[0]), np.asarray(state[1])), []
    for start, chunk in reversed(starts):
        state, part = _backward(state, _forward(start, chunk, positions)[1], chunk, positions)
        parts.append(jax.device_get(part))
    marginals, energy, freedom = joined(parts[::-1], len(rows.target))
    return Smoothed(marginals, energy, freedom, last)


def chunk_length(size: int) -> int:
    return int(np.clip(_ENTRIES_IN_A_CHUNK // size**2, 8, CHUNK))


class _Step(NamedTuple):
    """A row's motion: the time (size,) for each entry, which entries (size, 2 axes) the
    acceleration drives, and its covariance on those."""

    time: jax.Array
    driven: jax.Array
    noise: jax.Array


def _step(row: Rows, size: int, positions: int) -> _Step:
    dt, density = row.elapsed, row.density
    driven = jax.nn.one_hot(jnp.concatenate([row.moved, row.moved + positions]), size).T
    cubic, square, plain = (jnp.diag(density * dt**power / power) for power in (3, 2, 1))
    return _Step(driven[:, : len(dt)] @ dt, driven, jnp.block([[cubic, square], [square, plain]]))


def _coasted(state: Gaussian, time: jax.Array, positions: int) -> Gaussian:
    mean, cov = state
    cov = cov + time[:, None] * jnp.roll(cov, -positions, axis=0)
    return mean + time * jnp.roll(mean, -positions), cov + time * jnp.roll(cov, -positions, axis=1)


def _marginals(state: Gaussian, row: Rows, positions: int) -> Marginals:
    mean, cov = state
    block = cov[row.columns][:, row.columns]
    return Marginals(mean[row.columns], block, mean[row.moved + positions])


@partial(compiled, static_argnums=2)
def _forward(state: Gaussian, rows: Rows, positions: int) -> tuple[Gaussian, Any, Marginals]:
    """The last state; each row's prediction and motion, for the way back; and the marginals."""
    size = len(state[0])
    steps = jax.vmap(partial(_step, size=size, positions=positions))(rows)
    noises = steps.driven @ steps.noise @ steps.driven.mT
    slopes = rows.slopes @ jax.nn.one_hot(rows.columns, size)

    def advance(state: Gaussian, row: Any) -> tuple[Gaussian, Any]:
        time, noise, *measurements = row
        mean, cov = _coasted(state, time, positions)
        predicted = mean, cov = mean, cov + noise
        for slope, target, precision in zip(*measurements, strict=True):
            cross = (cov * slope).sum(axis=1)
            weight = precision / (1 + precision * (slope * cross).sum())
            mean = mean + cross * weight * (target - (slope * mean).sum())
            cov = (cov + cov.T) / 2 - weight * jnp.outer(cross, cross)
        return (mean, cov), (predicted, (mean, cov))

    each_row = steps.time, noises, slopes, rows.target, rows.precision
    last, (predicted, updated) = jax.lax.scan(advance, state, each_row)
    marginals = jax.vmap(partial(_marginals, positions=positions))(updated, rows)
    return last, (predicted, steps), marginals


@partial(compiled, static_argnums=3)
def _backward(state: Gaussian, kept: Any, rows: Rows, positions: int) -> tuple[Gaussian, Any]:
    """Takes each step's estimated acceleration out again, which never inverts its covariance."""

    def retreat(state: Gaussian, predicted: Gaussian, step: _Step) -> tuple[Gaussian, jax.Array]:
        (mean, cov), driven, noise = state, step.driven, step.noise
        lifted = predicted[1] * (1 + 1e-13 * jnp.eye(len(mean)))
        root = jax.lax.linalg.cholesky(lifted, symmetrize_input=False)
        solved = jax.scipy.linalg.cho_solve((root, True), driven)
        pull, reach = (mean - predicted[0]) @ solved, cov @ solved
        explained = noise @ (solved.T @ (driven - reach))
        push, spread = noise @ pull, driven @ noise
        shared = spread @ reach.T
        cov = cov - shared - shared.T + driven @ (noise - explained @ noise) @ driven.T
        earlier = _coasted((mean - driven @ push, (cov + cov.T) / 2), -step.time, positions)
        return earlier, jnp.stack([pull * push, jnp.diag(explained)])

    def stay(state: Gaussian, predicted: Gaussian, step: _Step) -> tuple[Gaussian, jax.Array]:
        return state, jnp.zeros((2, len(step.noise)))

    def back(state: Gaussian, row: Any) -> tuple[Gaussian, Any]:
        earlier, figures = jax.lax.cond(row[1].time.any(), retreat, stay, state, *row)
        return earlier, (state, figures)

    first, (states, figures) = jax.lax.scan(back, state, kept, reverse=True)
    energy, freedom = figures.reshape(len(figures), 2, 2, -1).sum(axis=2).swapaxes(0, 1)
    return first, (
        jax.vmap(partial(_marginals, positions=positions))(states, rows),
        energy,
        freedom,
    )
