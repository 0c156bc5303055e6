"""Linear algebra on one tiny matrix, written out so that `vmap` fuses it into a single loop.

A batched LAPACK call or `dot` on 2 x 2 matrices spends nearly all its time on overhead.
"""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp

_MOST_UNROLLED = 6
# Relative to a diagonal entry: a pivot below this is rounding error.
LEAST_PIVOT = 1e-14


def total(terms: Iterable[jax.Array]) -> jax.Array:
    """A sum over a short axis, unrolled."""
    return functools.reduce(operator.add, terms)


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    if a.shape[1] > 2 * _MOST_UNROLLED:
        return a @ b
    return total(a[:, k, None] * b[k] for k in range(a.shape[1]))


def matvec(a: jax.Array, x: jax.Array) -> jax.Array:
    return matmul(a, x[:, None])[:, 0]


def dot(x: jax.Array, y: jax.Array) -> jax.Array:
    return matvec(x[None], y)[0]


def diagonal(a: jax.Array) -> jax.Array:
    return jnp.stack([a[k, k] for k in range(len(a))])


def cholesky(a: jax.Array) -> jax.Array:
    """The lower factor of a positive semidefinite matrix; zero rows give zero columns."""
    size = len(a)
    if size > _MOST_UNROLLED:
        return jnp.linalg.cholesky(_lifted(a))
    zero = jnp.zeros_like(a[0, 0])
    low = [[zero] * size for _ in range(size)]
    for j in range(size):
        pivot = total([a[j, j], *(-(low[j][k] ** 2) for k in range(j))])
        low[j][j] = jnp.sqrt(jnp.maximum(pivot, LEAST_PIVOT * jnp.abs(a[j, j])))
        for i in range(j + 1, size):
            entry = total([a[i, j], *(-low[i][k] * low[j][k] for k in range(j))])
            low[i][j] = entry * reciprocal(low[j][j])
    return jnp.stack([jnp.stack(row) for row in low])


def solve(a: jax.Array, b: jax.Array) -> jax.Array:
    """`inverse(a) @ b` for a positive semidefinite `a`; a zero row of `a` gives a zero row."""
    size = len(a)
    if size > _MOST_UNROLLED:
        solved = jax.scipy.linalg.cho_solve((cholesky(a), True), b)
        return (solved.T * (jnp.diag(a) > 0)).T
    entries = [[a[i, j] for j in range(size)] for i in range(size)]
    rows, scales = list(b), []
    for k in range(size):
        scales.append(reciprocal(jnp.maximum(entries[k][k], LEAST_PIVOT * jnp.abs(a[k, k]))))
        for i in range(k + 1, size):
            ratio = entries[k][i] * scales[k]
            rows[i] = rows[i] - ratio * rows[k]
            for j in range(i, size):
                entries[i][j] = entries[i][j] - ratio * entries[k][j]
    for k in reversed(range(size)):
        known = (-entries[k][j] * rows[j] for j in range(k + 1, size))
        rows[k] = total([rows[k], *known]) * scales[k]
    return jnp.stack(rows)


def inverse(a: jax.Array) -> jax.Array:
    return solve(a, jnp.eye(len(a)))


def reciprocal(x: jax.Array) -> jax.Array:
    """`1 / x`, and 0 at 0."""
    return jnp.where(x == 0, 0.0, 1 / x)


def _lifted(a: jax.Array) -> jax.Array:
    return a + jnp.diag(LEAST_PIVOT * jnp.diag(a) + 1e-200)
