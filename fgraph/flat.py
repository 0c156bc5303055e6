"""A graph compiled to flat arrays: what a backend works on."""

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int
from numpyro.distributions import Distribution

from fgraph.declarations import Declaration
from fgraph.distributions import is_unbounded
from fgraph.errors import ModelError
from fgraph.factors import Factors, GraphArrays, Priors, gives_nan, rows_of
from fgraph.group_moments import group_limits, noise_moments_of, prior_moments
from fgraph.grouping import group_factors, group_priors, with_limits
from fgraph.moments import (
    Moments,
    is_circular,
    is_gaussian,
)
from fgraph.numerics.compiling import rough_jit
from fgraph.numerics.gaussians import variances
from fgraph.numerics.padding import active_rows, bucket, padded
from fgraph.numerics.precision import in_float64
from fgraph.numerics.shapes import CovTable, RowMask, Table
from fgraph.pickling import CopiedWhole
from fgraph.probing import abilities_that_hold, probed_abilities
from fgraph.spaces import Space
from fgraph.variables import Shape, VariableTable

T = TypeVar("T")


class FlatGraph(CopiedWhole):
    """A snapshot of a `FactorGraph`, from its `flatten` method.

    Tables have a row for each variable or constant in the order of declaration, then padding,
    and are as wide as the widest of them.

    Attributes:
        arrays: the graph as a pytree, for compiled code.
        names, shapes: of each row that is not padding.
        unknown: true on the entries that are inferred.
        free: true for variables and false for constants and padding.
        prior_mean, prior_cov: constants have their value and no variance.
        start: the starts that the user gave, and NaN elsewhere.
        states: how many values each discrete variable has, and 0 elsewhere.
        copies: above 1, it is a union of so many like graphs; see `union_of`.
    """

    unknown: Bool[np.ndarray, "rows width"]
    free: RowMask
    prior_mean: Table
    prior_cov: CovTable
    start: Table
    _whole: "FlatGraph | None" = None
    copies = 1

    @in_float64
    def __init__(
        self, table: VariableTable, declarations: Sequence[Declaration], copies: int = 1
    ) -> None:
        self.copies = copies
        self.names = list(table.names)
        self.shapes: list[Shape] = []
        self.blocks = list(table.blocks)
        self._declarations = list(declarations)
        self._derived: dict[Callable[..., Any], Any] = {}
        width = max((math.prod(block.shape) for block in table.blocks), default=1)
        constants = np.zeros((bucket(len(self.names)), width))
        self.unknown = np.zeros(constants.shape, dtype=bool)
        self.start = np.full(constants.shape, np.nan)
        self.states = np.zeros(len(constants), int)
        for block in table.blocks:
            self.states[block.first : block.first + block.count] = block.states
            self.shapes += [block.shape] * block.count
            entries = np.s_[block.first : block.first + block.count, : math.prod(block.shape)]
            self.unknown[entries] = block.prior is not None
            if block.values is not None:
                target = constants if block.prior is None else self.start
                target[entries] = block.values.reshape(block.count, -1)
        self.free = self.unknown[:, 0]

        priors = group_priors(table.blocks)
        self.prior_mean, self.prior_cov = prior_moments(priors, constants)
        factors: list[Factors] = []
        self._numbers, self._probed = [], []
        for group, numbers, stated in group_factors(declarations):
            group = with_limits(group, self.prior_mean)
            if not stated and not self._touches_discrete(group):
                self._probed.append(len(factors))
                group = self._with_abilities(group)
            factors.append(group)
            self._numbers.append(numbers)
        parts = constants, self.unknown, tuple(priors), tuple(factors)
        self.arrays = GraphArrays(*_on_device(parts))

    def __getstate__(self) -> dict[str, Any]:
        # JAX would load its own arrays in float32.
        state = {name: each for name, each in vars(self).items() if name != "noise_moments"}
        return state | {"arrays": jax.device_get(self.arrays), "_derived": {}}

    @in_float64
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, arrays=_on_device(state["arrays"]))

    def __deepcopy__(self, memo: object) -> "FlatGraph":
        return self  # a snapshot never changes

    @property
    def width(self) -> int:
        return self.unknown.shape[1]

    @property
    def whole(self) -> "FlatGraph":
        """The graph as declared: this one, unless discrete variables were summed out of it."""
        return self._whole or self

    @property
    def owners(self) -> Int[np.ndarray, " rows"]:
        """For each row, the place of its graph in a union. The padding is the last one's."""
        size = len(self.names) // self.copies
        return np.minimum(np.arange(len(self.free)) // size, self.copies - 1)

    def by_graph(self, table: np.ndarray) -> np.ndarray:
        """A table (rows, ...) as (copies, rows of each, ...), without the padding."""
        return table[: len(self.names)].reshape(self.copies, -1, *table.shape[1:])

    @cached_property
    def is_linear(self) -> bool:
        """Whether every measurement is linear and every log potential quadratic."""
        return all(group.kind.linear for group in self.arrays.factors)

    @cached_property
    @in_float64
    def prior_box(self) -> tuple[Table, Table]:
        """The lowest and highest values that the priors allow; maybe infinite."""
        low, high = np.full(self.unknown.shape, -np.inf), np.full(self.unknown.shape, np.inf)
        for group in self.arrays.priors:
            if not is_gaussian(group.family):
                entries = np.asarray(group.variables), slice(group.size)
                low[entries], high[entries] = group_limits(group)
        return low, high

    @property
    def angles(self) -> RowMask:
        """The rows with a prior on the circle, whose limits are a seam and not walls."""
        found = np.zeros_like(self.free)
        for group in self.arrays.priors:
            found[np.asarray(group.variables)] |= is_circular(group.family)
        return found

    @property
    def spaces(self) -> dict[Space, RowMask]:
        """The rows of each space that the graph has, constants too."""
        found: dict[Space, RowMask] = {}
        for block in self.blocks:
            if block.space:
                rows = found.setdefault(block.space, np.zeros_like(self.free))
                rows[block.first : block.first + block.count] = True
        return found

    @property
    def dependent(self) -> RowMask:
        """The rows whose prior is given other variables. Their own is only a wide stand-in."""
        found = np.zeros_like(self.free)
        for group in self.whole.arrays.factors:
            found[np.asarray(group.ends[0])] |= group.kind.is_prior
        return found

    @cached_property
    def hard_edges(self) -> list[bool]:
        """For each group of factors, whether its noise rules some residuals out."""

        def noise(row: Factors) -> Distribution:
            return row.noise([jnp.ones(self.width)] * len(row.ends))

        return [
            not (x.kind.noise is None or is_gaussian(x.kind.noise) or is_unbounded(noise, x))
            for x in self.arrays.factors
        ]

    @in_float64
    def with_groups(
        self, *, priors: Sequence[Priors] | None = None, factors: Sequence[Factors]
    ) -> "FlatGraph":
        """The same variables and ends, with other functions or priors."""
        other = copy.copy(self)
        for name in ("is_linear", "prior_box", "noise_moments", "hard_edges"):
            vars(other).pop(name, None)
        groups = _on_device(
            (tuple(self.arrays.priors if priors is None else priors), tuple(factors))
        )
        other.arrays = dataclasses.replace(self.arrays, priors=groups[0], factors=groups[1])
        other.prior_mean, other.prior_cov = prior_moments(
            groups[0], np.array(self.arrays.constants)
        )
        other._derived = {}
        return other

    def with_sums(self, sums: Sequence[tuple[Factors, np.ndarray]]) -> "FlatGraph":
        """These groups, with their factors' numbers, in place of the discrete variables."""
        groups, discrete = self.arrays.factors, self.states > 0
        kept = [index for index, each in enumerate(groups) if not self._touches_discrete(each)]
        priors = [each for each in self.arrays.priors if not discrete[int(each.variables[0])]]
        factors = [*(groups[i] for i in kept), *(self._with_abilities(x) for x, _ in sums)]
        other = self.with_groups(priors=priors, factors=factors)
        other._whole, other.unknown = self, self.unknown & ~discrete[:, None]
        other.free, other.blocks = other.unknown[:, 0], [x for x in self.blocks if not x.states]
        other.arrays = dataclasses.replace(other.arrays, unknown=jnp.asarray(other.unknown))
        other._numbers = [*(self._numbers[i] for i in kept), *(numbers for _, numbers in sums)]
        other._probed = [
            i for i in range(len(factors)) if i >= len(kept) or kept[i] in self._probed
        ]
        return other

    def _touches_discrete(self, group: Factors) -> bool:
        return any(self.states[np.asarray(end)[0]] for end in group.ends)

    @in_float64
    def reprobed(self, means: Table, covs: CovTable) -> tuple["FlatGraph", list[int]]:
        """Without the probed abilities that fail where these beliefs lie, and whose they were."""
        factors, failed = list(self.arrays.factors), []
        for index in self._probed:
            kind = abilities_that_hold(factors[index], means, np.sqrt(variances(covs)), self.copies)
            if kind != factors[index].kind:
                factors[index] = dataclasses.replace(factors[index], kind=kind)
                failed.append(index)
        return self.with_groups(factors=factors) if failed else self, failed

    @in_float64
    def with_values(self, values: Sequence[Any]) -> "FlatGraph":
        """The same graph with other measured values, an array like `value` for each group.

        Its arrays keep their shapes, so compiled code serves both.
        """
        other = copy.copy(self)
        groups = zip(self.arrays.factors, jax.device_put(list(values)), strict=True)
        factors = [dataclasses.replace(group, value=value) for group, value in groups]
        for index, group in enumerate(factors):
            # A likelihood's form depends on the value: a count of 0 has no log.
            if group.kind.likelihood and index in self._probed:
                factors[index] = self._with_abilities(group)
                vars(other).pop("is_linear", None)
        other.arrays, other._derived = dataclasses.replace(self.arrays, factors=tuple(factors)), {}
        return other

    def starting_at(self, start: Table) -> "FlatGraph":
        """The same graph with another `start`."""
        other = copy.copy(self)
        other.start, other._derived = np.where(self.unknown, start, np.nan), {}
        return other

    def _with_abilities(self, group: Factors) -> Factors:
        kind = probed_abilities(group, self.prior_mean, np.sqrt(variances(self.prior_cov)))
        return dataclasses.replace(group, kind=kind)

    def factor_numbers(self, group: int) -> Int[np.ndarray, " factors"]:
        """For each factor of a group, its place in the order of declaration."""
        return self._numbers[group]

    def ends(self, group: int) -> list[Int[np.ndarray, " factors"]]:
        """For each slot of a group, its variables' rows, without padding."""
        count = len(self._numbers[group])
        return [np.asarray(end)[:count] for end in self.arrays.factors[group].ends]

    def function_name(self, group: int, row: int = 0) -> str:
        position = np.searchsorted(self._declaration_ends, self._numbers[group][row], side="right")
        return self._declarations[position].name

    def describe(self, group: int, row: int = 0) -> str:
        """A factor as messages name it, such as `factor 3, distance(x, a)`."""
        arity = self.arrays.factors[group].kind.arity
        variables = ", ".join(self.names[end[row]] for end in self.ends(group)[:arity])
        return f"factor {self._numbers[group][row]}, {self.function_name(group, row)}({variables})"

    def describe_some(self, group: int, rows: Sequence[int] | np.ndarray) -> str:
        others = f" and {len(rows) - 1:,} like it" if len(rows) > 1 else ""
        return self.describe(group, rows[0]) + others

    def names_of(self, selected: RowMask) -> list[str]:
        """The names of the variables that a mask selects."""
        return [self.names[row] for row in (selected & self.free).nonzero()[0].tolist()]

    def derived(self, compute: Callable[["FlatGraph"], T]) -> T:
        """`compute(self)`, kept for the next caller."""
        if compute not in self._derived:
            self._derived[compute] = compute(self)
        result: T = self._derived[compute]
        return result

    def remember(self, compute: Callable[["FlatGraph"], T], result: T) -> None:
        """Take what `compute` gave for a like graph as what it gives for this one."""
        self._derived[compute] = result

    @cached_property
    @in_float64
    def noise_moments(self) -> list[Moments | None]:
        """For each group, its noises' moments; None for log potentials.

        A learned noise is taken at the prior means of its variables.
        """
        return self.noise_moments_at(self.prior_mean)

    @in_float64
    def noise_moments_at(self, table: Table) -> list[Moments | None]:
        return [
            None if group.kind.is_potential else noise_moments_of(group, table)
            for group in self.arrays.factors
        ]

    @in_float64
    def require_numbers(self, table: Table) -> None:
        """Name the first factor whose function gives NaN at the values in `table`."""
        for index, broken in enumerate(gives_nan(self.arrays, table)):
            rows = np.flatnonzero(broken)
            if len(rows):
                at = ", ".join(
                    f"{self.names[end[rows[0]]]} = {self._value(table, end[rows[0]])}"
                    for end in self.ends(index)
                )
                others = f", as do {len(rows) - 1:,} like it" if len(rows) > 1 else ""
                raise ModelError(
                    f"{self.describe(index, rows[0])} returns NaN or infinity at {at}{others}. "
                    "Mend the function, or give its variables a start= where it is defined"
                )

    def _value(self, table: Table, row: int) -> str:
        value = np.asarray(table)[row, : math.prod(self.shapes[row])].reshape(self.shapes[row])
        return np.array2string(value, precision=4, separator=", ")

    @cached_property
    def _declaration_ends(self) -> np.ndarray:
        return np.cumsum([each.rows for each in self._declarations])


def _on_device(arrays: Any) -> Any:
    leaves, structure = jax.tree.flatten(arrays)
    return jax.tree.unflatten(structure, _handed_over(leaves))


@rough_jit
def _handed_over(arrays: list[Any]) -> list[jax.Array]:
    """For many small arrays, several times as quick as `jax.device_put`."""
    return arrays


@in_float64
def part_of(graph: FlatGraph, moving: RowMask, table: Table) -> tuple[FlatGraph, np.ndarray]:
    """The graph of the variables in the mask `moving`, and the row of `graph` for each of its rows.

    Their neighbours become constants with their values in `table`.
    """
    groups = range(len(graph.arrays.factors))
    touching = {
        i: np.flatnonzero(np.any([moving[end] for end in graph.ends(i)], 0)) for i in groups
    }
    touching = {i: found for i, found in touching.items() if len(found)}
    ends = (end[found] for i, found in touching.items() for end in graph.ends(i))
    rows = np.unique(np.concatenate([np.flatnonzero(moving), *ends]))
    place = np.zeros(len(moving), np.int32)
    place[rows] = np.arange(len(rows))

    factors = [rows_of(graph.arrays.factors[i], found) for i, found in touching.items()]
    factors = [dataclasses.replace(x, ends=tuple(place[end] for end in x.ends)) for x in factors]
    priors = []
    for group in graph.arrays.priors:
        if len(found := np.flatnonzero(moving[np.asarray(group.variables)] & group.active)):
            own = rows_of(group, found)
            priors.append(dataclasses.replace(own, variables=place[own.variables]))

    taken = padded(rows)
    part = object.__new__(FlatGraph)
    part.blocks, part.states = [], np.zeros(len(taken), int)
    part.names = [graph.names[row] for row in rows]
    part.shapes = [graph.shapes[row] for row in rows]
    part.free = moving[taken] & active_rows(len(rows))
    part.unknown = graph.unknown[taken] & part.free[:, None]
    part.prior_mean = np.where(part.unknown, graph.prior_mean[taken], table[taken])
    part.prior_cov = graph.prior_cov[taken] * part.free[:, None, None]
    part.start = np.full(part.unknown.shape, np.nan)
    part._declarations, part._derived, part._probed = graph._declarations, {}, []
    part._numbers = [graph.factor_numbers(i)[found] for i, found in touching.items()]
    arrays = part.prior_mean * ~part.unknown, part.unknown, tuple(priors), tuple(factors)
    part.arrays = GraphArrays(*jax.device_put(arrays))
    return part, rows
