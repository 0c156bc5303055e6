"""NumPyro distributions as rows of plain arrays, so that many can run under one `vmap`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from fgraph.errors import ModelError
from fgraph.numerics.precision import warn_if_rounded

_ARRAY = "array"
_PLACE_AND_SIZE = ("loc", "scale", "low", "high")
# What `expand` derives from the batch shape, which changes when the row axis is taken off.
_EXPANSION = ("_expanded_sizes", "_interstitial_sizes")


@dataclass(frozen=True)
class Family:
    """All of a distribution but its numbers: hashable, so equal families share compiled code."""

    kind: type
    settings: tuple[tuple[str, Any], ...]
    fields: tuple[tuple[str, Any], ...]

    def build(self, parameters: Sequence[Any]) -> Distribution:
        """The distribution with these parameters, in the order that `take_apart` gave them."""
        return _rebuild(self, iter(parameters))


def take_apart(distribution: Distribution, rows: int | None = None) -> tuple[Family, list[Any]]:
    """Split a distribution into its family and its parameters, each with a leading row axis.

    With `rows`, the first batch axis has that length and becomes the row axis. Without it, and
    for parameters that all rows share, the row axis has length 1.
    """
    parameters: list[Any] = []
    return _describe(distribution, rows is not None, parameters), parameters


def checked_parts(
    distribution: Any, what: str, rows: int | None = None
) -> tuple[Family, list[np.ndarray]]:
    """`take_apart` for a user's distribution: float64 copies, with mistakes named."""
    require_continuous(distribution, what)
    if type(distribution) is dist.MultivariateNormal:
        try:
            distribution = _refactorized(distribution)
        except np.linalg.LinAlgError:
            raise ModelError(f"{what} has a matrix that is not positive definite") from None
    _check_parameters(distribution, what)
    family, parameters = take_apart(distribution, rows)
    for parameter in parameters:
        if rows is not None and len(parameter) not in (1, rows):
            raise ModelError(f"{what} cannot be split into {rows} rows; declare them one by one")
    copies = [np.array(each, dtype=bool if each.dtype == bool else float) for each in parameters]
    if any(np.isnan(each).any() for each in copies):
        raise ModelError(f"{what} has a parameter that is NaN")
    return family, copies


def require_continuous(distribution: Any, what: str) -> None:
    if not isinstance(distribution, Distribution):
        raise ModelError(
            f"{what} must be a NumPyro distribution such as dist.Normal(0.0, 1.0), "
            f"not {type(distribution).__name__}"
        )
    if distribution.support.is_discrete:
        raise ModelError(f"{what} must be continuous, and {type(distribution).__name__} is not")


def log_density(distribution: Distribution, value: jax.Array) -> jax.Array:
    """The summed log density, which is minus infinity outside the support."""
    inside = jnp.all(distribution.support(value))
    return jnp.where(inside, jnp.sum(distribution.log_prob(value)), -jnp.inf)


def unwrapped(distribution: Distribution) -> Distribution:
    """The distribution under any `expand` and `to_event`."""
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution


def is_unbounded(distribution_of: Callable[[Any], Distribution], group: Any) -> bool:
    """Whether the distribution of a group's rows allows every real value."""
    supports = []
    first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), group)
    jax.eval_shape(lambda row: supports.append(unwrapped(distribution_of(row)).support), first)
    support = supports[0]
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return isinstance(support, type(dist.constraints.real))


def _check_parameters(distribution: Distribution, what: str) -> None:
    core = unwrapped(distribution)
    for name in _PLACE_AND_SIZE:
        if (value := vars(core).get(name)) is None:
            continue
        # A truncation or a limit may be infinite; the ends of a uniform distribution may not.
        bounded = name in ("loc", "scale") or isinstance(core, dist.Uniform)
        if bounded and not np.isfinite(value).all():
            raise ModelError(f"{what} has a {name} that is not finite")
        if name == "scale" and np.any(np.asarray(value) <= 0):
            raise ModelError(f"{what} has a scale that is not above 0")
        if name != "scale":
            warn_if_rounded(value, f"the {name} of {what}")
    if isinstance(core, dist.Uniform) and np.any(np.asarray(core.low) >= np.asarray(core.high)):
        raise ModelError(f"{what} is uniform with a low end that is not below its high end")
    for name, constraint in core.arg_constraints.items():
        value = vars(core).get(name)
        if value is None or name in _PLACE_AND_SIZE or dist.constraints.is_dependent(constraint):
            continue
        if not constraint.event_dim and not np.all(
            constraint(np.asarray(value)) & np.isfinite(value)
        ):
            raise ModelError(f"{what} has an impossible {name}: it must be finite and {constraint}")


def _refactorized(normal: Distribution) -> Distribution:
    """NumPyro factorizes in float32 unless x64 is on, but keeps the matrix that it was given."""
    for name in ("covariance_matrix", "precision_matrix"):
        matrix = vars(normal).get(name)
        if getattr(matrix, "dtype", None) == np.float64 and normal.scale_tril.dtype != np.float64:
            exact = object.__new__(type(normal))
            covariance = matrix if name == "covariance_matrix" else np.linalg.inv(matrix)
            vars(exact).update(vars(normal), scale_tril=np.linalg.cholesky(covariance))
            return exact
    return normal


def _describe(distribution: Distribution, batched: bool, parameters: list[Any]) -> Family:
    kind, state = type(distribution), vars(distribution)
    rank = len(distribution.batch_shape)
    names = set(kind.gather_pytree_aux_fields()) - set(_EXPANSION)
    settings = {name: _frozen(state.get(name)) for name in names}
    # Validation is what makes NumPyro give zero density outside a mixture component's support.
    settings.update(_validate_args=True, _batch_shape=distribution.batch_shape[batched:])

    def array_of(event_rank: int) -> Callable[[Any], str]:
        def record(value: Any) -> str:
            array = value if isinstance(value, jax.core.Tracer) else np.asarray(value)
            has_rows = batched and array.ndim - event_rank >= rank
            parameters.append(array if has_rows else array[None])
            return _ARRAY

        return record

    def describe(value: Any, array: Callable[[Any], str]) -> Any:
        if isinstance(value, Distribution):
            return _describe(value, batched and len(value.batch_shape) >= rank, parameters)
        leaves, tree = jax.tree.flatten(value, is_leaf=lambda x: isinstance(x, Distribution))
        if jax.tree_util.treedef_is_leaf(tree) and leaves:
            return array(value)
        return tree, tuple(describe(leaf, array) for leaf in leaves)

    fields = []
    # NumPyro orders the fields by a set; sorting keeps compiled code equal between processes.
    for name in sorted(kind.gather_pytree_data_fields()):
        if state.get(name) is not None or (name in state and not hasattr(kind, name)):
            constraint = distribution.arg_constraints.get(name)
            known = constraint is not None and not dist.constraints.is_dependent(constraint)
            event_rank = constraint.event_dim if known else 0
            fields.append((name, describe(state[name], array_of(event_rank))))
    return Family(kind, tuple(sorted(settings.items())), tuple(fields))


def _frozen(setting: Any) -> Any:
    return tuple(map(_frozen, setting)) if isinstance(setting, list) else setting


def _rebuild(description: Any, parameters: Iterator[Any]) -> Any:
    if isinstance(description, Family):
        built: Any = object.__new__(description.kind)
        vars(built).update(description.settings)
        vars(built).update({name: _rebuild(part, parameters) for name, part in description.fields})
        if isinstance(built, dist.ExpandedDistribution):
            _, *sizes = built._broadcast_shape(built.base_dist.batch_shape, built.batch_shape)
            vars(built).update(zip(_EXPANSION, sizes, strict=True))
        return built
    if description == _ARRAY:
        return next(parameters)
    tree, leaves = description
    return jax.tree.unflatten(tree, [_rebuild(leaf, parameters) for leaf in leaves])
