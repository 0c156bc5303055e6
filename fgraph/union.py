"""Like graphs side by side: as one flat graph with no factor between them, or each unpadded.

Flattening a small graph takes longer than its share of solving many, so they are joined as they
were declared, and each is flattened on its own only if someone asks.
"""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from fgraph.declarations import Declaration
from fgraph.flat import FlatGraph
from fgraph.variables import VariableTable


class Declared(NamedTuple):
    """A `FactorGraph` as it stands. `twin` is its flat form, if that has other measured values."""

    table: VariableTable
    declarations: list[Declaration]
    twin: FlatGraph | None

    @property
    def likeness(self) -> Hashable:
        """Equal for graphs that differ only in their numbers, their names and what ties to what."""
        blocks = (
            (x.count, x.shape, x.prior, x.space, *(each.shape[1:] for each in x.parameters))
            for x in self.table.blocks
        )
        return *blocks, *((each.rows, each.likeness) for each in self.declarations)

    @property
    def wording(self) -> Hashable:
        """Equal for like graphs whose messages would name the same things."""
        ends = (end.tobytes() for each in self.declarations for end in each.call.ends)
        return *self.table.names, *(each.name for each in self.declarations), *ends

    def flat_like(self, other: FlatGraph) -> FlatGraph:
        """The flat form, put off until more is read than it shares with a like graph's."""
        return self.twin or _Deferred(self, other)


class _Deferred(FlatGraph):
    def __init__(self, declared: Declared, like: FlatGraph) -> None:
        table = copy.copy(declared.table)  # the user may go on declaring
        table.names, table.blocks = list(table.names), list(table.blocks)
        self._source = table, list(declared.declarations)
        self.names, self.shapes, self.free = table.names, like.shapes, like.free

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "_source" not in vars(self):
            raise AttributeError(name)
        self.__getstate__()
        return getattr(self, name)

    def __getstate__(self) -> Any:
        """A copy must not be flattened later, over what was changed in it."""
        if source := vars(self).get("_source"):
            with jax.core.eval_context():
                vars(self).update(vars(FlatGraph(*source)))
            vars(self).pop("_source", None)
        return super().__getstate__()


def union_of(graphs: Sequence[Declared]) -> FlatGraph:
    """The rows of each graph follow those of the one before, and so do its factors in a group."""
    table, declarations = VariableTable(), []
    for graph in graphs:
        first = len(table.names)
        table.names += graph.table.names
        table.blocks += [
            _changed(x, first=x.first + first, conditional=_shifted(x.conditional, first))
            for x in graph.table.blocks
        ]
        declarations += [
            _changed(x, call=_shifted(x.call, first), noise_call=_shifted(x.noise_call, first))
            for x in graph.declarations
        ]
    union = FlatGraph(table, declarations, copies=len(graphs))
    twins = {place: each.twin for place, each in enumerate(graphs) if each.twin}
    if not twins:
        return union
    values = [np.array(group.value) for group in union.arrays.factors]
    for index, value in enumerate(values):
        count = len(union.factor_numbers(index)) // len(graphs)
        for place, twin in twins.items():
            own = np.asarray(twin.arrays.factors[index].value)
            value[place * count : (place + 1) * count] = own[:count]
        value[len(graphs) * count :] = value[len(graphs) * count - 1]
    return union.with_values(values)


def _shifted(call: Any, by: int) -> Any:
    return call and _changed(call, ends=tuple(end + by for end in call.ends))


def _changed(original: Any, **fields: Any) -> Any:
    """`dataclasses.replace` in a fifth of its time, which keeps a declaration's likeness too."""
    other = object.__new__(type(original))
    vars(other).update(vars(original), **fields)
    return other


def unpadded(graph: FlatGraph) -> FlatGraph:
    """Less to compute in each step, and more to compile: worth it for many graphs of one size."""

    def cut(group: Any) -> Any:
        count = np.count_nonzero(np.asarray(group.active))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], group)

    other, arrays, rows = copy.copy(graph), graph.arrays, len(graph.names)
    other.unknown, other.free, other.start = (
        x[:rows] for x in (graph.unknown, graph.free, graph.start)
    )
    constants, unknown = jax.device_put((np.asarray(arrays.constants)[:rows], other.unknown))
    other.arrays = replace(arrays, constants=constants, unknown=unknown)
    return other.with_groups(
        priors=list(map(cut, arrays.priors)), factors=list(map(cut, arrays.factors))
    )
