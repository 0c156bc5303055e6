"""Finding a plain function's abilities by trying it at random points."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fgraph.factors import FactorKind, Factors
from fgraph.numerics.compiling import quick_jit
from fgraph.numerics.padding import bucket

_LEAST_TRIALS = 512
_MOST_TRIALS = 65_536
_TRIALS_OF_EACH_GRAPH = 64
_ABILITIES = ("linear", "of_difference", "isotropic", "radial")
# A posterior is tried at this many times its width.
_MARGIN = 1.5
# Of the change that a millionth of each argument makes: a few thousand rounding errors.
_ROUNDING = 1e-6


def probed_abilities(group: Factors, mean: np.ndarray, sd: np.ndarray) -> FactorKind:
    """The group's kind with the abilities that held at every trial.

    `mean` and `sd` (variables, width) say where the priors put each variable. Half of the
    trials are drawn there, and half at scales from 0.01 to 100.
    """
    found = _tried(group, mean, sd, share=0.5)
    return dataclasses.replace(group.kind, **found)


def abilities_that_hold(
    group: Factors, mean: np.ndarray, sd: np.ndarray, graphs: int = 1
) -> FactorKind:
    """The group's kind, less the abilities that fail where a posterior lies."""
    if not (held := [name for name in _ABILITIES if getattr(group.kind, name)]):
        return group.kind
    unable: dict[str, Any] = dict.fromkeys(_ABILITIES, False)
    bare = dataclasses.replace(group.kind, **unable)
    least = max(_LEAST_TRIALS, bucket(_TRIALS_OF_EACH_GRAPH * graphs))
    found = _tried(dataclasses.replace(group, kind=bare), mean, _MARGIN * sd, 1.0, least)
    return dataclasses.replace(bare, **{name: found[name] for name in held})


def _tried(
    group: Factors, mean: np.ndarray, sd: np.ndarray, share: float, least: int = _LEAST_TRIALS
) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    trials = np.clip(len(group.active), least, _MOST_TRIALS)
    rows = np.resize(rng.permutation(len(group.active)), trials)
    sample = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], group)
    scale = 10 ** rng.uniform(-2, 2, (trials, 1))
    near = rng.random((trials, 1)) < share

    def points() -> list[np.ndarray]:
        return [
            np.where(near, mean[end], 0.0)
            + np.where(near, sd[end], scale) * rng.normal(size=mean[end].shape)
            for end in sample.ends
        ]

    *found, varies = np.asarray(_holds(sample, points(), points())).tolist()
    abilities = dict(zip(_ABILITIES, found, strict=True))
    if share < 1:  # near a posterior, a function of the distance may well be flat
        abilities["isotropic"] &= varies
        abilities["radial"] &= varies
    return abilities


@quick_jit
def _holds(group: Factors, here: list[jax.Array], there: list[jax.Array]) -> jax.Array:
    kind = group.kind
    predict, ramp = jax.vmap(Factors.predict), np.sqrt(1 + np.arange(here[0].shape[1]))
    value, other = predict(group, here), predict(group, there)

    # Near a posterior a value can be far smaller than the terms that it is summed from.
    nudged = predict(
        group, [each * (1 + 1e-6 * (slot + 1) * ramp) for slot, each in enumerate(here)]
    )
    rounding = jnp.nan_to_num(jnp.abs(nudged - value), posinf=0.0)

    def agree(first: jax.Array, second: jax.Array) -> jax.Array:
        size = jnp.abs(first) + jnp.abs(second) + jnp.abs(value) + jnp.abs(other)
        margin = 1e-9 * jnp.nan_to_num(size, posinf=0.0) + _ROUNDING * rounding
        # A wall is a value like any other: both must be at it, or neither.
        undefined = ~jnp.isfinite(first) & ~jnp.isfinite(second)
        return jnp.all(undefined | (jnp.abs(first - second) <= margin)) & (undefined.mean() < 0.9)

    def along(share: float) -> jax.Array:
        return predict(group, [a + share * (b - a) for a, b in zip(here, there, strict=True)])

    if kind.is_potential:  # the counterpart of a linear measurement is a quadratic potential
        linear = agree(value + 3 * along(2 / 3), other + 3 * along(1 / 3))
    else:
        linear = agree(along(0.3), 0.7 * value + 0.3 * other)
    linear &= jnp.isfinite(value).all() & jnp.isfinite(other).all()
    of_difference = isotropic = radial = varies = jnp.array(False)
    if kind.arity >= 2 and kind.shapes[0] == kind.shapes[1]:
        gap = here[0] - here[1]
        of_difference = agree(value, predict(group, [gap, jnp.zeros_like(gap), *here[2:]]))
        if value.shape[1] == 1 and len(kind.shapes[0]) == 1:
            length = jnp.linalg.norm(gap[:, : kind.sizes[0]], axis=1)
            near, same, far = (
                jax.vmap(Factors.at_distance)(group, length * stretch, here)[:, None]
                for stretch in (0.5, 1.0, 2.0)
            )
            isotropic, varies = agree(value, same), jnp.any(near != far)
            monotonic = ~jnp.any((same - near) * (far - same) < 0)
            radial = isotropic & monotonic & (not kind.is_potential)
    return jnp.stack([linear, of_difference, isotropic, radial, varies])
