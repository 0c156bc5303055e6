"""Finding a plain function's abilities by trying it at random points."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fgraph.factors import FactorKind, Factors

_LEAST_TRIALS = 512
_MOST_TRIALS = 65_536


def with_found_abilities(group: Factors, mean: np.ndarray, sd: np.ndarray) -> FactorKind:
    """The group's kind with the abilities that held at every trial.

    `mean` and `sd` (variables, width) say where the priors put each variable. Half of the
    trials are drawn there, and half at scales from 0.01 to 100.
    """
    rng = np.random.default_rng(0)
    trials = np.clip(len(group.active), _LEAST_TRIALS, _MOST_TRIALS)
    rows = np.resize(rng.permutation(len(group.active)), trials)
    sample = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], group)
    scale = 10 ** rng.uniform(-2, 2, (trials, 1))
    from_prior = rng.random((trials, 1)) < 0.5

    def points() -> list[np.ndarray]:
        return [
            np.where(from_prior, mean[end], 0.0)
            + np.where(from_prior, sd[end], scale) * rng.normal(size=mean[end].shape)
            for end in sample.ends
        ]

    found = map(bool, _holds(sample, points(), points()))
    names = ("linear", "of_difference", "isotropic", "radial")
    abilities: dict[str, Any] = dict(zip(names, found, strict=True))
    return dataclasses.replace(group.kind, **abilities)


@jax.jit
def _holds(group: Factors, here: list[jax.Array], there: list[jax.Array]) -> jax.Array:
    kind = group.kind
    predict = jax.vmap(Factors.predict)
    value, other = predict(group, here), predict(group, there)

    def agree(first: jax.Array, second: jax.Array) -> jax.Array:
        margin = 1e-9 * (jnp.abs(first) + jnp.abs(second) + jnp.abs(value) + jnp.abs(other))
        defined = jnp.isfinite(first) & jnp.isfinite(second)
        return jnp.all(~defined | (jnp.abs(first - second) <= margin)) & (defined.mean() > 0.1)

    def along(share: float) -> jax.Array:
        return predict(group, [a + share * (b - a) for a, b in zip(here, there, strict=True)])

    if kind.is_potential:  # the counterpart of a linear measurement is a quadratic potential
        linear = agree(value + 3 * along(2 / 3), other + 3 * along(1 / 3))
    else:
        linear = agree(along(0.3), 0.7 * value + 0.3 * other)
    of_difference = isotropic = radial = jnp.array(False)
    if kind.arity >= 2 and kind.shapes[0] == kind.shapes[1]:
        gap = here[0] - here[1]
        of_difference = agree(value, predict(group, [gap, jnp.zeros_like(gap), *here[2:]]))
        if value.shape[1] == 1 and len(kind.shapes[0]) == 1:
            length = jnp.linalg.norm(gap[:, : kind.sizes[0]], axis=1)
            near, same, far = (
                jax.vmap(Factors.at_distance)(group, length * stretch, here)[:, None]
                for stretch in (0.5, 1.0, 2.0)
            )
            isotropic = agree(value, same) & jnp.any(near != far)
            monotonic = ~jnp.any((same - near) * (far - same) < 0)
            radial = isotropic & monotonic & (not kind.is_potential)
    return jnp.stack([linear, of_difference, isotropic, radial])
