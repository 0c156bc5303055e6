"""The Kalman filter and the Rauch-Tung-Striebel smoother over a whole linear, or linearized, log.

A row advances only some of the state's entries, each by its own time. The smoother filters each
chunk again on its way back, so it never holds every row's covariance.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fgraph.inference.filtering.kalman import Gaussian, predict, propagate, update
from fgraph.inference.filtering.scans import CHUNK, chunks, joined, scan
from fgraph.numerics.compiling import quick_jit
from fgraph.numerics.gaussians import nonsingular
from fgraph.numerics.shapes import AnyArray

# `move(state, elapsed)`, with a time for each entry. It is linear in the state, and `-elapsed`
# undoes it. Each new function compiles anew.
Move = Callable[[Float[Array, " size"], Float[Array, " size"]], Float[Array, " size"]]

_ENTRIES_IN_A_CHUNK, _SHORTEST_CHUNK = 1 << 22, 8


class Rows(NamedTuple):
    """The `driven` entries advance by `elapsed` and gain `process_noise`. Then come independent
    measurements, `value = jacobian @ state[columns] + noise`; a `precision` of 0 skips one."""

    driven: Int[np.ndarray, "rows driven"]
    elapsed: Float[np.ndarray, "rows driven"]
    process_noise: Float[np.ndarray, "rows driven driven"]
    columns: Int[np.ndarray, "rows columns"]
    jacobian: Float[np.ndarray, "rows values columns"]
    value: Float[np.ndarray, "rows values"]
    precision: Float[np.ndarray, "rows values"]


class Marginals(NamedTuple):
    """After each row: the moments of its `columns`, and the mean of its `driven` entries."""

    mean: Float[AnyArray, "rows columns"]
    cov: Float[AnyArray, "rows columns columns"]
    driven: Float[AnyArray, "rows driven"]


class Smoothed(NamedTuple):
    """`energy` is the squared size of the estimated process noise in its own sds, and `freedom`
    what that is expected to be: their ratio says how to rescale it. `last` is the final state."""

    marginals: Marginals
    energy: Float[np.ndarray, "rows driven"]
    freedom: Float[np.ndarray, "rows driven"]
    last: Gaussian


def filtered(prior: Gaussian, rows: Rows, move: Move) -> Marginals:
    return scan(lambda *at: _forward(*at, move)[:2], prior, rows, chunk_length(len(prior.mean)))


def smoothed(prior: Gaussian, rows: Rows, move: Move) -> Smoothed:
    state, starts = prior, []
    for chunk in chunks(rows, chunk_length(len(prior.mean))):
        starts.append((state, chunk))
        state = jax.block_until_ready(_forward(state, chunk, move)[0])
    last, parts = jax.device_get(state), []
    for start, chunk in reversed(starts):
        state, part = _backward(state, _forward(start, chunk, move)[2], chunk, move)
        parts.append(jax.device_get(part))
    return Smoothed._make([*joined(parts[::-1], rows), last])


def chunk_length(size: int) -> int:
    return int(np.clip(_ENTRIES_IN_A_CHUNK // size**2, _SHORTEST_CHUNK, CHUNK))


def _spread(rows: Rows, size: int) -> tuple[Float[Array, "rows size"], Array]:
    """Each entry's time, and the matrices (rows, size, driven) that place the driven entries."""
    loading = jax.nn.one_hot(rows.driven, size).mT
    return (loading * rows.elapsed[:, None]).sum(axis=2), loading


def _reading(jacobian: Array, state: Array) -> Array:
    return (jacobian * state).sum(keepdims=True)


@jax.vmap
def _marginals(state: Gaussian, row: Rows) -> Marginals:
    mean, cov = state
    return Marginals(mean[row.columns], cov[row.columns][:, row.columns], mean[row.driven])


@partial(quick_jit, static_argnums=2)
def _forward(state: Gaussian, rows: Rows, move: Move) -> tuple[Gaussian, Marginals, Gaussian]:
    """The last state, the marginals, and each row's prediction for the way back."""

    def advance(state: Gaussian, row: Any) -> tuple[Gaussian, tuple[Gaussian, Gaussian]]:
        elapsed, noise, *measurements = row
        state = predicted = predict(state, lambda x: move(x, elapsed), noise)
        for jacobian, value, variance in zip(*measurements, strict=True):
            expected = propagate(state, partial(_reading, jacobian))
            state = update(state, expected.innovation(value, variance))
        return state, (state, predicted)

    elapsed, loading = _spread(rows, len(state.mean))
    jacobians = rows.jacobian @ jax.nn.one_hot(rows.columns, len(state.mean))
    noises = loading @ rows.process_noise @ loading.mT
    each_row = elapsed, noises, jacobians, rows.value, 1 / rows.precision
    last, states = jax.lax.scan(advance, state, each_row)
    return last, _marginals(states[0], rows), states[1]


@partial(quick_jit, static_argnums=3)
def _backward(state: Gaussian, predicted: Gaussian, rows: Rows, move: Move) -> tuple[Gaussian, Any]:
    """Takes each row's estimated process noise out again, which never inverts its covariance."""

    def retreat(state: Gaussian, row: Any) -> tuple[Gaussian, jax.Array]:
        (mean, cov), (elapsed, loading, noise, prediction) = state, row
        root = jax.lax.linalg.cholesky(nonsingular(prediction.cov), symmetrize_input=False)
        solved = jax.scipy.linalg.cho_solve((root, True), loading)
        information, cross = (mean - prediction.mean) @ solved, cov @ solved
        explained = noise @ (solved.T @ (loading - cross))
        disturbance, shared = noise @ information, loading @ noise @ cross.T
        cov = cov - shared - shared.T + loading @ (noise - explained @ noise) @ loading.T
        undisturbed = Gaussian(mean - loading @ disturbance, (cov + cov.T) / 2)
        earlier = predict(undisturbed, lambda x: move(x, -elapsed), 0.0)
        return earlier, jnp.stack([information * disturbance, jnp.diag(explained)])

    def stay(state: Gaussian, row: Any) -> tuple[Gaussian, jax.Array]:
        return state, jnp.zeros((2, rows.driven.shape[1]))

    def back(state: Gaussian, row: Any) -> tuple[Gaussian, Any]:
        earlier, figures = jax.lax.cond(row[0], retreat, stay, state, row[1:])
        return earlier, (state, *figures)

    changes = rows.elapsed.any(axis=1) | rows.process_noise.any(axis=(1, 2))
    each_row = changes, *_spread(rows, len(state.mean)), rows.process_noise, predicted
    first, (states, energy, freedom) = jax.lax.scan(back, state, each_row, reverse=True)
    return first, (_marginals(states, rows), energy, freedom)
