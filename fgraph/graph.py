"""The factor graph that users declare."""

import copy
import dataclasses
import html
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, overload

import jax
import numpy as np
from jaxtyping import Int
from numpyro.distributions import Distribution

from fgraph.conditionals import ConditionalDeclarer
from fgraph.declarations import Declaration, Declarer
from fgraph.density import log_density_at
from fgraph.discrete import categorical_parts, require_one_number, require_prior, state_count
from fgraph.distributions import ANYWHERE_SD, Anywhere, checked_parts
from fgraph.errors import ModelError, name_some
from fgraph.flat import FlatGraph
from fgraph.measurement import LearnedNoise
from fgraph.moments import is_circular
from fgraph.numerics.precision import finite_array, in_float64
from fgraph.simulation import simulated
from fgraph.spaces import Angle, Space
from fgraph.sums import summed_out
from fgraph.union import Declared
from fgraph.variables import Block, Variable, VariableArray, VariableTable

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes

VariableLike = Variable | VariableArray | str | Sequence[Variable | str]
Prior: TypeAlias = Distribution | Callable[..., Distribution]


class FactorGraph:
    """Variables with priors, exact constants, and the factors that tie them together."""

    def __init__(self) -> None:
        self._table = VariableTable()
        self._declarer = Declarer(self._table)
        self._conditionals = ConditionalDeclarer(self._table, self._declarer)
        self._declarations: list[Declaration] = []
        self._flat: FlatGraph | None = None
        self._is_twin = False

    def variable(
        self,
        name: str,
        prior: Prior | None = None,
        *,
        space: Space | None = None,
        given: Sequence[VariableLike] = (),
        data: Sequence[Any] = (),
        start: Any = None,
    ) -> Variable:
        """Declare an unknown with the shape of its prior, any continuous NumPyro distribution.

        A Bernoulli or a Categorical makes it discrete, and functions then receive an integer.
        `start` tells the methods that need one where to begin. It is rarely needed.
        With `given` variables, `prior` is a function: `prior(*given, *data)` is the distribution.
        A `space`, such as `Pose2`, makes it turn, and its prior optional. So does a VonMises prior.
        """
        prior = _or_flat(prior, space, (), repr(name))
        if _depends(prior, given, data):
            return self._add_dependent(name, prior, given, data, start, repr(name), space, False)[0]
        require_prior(prior, f"the prior of {name!r}")
        return self._add([name], self._block(prior, start, repr(name), space, False))[0]

    def variables(
        self,
        names: str | Sequence[str],
        prior: Prior | None = None,
        *,
        space: Space | None = None,
        given: Sequence[VariableLike] = (),
        data: Sequence[Any] = (),
        start: Any = None,
    ) -> VariableArray:
        """Declare an unknown for each row of `prior`: its first axis runs over the variables.

        One string `p` in place of a list of names gives the names `p[0]`, `p[1]` and so on.
        With arrays among `given` or `data`, the function `prior` is written for one of their rows.
        """
        what = repr(names) if isinstance(names, str) else name_some(list(names[:2])) + ", ..."
        if prior is None and isinstance(names, str):
            raise ModelError(
                f"without a prior, {what} needs a list of names, one for each variable"
            )
        prior = _or_flat(prior, space, (len(names),), what)
        if _depends(prior, given, data):
            return self._add_dependent(names, prior, given, data, start, what, space, True)
        require_prior(prior, f"the prior of {what}")
        assert isinstance(prior, Distribution)
        if not prior.batch_shape:
            raise ModelError(
                f"the prior of {what} needs a row for each variable; "
                "prior.expand([count, ...]) repeats one"
            )
        block = self._block(prior, start, what, space, True)
        return self._add(_names(names, block.count, "the prior"), block)

    def constant(self, name: str, value: Any, *, space: Space | None = None) -> Variable:
        """Declare a value that is known exactly, such as an anchor's position."""
        array = finite_array(value, f"the value of constant {name!r}")
        return self._add([name], Block(len(self), 1, array.shape, array[None], space=space))[0]

    def constants(
        self, names: str | Sequence[str], values: Any, *, space: Space | None = None
    ) -> VariableArray:
        """Declare a constant for each row of `values`, named as in `variables`."""
        array = np.atleast_1d(finite_array(values, "the array of constants"))
        block = Block(len(self), len(array), array.shape[1:], array, space=space)
        return self._add(_names(names, len(array), "the array of values"), block)

    @in_float64
    def observe(
        self,
        function: Callable[..., Any],
        *variables: VariableLike,
        value: Any,
        noise: Distribution | LearnedNoise | None = None,
        data: Sequence[Any] = (),
        name: str | None = None,
    ) -> None:
        """Declare the measurement `value = function(*variables, *data) + noise`.

        Without `noise`, the function returns the NumPyro distribution of `value`: any likelihood.

        With arrays of variables among `variables`, this declares a measurement for each of their
        rows. `value` and the items of `data` then have a row for each; `noise` may. `function`
        is always written for one measurement. `name` replaces its name in messages.
        """
        self._declare(
            self._declarer.observation(function, variables, data, name, value=value, noise=noise)
        )

    @in_float64
    def factor(
        self,
        log_potential: Callable[..., Any],
        *variables: VariableLike,
        data: Sequence[Any] = (),
        name: str | None = None,
    ) -> None:
        """Add `log_potential(*variables, *data)` to the log density; arrays as in `observe`."""
        self._declare(self._declarer.potential(log_potential, variables, data, name))

    def flatten(self) -> FlatGraph:
        """The graph as flat arrays, kept until the next declaration.

        Discrete variables are summed out of it. Its `whole` still has them.
        """
        whole = self._whole()
        return whole.derived(summed_out) if whole.states.any() else whole

    def _whole(self) -> FlatGraph:
        if self._flat is None:
            self._flat = FlatGraph(self._table, self._declarations)
        return self._flat

    def with_values(self, values: Sequence[Any]) -> "FactorGraph":
        """A twin with other measured values, to infer from and not to extend."""
        whole = self._whole()
        shapes = [group.value.shape for group in whole.arrays.factors]
        if not np.iterable(values) or list(map(np.shape, values)) != shapes:
            raise ModelError(
                "with_values needs an array for each group of like factors, as in "
                f"flatten().whole.arrays.factors, with the shapes {shapes}"
            )
        return self._twin(whole.with_values(values))

    @in_float64
    def simulate(self, seed: int = 0) -> tuple["FactorGraph", dict[str, np.ndarray]]:
        """Draw the variables from their priors, and every measured value given them.

        Returns a twin with those values, as `with_values` does, and the true values by name.
        """
        table, flat = simulated(self._whole(), seed)
        truth = {
            flat.names[row]: table[row, flat.unknown[row]].reshape(flat.shapes[row])
            for row in np.flatnonzero(flat.free)
        }
        truth |= {name: truth[name].astype(int) for name in flat.names_of(flat.states > 0)}
        return self._twin(flat), truth

    def log_density(self, values: Mapping[Any, Any]) -> Any:
        """The log of priors times factors, given a value for each variable by name.

        A float; under `jax.grad`, `jit` or `vmap`, a JAX scalar. If no discrete variable has a
        value, they are all summed out.
        """
        given = [(self[str(key)], value) for key, value in values.items()]
        is_joint = any(self._table.is_discrete(variable.row) for variable, _ in given)
        # What is built here is kept, and must not belong to the caller's trace.
        with jax.core.eval_context():
            flat = self._whole() if is_joint else self.flatten()
        return log_density_at(flat, given)

    def to_numpyro(self) -> Callable[[], None]:
        """An ordinary NumPyro model without arguments, with a site for each variable's name."""
        from fgraph.numpyro_model import model_of

        return model_of(self.flatten())

    def to_networkx(self) -> "nx.Graph":
        """The bipartite graph: names for variables and constants, numbers for factors.

        Each node has a `kind`: "variable", "constant" or "factor".
        """
        from fgraph.drawing import bipartite

        return bipartite(self._whole())

    def draw(self, ax: "Axes | None" = None) -> "Axes":
        """Draw variables as circles, constants as triangles and factors as squares."""
        from fgraph.drawing import draw

        return draw(self.to_networkx(), ax)

    @overload
    def __getitem__(self, key: str) -> Variable: ...  # type: ignore[overload-overlap]
    @overload
    def __getitem__(self, key: Sequence[str]) -> VariableArray: ...
    def __getitem__(self, key: Any) -> Variable | VariableArray:
        """The variable or constant of a name, or the array of them for a list of names."""
        return self._table.find(key)

    def at_rows(self, rows: Int[np.ndarray, " count"]) -> VariableArray:
        """The array of those at these places in the order of declaration, without their names."""
        return self._table.at(np.asarray(rows))

    def __contains__(self, name: object) -> bool:
        return name in self._table.index

    def __len__(self) -> int:
        """The number of variables and constants."""
        return len(self._table.names)

    def __repr__(self) -> str:
        unknown = sum(block.count for block in self._table.blocks if block.prior)
        factors = sum(each.rows for each in self._declarations)
        return (
            f"FactorGraph(variables={unknown:,}, constants={len(self) - unknown:,}, "
            f"factors={factors:,})"
        )

    def _repr_html_(self) -> str:
        counts: Counter[tuple[str, str]] = Counter()
        for block in self._table.blocks:
            prior = block.conditional.family if block.conditional else block.prior
            kind = f"{prior.kind.__name__} prior" if prior else "constant"
            counts[f"shape {block.shape}", kind] += block.count
        for each in self._declarations:
            counts[each.name, each.description] += each.rows
        rows = "".join(
            f"<tr><td>{count:,}</td><td>{html.escape(what)}</td><td>{html.escape(kind)}</td></tr>"
            for (what, kind), count in counts.items()
        )
        return f"<table><caption>{self!r}</caption>{rows}</table>"

    def _twin(self, flat: FlatGraph) -> "FactorGraph":
        twin = copy.copy(self)
        twin._flat, twin._is_twin, twin._declarations = flat, True, list(self._declarations)
        return twin

    def _forget_flat(self) -> None:
        if self._is_twin:
            raise ModelError(
                "a graph from simulate or with_values cannot be extended; extend the original"
            )
        self._flat = None

    def _block(self, prior: Any, start: Any, what: str, space: Space | None, many: bool) -> Block:
        count, shape = prior.shape()[0] if many else 1, prior.shape()[many:]
        if states := state_count(prior):
            require_one_number(shape, f"the prior of {what}")
            parts = categorical_parts(prior, count, f"the prior of {what}")
        else:
            parts = checked_parts(prior, f"the prior of {what}", count if many else None)
        values = _start(start, prior.shape(), what)
        space = space or (Angle if shape == () and is_circular(parts[0]) else None)
        return Block(len(self), count, shape, values, *parts, states=states, space=space)

    def _add(self, names: list[str], block: Block) -> VariableArray:
        if block.states and block.values is not None:
            raise ModelError(f"{name_some(names)}: a discrete variable takes no start")
        if (space := block.space) is not None and not isinstance(space, Space):
            raise ModelError(f"{name_some(names)}: a space is Angle, Pose2 or Pose3, not {space!r}")
        if space and (block.shape != space.shape or block.states):
            raise ModelError(
                f"{name_some(names)}: {space} needs real values of shape {space.shape}, "
                f"not {block.shape}"
            )
        if 0 in (block.count, *block.shape):
            raise ModelError(f"cannot declare an empty array: {name_some(names) or 'no names'}")
        self._forget_flat()
        return self._table.add(names, block)

    @in_float64
    def _add_dependent(
        self,
        names: Any,
        prior: Prior,
        given: Any,
        data: Any,
        start: Any,
        what: str,
        space: Space | None,
        many: bool,
    ) -> VariableArray:
        block, factors = self._conditionals.declared(
            names, prior, given, data, f"the prior of {what}", many
        )
        values = _start(start, (block.count, *block.shape) if many else block.shape, what)
        listed = _names(names, block.count, "the prior") if many else [names]
        added = self._add(listed, dataclasses.replace(block, values=values, space=space))
        self._declare(factors)
        return added

    def _declare(self, declaration: Declaration) -> None:
        self._forget_flat()
        self._declarations.append(declaration)


def factor_count(graph: FactorGraph) -> int:
    """Priors that depend on variables count too."""
    return sum(each.rows for each in graph._declarations)


def as_declared(graph: FactorGraph) -> Declared:
    return Declared(graph._table, graph._declarations, graph._flat if graph._is_twin else None)


def _or_flat(prior: Prior | None, space: Any, count: tuple[int, ...], what: str) -> Prior:
    if prior is not None:
        return prior
    if not isinstance(space, Space):
        raise ModelError(f"{what} needs a prior, or as its space Angle, Pose2 or Pose3")
    return Anywhere(np.zeros(count + space.shape), ANYWHERE_SD)


def _depends(prior: Any, given: Any, data: Any) -> bool:
    is_function = callable(prior) and not isinstance(prior, Distribution)
    return is_function or any(not isinstance(x, list | tuple) or len(x) for x in (given, data))


def _names(names: str | Sequence[str], count: int, source: str) -> list[str]:
    if isinstance(names, str):
        return [f"{names}[{row}]" for row in range(count)]
    if len(names) != count:
        raise ModelError(f"{len(names):,} names are given, but {source} has {count:,} rows")
    return list(names)


def _start(start: Any, shape: tuple[int, ...], what: str) -> np.ndarray | None:
    if start is None:
        return None
    array = finite_array(start, f"the start of {what}")
    if array.shape != shape:
        raise ModelError(f"the start of {what} needs shape {shape}, not {array.shape}")
    return array
