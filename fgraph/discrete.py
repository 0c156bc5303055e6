"""The priors of discrete variables. Such a variable is one whole number from 0 up."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from fgraph.distributions import Family, require_continuous, take_apart, unwrapped
from fgraph.errors import VARIABLE_AS_NUMBER, ModelError

_BERNOULLI = dist.BernoulliProbs, dist.BernoulliLogits
_CATEGORICAL = dist.CategoricalProbs, dist.CategoricalLogits
# Lets through probabilities that were rounded to float32.
_ROUNDING = 1e-5


def state_count(prior: Any) -> int:
    """How many values a Bernoulli or a Categorical has; 0 for anything else."""
    core = unwrapped(prior)
    if isinstance(core, _CATEGORICAL):
        given = core.probs if isinstance(core, dist.CategoricalProbs) else core.logits
        return int(np.shape(given)[-1])
    return 2 if isinstance(core, _BERNOULLI) else 0


def require_prior(prior: Any, what: str) -> None:
    if state_count(prior):
        return
    if isinstance(prior, Distribution) and prior.support.is_discrete:
        raise ModelError(
            f"{what} must be continuous, a Bernoulli or a Categorical, and {type(prior).__name__} "
            "is none of them. Write the values that it may take as a Categorical"
        )
    require_continuous(prior, what)


def require_one_number(shape: tuple[int, ...], what: str) -> None:
    if shape:
        raise ModelError(
            f"{what} gives each variable the shape {shape}, but a discrete variable is one "
            "number. graph.variables declares one for each entry of a vector"
        )


def categorical_parts(prior: Distribution, count: int, what: str) -> tuple[Family, list[Any]]:
    """As a Categorical, whose one parameter is the probabilities (count, states)."""
    core = unwrapped(prior)
    has_probs = isinstance(core, dist.BernoulliProbs | dist.CategoricalProbs)
    try:
        given = np.array(core.probs if has_probs else core.logits, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            f"{what} has a parameter that is no number: {VARIABLE_AS_NUMBER}"
        ) from None
    if isinstance(core, _BERNOULLI):
        given = np.stack([1 - given if has_probs else np.zeros_like(given), given], axis=-1)
    with np.errstate(invalid="ignore"):
        probs = given if has_probs else np.exp(given - given.max(axis=-1, keepdims=True))
    total = probs.sum(axis=-1, keepdims=True)
    if not (probs >= 0).all() or (has_probs and (abs(total - 1) > _ROUNDING).any()):
        raise ModelError(f"{what} needs probabilities from 0 to 1 that sum to 1")
    rows = np.broadcast_to(probs / total, (count, probs.shape[-1]))
    return take_apart(dist.CategoricalProbs(rows.copy()), count)
