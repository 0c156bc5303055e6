"""Like priors and like factors as arrays with a row for each.

The methods of `Priors` and `Factors` describe one row; `jax.vmap` runs them on a whole group.
Variables come as vectors padded to the graph's widest variable.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions import Distribution

from fgraph.censoring import Censored, Limits
from fgraph.distributions import Family, log_density, unwrapped
from fgraph.likelihoods import log_likelihood
from fgraph.moments import is_heavy_tailed
from fgraph.numerics.compiling import rough_jit
from fgraph.numerics.padding import active_rows, padded
from fgraph.tracing import Program
from fgraph.variables import Shape

Slots = Sequence[Float[Array, " width"]]
FlatValue = Float[Array, " size"]
State = Float[Array, "rows width"]

_BISECTION_STEPS = 64
# Distances from 1e-12 to 1e12.
_LOG_DISTANCE_BOUND = 28.0


def shaped(vector: jax.Array, shape: Shape) -> jax.Array:
    """A padded vector as the value of its own shape."""
    return vector[: math.prod(shape)].reshape(shape)


def take_rows(table: jax.Array, rows: jax.Array) -> jax.Array:
    """`table[rows]` without the checks on each index, which slow XLA's loops down."""
    return jnp.asarray(table).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_rows(table: jax.Array, rows: jax.Array, terms: jax.Array) -> jax.Array:
    """`table.at[rows].add(terms)`, likewise."""
    return table.at[rows].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Priors:
    """Priors of one family. `active` is false on the rows that only pad the group."""

    family: Family = field(metadata={"static": True})
    shape: Shape = field(metadata={"static": True})
    variables: Int[Array, "*priors"]
    parameters: tuple[jax.Array, ...]
    active: Bool[Array, "*priors"]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def distribution(self) -> Distribution:
        return self.family.build(self.parameters)

    def log_density(self, vector: jax.Array) -> jax.Array:
        return log_density(self.distribution(), shaped(vector, self.shape))


@dataclass(frozen=True)
class FactorKind:
    """What the factors of a group share, abilities included (see `Measurement`).

    A factor's variables sit in slots. The first `arity` go to its function, the rest to its
    learned noise.

    With a `likelihood`, the program gives that family's parameters. Such a factor has no residual,
    so to a backend it is a log potential: the log likelihood of its value.
    """

    program: Program
    shapes: tuple[Shape, ...]
    arity: int
    noise: Family | None = None
    noise_program: Program | None = None
    residual: Callable[[jax.Array, jax.Array], jax.Array] | None = None
    implied_distance: Callable[..., jax.Array] | None = None
    radial: bool = False
    isotropic: bool = False  # of the first two variables' distance alone, monotonic or not
    of_difference: bool = False
    linear: bool = False
    likelihood: Family | None = None
    observed_shape: Shape = ()  # of a likelihood's value
    is_prior: bool = False  # of its first variable, given the others: see `conditionals`
    states: tuple[int, ...] = ()  # of each discrete variable that it sums over: see `sums`

    @property
    def is_observed(self) -> bool:
        """Whether it has a measured value, with a noise or a likelihood."""
        return self.noise is not None or self.likelihood is not None

    @property
    def is_potential(self) -> bool:
        return self.noise is None

    @property
    def is_bare_potential(self) -> bool:
        """Declared by `factor`: it may be a wall, and does not say how anything arises."""
        return not (self.is_observed or self.is_prior or self.states)

    @property
    def is_heavy_tailed(self) -> bool:
        return self.noise is not None and is_heavy_tailed(self.noise)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(math.prod, self.shapes))

    @property
    def value_shape(self) -> Shape:
        return self.observed_shape if self.likelihood else self.program.trace.output_shapes[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Factors:
    """Factors of one kind. `active` is false on the rows that only pad the group.

    Attributes:
        ends: for each slot, the index of the variable in it.
        value: the measured value, flattened; empty for a log potential.
        data: the function's arguments after its variables.
        noise_data: the noise's parameters or, for a learned noise, its function's data.
            For a censored likelihood, its limits.
    """

    kind: FactorKind = field(metadata={"static": True})
    ends: tuple[Int[Array, "*factors"], ...]
    value: Float[Array, "*factors size"]
    data: tuple[jax.Array, ...]
    noise_data: tuple[jax.Array, ...]
    active: Bool[Array, "*factors"]

    def gather(self, table: jax.Array) -> list[jax.Array]:
        """For each slot, the rows of a table (variables, ...) that belong to its variables."""
        return [take_rows(table, end) for end in self.ends]

    def predict(self, vectors: Slots) -> FlatValue:
        """The function's value, flattened; for a likelihood, its logarithm."""
        if self.kind.likelihood is not None:
            value = self.value.reshape(self.kind.value_shape)
            return log_likelihood(self.likelihood(vectors), value)[None]
        return self._outputs(vectors)[0].ravel()

    def likelihood(self, vectors: Slots) -> Distribution:
        """The distribution of the value, for a factor that was declared with one."""
        assert self.kind.likelihood is not None
        declared = self.kind.likelihood.build(self._outputs(vectors))
        return (
            Censored(unwrapped(declared), Limits(*self.noise_data)) if self.noise_data else declared
        )

    @property
    def summed(self) -> Int[Array, "*factors variables"]:
        """The rows of the discrete variables that a sum runs over."""
        return self.data[0]

    def log_terms(self, vectors: Slots) -> Float[Array, " joint"]:
        """The logs of a sum's terms."""
        return self._outputs(vectors)[1]

    def _outputs(self, vectors: Slots) -> list[jax.Array]:
        arguments = map(shaped, vectors, self.kind.shapes[: self.kind.arity])
        return self.kind.program(*arguments, *self.data)

    def subtract(self, value: FlatValue, predicted: FlatValue) -> FlatValue:
        """`value - predicted`, wrapped where the measurement wraps."""
        if self.kind.residual is None:
            return value - predicted
        shape = self.kind.value_shape
        return self.kind.residual(value.reshape(shape), predicted.reshape(shape)).ravel()

    def residual(self, vectors: Slots) -> FlatValue:
        """The noise that would explain the measured value, flattened."""
        return self.subtract(self.value, self.predict(vectors))

    def noise(self, vectors: Slots = ()) -> Distribution:
        """The noise distribution. Only a learned noise needs `vectors`."""
        kind = self.kind
        assert kind.noise is not None, "a log potential has no noise"
        if kind.noise_program is None:
            return kind.noise.build(self.noise_data)
        arguments = map(shaped, vectors[kind.arity :], kind.shapes[kind.arity :])
        return kind.noise.build(kind.noise_program(*arguments, *self.noise_data))

    def log_density(self, vectors: Slots) -> jax.Array:
        """The log likelihood of the measured value, or the log potential."""
        if self.kind.is_potential:
            return self.predict(vectors)[0]
        residual = self.residual(vectors).reshape(self.kind.value_shape)
        return log_density(self.noise(vectors), residual)

    def at_distance(self, distance: jax.Array, vectors: Slots) -> jax.Array:
        """A radial function's value with its first two variables `distance` apart."""
        origin = jnp.zeros_like(vectors[0])
        return self.predict([origin.at[0].set(distance), origin, *vectors[2:]])[0]

    def implied_distance(self, predicted: jax.Array, vectors: Slots) -> jax.Array:
        """The inverse of `at_distance`. It reads only the slots after the first two."""
        kind = self.kind
        if kind.implied_distance is not None:
            rest = map(shaped, vectors[2:], kind.shapes[2 : kind.arity])
            given = self.data[: len(self.data) - len(kind.program.varying)]
            return kind.implied_distance(predicted, *rest, *given)

        def at(log_distance: jax.Array) -> jax.Array:
            return self.at_distance(jnp.exp(log_distance), vectors)

        bound = jnp.asarray(_LOG_DISTANCE_BOUND)
        rising = at(bound) > at(-bound)

        def halve(step: jax.Array, guess: jax.Array) -> jax.Array:
            too_near = (at(guess) < predicted) == rising
            return guess + jnp.where(too_near, bound, -bound) * 0.5 ** (step + 1.0)

        return jnp.exp(jax.lax.fori_loop(0, _BISECTION_STEPS, halve, jnp.zeros(())))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GraphArrays:
    """A whole graph as a pytree, to pass into `jit`.

    Attributes:
        constants: the table of all variables, with the constants filled in and zeros elsewhere.
        unknown: true on the entries that are inferred.
    """

    constants: State
    unknown: Bool[Array, "rows width"]
    priors: tuple[Priors, ...]
    factors: tuple[Factors, ...]

    @property
    def free(self) -> Bool[Array, " rows"]:
        """False for constants and padding."""
        return self.unknown[:, 0]

    def log_priors(self, table: State) -> Float[Array, " rows"]:
        total = jnp.zeros(len(table))
        for group in self.priors:
            terms = jax.vmap(Priors.log_density)(group, jnp.asarray(table)[group.variables])
            total = total.at[group.variables].add(jnp.where(group.active, terms, 0.0))
        return total

    def log_factors(self, table: State) -> list[Float[Array, " factors"]]:
        """For each group, each factor's log density; zero on padding."""
        return [
            jnp.where(group.active, jax.vmap(Factors.log_density)(group, group.gather(table)), 0.0)
            for group in self.factors
        ]

    def log_factors_by_row(self, table: State, held: State) -> Float[Array, " rows"]:
        """The sum of each row's own log factors, with every other row at `held`."""
        own = jnp.zeros(len(table))
        for group in self.factors:
            others, moved = group.gather(held), group.gather(table)
            for slot, end in enumerate(group.ends):
                vectors = [*others[:slot], moved[slot], *others[slot + 1 :]]
                terms = jax.vmap(Factors.log_density)(group, vectors)
                own = own.at[end].add(jnp.where(group.active, terms, 0.0))
        return own

    def log_density(self, table: State) -> jax.Array:
        """The joint log density, up to the evidence."""
        prior = self.log_priors(table).sum()
        # Where the priors rule a value out, a factor need not be defined.
        factors = sum(each.sum() for each in self.log_factors(table))
        return prior + jnp.where(prior > -jnp.inf, factors, 0.0)


@rough_jit
def gives_nan(arrays: GraphArrays, table: jax.Array) -> list[jax.Array]:
    broken = []
    for group in arrays.factors:
        values = jax.vmap(Factors.predict)(group, group.gather(table))
        # Minus infinity is a log potential's way to rule a value out.
        fine = values < np.inf if group.kind.is_potential else abs(values) < np.inf
        broken.append(group.active & ~fine.all(axis=1))
    return broken


def rows_of(group: Any, rows: np.ndarray) -> Any:
    """Some of a group's priors or factors, as a padded group."""
    taken = padded(rows)
    chosen = jax.tree.map(lambda leaf: np.asarray(leaf)[taken], group)
    return dataclasses.replace(chosen, active=active_rows(len(rows)))
