"""The Kalman filter and smoother for a large state of which each step touches a few entries.

The smoother is the modified Bryson-Frazier form (Bierman 1977). It inverts nothing, so a step
costs the square of the state's size, and a singular process noise is no special case.
Callers compile these functions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fgraph.inference.filtering.kalman import Gaussian, Innovation, update


class Transition(NamedTuple):
    """`state[columns]` becomes `matrix @ state[columns] + drift`, plus noise.

    `places` gives each entry's place in `columns`, or one past the last. A column that no entry
    points back to is padding, and at least one is not.
    """

    columns: Int[Array, " local"]
    places: Int[Array, " size"]
    matrix: Float[Array, "local local"]
    drift: Float[Array, " local"]
    process_noise: Float[Array, "local local"]


class Reading(NamedTuple):
    """`value = jacobian @ state[columns]`, plus noise. An infinite variance skips it."""

    jacobian: Float[Array, " local"]
    value: Float[Array, ""]
    variance: Float[Array, ""]


class Predicted(NamedTuple):
    """The touched entries before a reading, and their covariance with the whole state."""

    mean: Float[Array, " local"]
    cov: Float[Array, "local local"]
    cross: Float[Array, "local size"]

    def innovation(self, reading: Reading) -> Innovation:
        jacobian = reading.jacobian
        variance = (jacobian[:, None] * self.cov * jacobian).sum() + reading.variance
        residual = reading.value - (jacobian * self.mean).sum()
        cross = jacobian @ self.cross
        return Innovation(residual[None], variance[None, None], cross[:, None])


class Smoothed(NamedTuple):
    """The touched entries given every reading.

    `energy` is the squared size of the estimated process noise in its own sds, and `freedom` what
    that is expected to be: their ratio says how to rescale it.
    """

    mean: Float[Array, " local"]
    cov: Float[Array, "local local"]
    energy: Float[Array, " local"]
    freedom: Float[Array, " local"]


def advanced(state: Gaussian, step: Transition) -> tuple[Gaussian, Predicted]:
    mean = (step.matrix * state.mean[step.columns]).sum(axis=1) + step.drift
    cross = _product(step.matrix, state.cov[step.columns])
    cov = step.matrix @ cross.T[step.columns] + step.process_noise
    cov = (cov + cov.T) / 2
    touched, at = _whereabouts(step)
    cross = jnp.where(touched, cov[:, at], cross)
    # Padding writes a real column once more.
    is_real = step.places[step.columns] == jnp.arange(len(mean))
    sources = jnp.where(is_real, jnp.arange(len(mean)), is_real.argmax())

    def put(k: jax.Array, whole: jax.Array) -> jax.Array:
        row, column = cross[sources[k]], step.columns[sources[k]]
        whole = jax.lax.dynamic_update_index_in_dim(whole, row, column, 0)
        return jax.lax.dynamic_update_index_in_dim(whole, row, column, 1)

    whole = jax.lax.fori_loop(0, len(mean), put, state.cov)
    return Gaussian(jnp.where(touched, mean[at], state.mean), whole), Predicted(mean, cov, cross)


def forward(state: Gaussian, steps: Transition, readings: Reading) -> tuple[Gaussian, Predicted]:
    """Filter a stack of steps: the last state, and each step's prediction."""

    def advance(state: Gaussian, row: tuple[Transition, Reading]) -> tuple[Gaussian, Predicted]:
        state, predicted = advanced(state, row[0])
        return update(state, predicted.innovation(row[1])), predicted

    return jax.lax.scan(advance, state, (steps, readings))


def backward(
    adjoint: Gaussian, steps: Transition, readings: Reading, predictions: Predicted
) -> tuple[Gaussian, Smoothed]:
    """Smooth what `forward` has filtered.

    `adjoint` holds the gradient and minus the Hessian of the later readings' log likelihood, by
    the filtered mean. It is zero at the end of a log, and is returned for the steps before these.
    """

    def retreat(
        adjoint: Gaussian, row: tuple[Transition, Reading, Predicted]
    ) -> tuple[Gaussian, Smoothed]:
        (gradient, information), (step, reading, predicted) = adjoint, row
        innovation, (touched, at) = predicted.innovation(reading), _whereabouts(step)
        gain, precision = innovation.gain[:, 0], 1 / innovation.cov[0, 0]
        jacobian, pushed = reading.jacobian[at] * touched, gain @ information
        gradient += jacobian * (innovation.residual[0] * precision - (gain * gradient).sum())
        change = jacobian[:, None] * (jacobian * (precision + (gain * pushed).sum()) / 2 - pushed)
        information += change + change.T

        own, noise = gradient[step.columns], step.process_noise
        smoothed = Smoothed(
            predicted.mean + (predicted.cross * gradient).sum(axis=1),
            predicted.cov - _product(predicted.cross, information) @ predicted.cross.T,
            own * (noise * own).sum(axis=1),
            (noise * information[step.columns][:, step.columns]).sum(axis=1),
        )
        back = step._replace(matrix=step.matrix.T, drift=0 * step.drift, process_noise=0 * noise)
        return advanced(Gaussian(gradient, information), back)[0], smoothed

    return jax.lax.scan(retreat, adjoint, (steps, readings, predictions), reverse=True)


def _whereabouts(step: Transition) -> tuple[jax.Array, jax.Array]:
    count = len(step.columns)
    return step.places < count, jnp.minimum(step.places, count - 1)


def _product(narrow: jax.Array, wide: jax.Array) -> jax.Array:
    """Row by row, since inside one kernel XLA vectorizes only a vector times a matrix."""
    return jax.lax.map(lambda row: row @ wide, narrow)
