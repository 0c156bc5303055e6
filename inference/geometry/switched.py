"""The distance that a link implies when discrete variables, summed out, pick how it reads."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from fgraph.factors import FactorKind, Factors, Slots
from fgraph.numerics.compiling import rough_jit

_MOST_TERMS = 16
# A search for the peak begins with distances from 1e-9 to 1e9, and narrows eightfold each time.
_LOG_BOUND, _ZOOMS = 21.0, 10
_GRID = np.linspace(-1, 1, 17)
_LOG_WIDTHS = np.linspace(-_LOG_BOUND, _LOG_BOUND, 256)


def is_switched_link(kind: FactorKind) -> bool:
    return kind.isotropic and bool(kind.states) and math.prod(kind.states) <= _MOST_TERMS


@rough_jit
def switched_distances(group: Factors, table: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean and sd of the mixture with a Gaussian at each term's peak; NaN without any peak."""

    def peak(row: Factors, vectors: Slots, term: jax.Array) -> tuple[jax.Array, ...]:
        @jax.vmap
        def log_at(distance: jax.Array) -> jax.Array:
            origin = jnp.zeros_like(vectors[0])
            found = row.log_terms([origin.at[0].set(distance), origin, *vectors[2:]])[term]
            return jnp.where(jnp.isnan(found), -jnp.inf, found)

        def zoom(step: jax.Array, centre: jax.Array) -> jax.Array:
            tried = centre + _LOG_BOUND * 8.0**-step * _GRID
            return tried[log_at(jnp.exp(tried)).argmax()]

        distance = jnp.exp(jax.lax.fori_loop(0, _ZOOMS, zoom, jnp.zeros(())))
        height, widths = log_at(distance[None])[0], jnp.exp(_LOG_WIDTHS)
        beyond, before = (log_at(distance + x * widths) > height - 0.5 for x in (1, -1))
        sd = jnp.where(beyond | (before & (widths < distance)), widths, 0.0).max()
        # A term that never falls off, such as that of pure clutter, says nothing of the distance.
        return distance, sd, jnp.where(beyond[-1], -jnp.inf, height + jnp.log(sd))

    def of_row(row: Factors, vectors: Slots) -> tuple[jax.Array, jax.Array]:
        terms = jnp.arange(math.prod(row.kind.states))
        distances, sds, log_masses = jax.vmap(peak, (None, None, 0))(row, vectors, terms)
        weights = jax.nn.softmax(log_masses)
        mean = weights @ distances
        return mean, jnp.sqrt(weights @ (sds**2 + (distances - mean) ** 2))

    return jax.vmap(of_row)(group, group.gather(table))
