"""Distributions whose parameters a user's function computes from variables."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from fgraph.censoring import CENSORED, Censored
from fgraph.distributions import log_density, unwrapped
from fgraph.errors import ModelError

_NEARLY_ZERO = 1e-30


def log_likelihood(distribution: Distribution, value: jax.Array) -> jax.Array:
    """Minus infinity also where a parameter is impossible, such as a negative rate."""
    core, impossible = unwrapped(distribution), jnp.array(False)
    if isinstance(core, Censored):
        core = unwrapped(core.base_dist)
    if (logits := vars(core).get("logits")) is not None:
        # NumPyro's gradient is wrong at exactly 0, which is where a search often starts.
        vars(core)["logits"] = logits + jnp.where(logits == 0, _NEARLY_ZERO, 0.0)
    for name, constraint in core.arg_constraints.items():
        parameter = vars(core).get(name)
        if parameter is None or constraints.is_dependent(constraint) or constraint.event_dim:
            continue
        impossible |= jnp.any(~jnp.asarray(constraint(parameter)) & jnp.isfinite(parameter))
    return jnp.where(impossible, -jnp.inf, log_density(distribution, value))


def draw(distribution: Distribution, shape: tuple[int, ...], key: jax.Array) -> jax.Array:
    """A draw of `shape`: entries that share a scalar distribution get a draw each."""
    parts = jax.tree.leaves(distribution, lambda each: isinstance(each, (*CENSORED, Censored)))
    if any(isinstance(each, CENSORED) for each in parts):  # they would draw uncensored values
        raise NotImplementedError
    batch = shape[: len(shape) - distribution.event_dim]
    try:
        return distribution.expand(batch).sample(key).astype(float)
    except (ValueError, jax.errors.JAXTypeError) as error:  # it needs a parameter as a constant
        raise NotImplementedError from error


def fixed_support(distribution: Distribution) -> constraints.Constraint | None:
    """The support of a distribution that is being traced; None if it moves with the arguments."""
    support = distribution.support
    moves = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(support))
    return None if moves else support


def require_possible(values: np.ndarray, support: Any, is_discrete: bool, what: str) -> None:
    """Refuse measured values (rows, ...) that no value of the variables could explain."""
    possible: Any = (
        np.asarray(support(values)) if support is not None else np.ones(len(values), bool)
    )
    possible = possible.reshape(len(values), -1).all(axis=1)
    if is_discrete:
        possible &= (values == np.round(values)).reshape(len(values), -1).all(axis=1)
    if not possible.all():
        row = int(possible.argmin())
        where = f" in row {row}" if len(values) > 1 else ""
        raise ModelError(
            f"{what} has the value {values[row]}{where}, which its likelihood cannot give: "
            f"it gives {support or 'whole numbers'}"
        )
