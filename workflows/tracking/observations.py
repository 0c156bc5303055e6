"""A measurement that waits for its graph: a time step's, or the whole log's."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fgraph.distributions import checked_parts, require_continuous
from fgraph.graph import FactorGraph
from fgraph.measurement import Measurement

# Inference squares a value in sds, which must not overflow.
_AS_GOOD_AS_INFINITE = 1e100


@dataclass(frozen=True)
class Observation:
    """Attributes:
    ends: for each of the function's variables, a name or a list of names.
    state: whether the function takes whole states, and not positions.
    options: the other arguments of `FactorGraph.observe`.
    """

    function: Callable[..., Any]
    ends: tuple[str | list[str], ...]
    state: bool
    options: dict[str, Any]

    @property
    def names(self) -> list[str]:
        return [name for end in self.ends for name in listed(end)]

    @property
    def count(self) -> int:
        """How many measurements it stands for."""
        return max((len(listed(end)) for end in self.ends), default=1)

    def garbled(self) -> np.ndarray:
        """For each measurement, whether its value or its data have a NaN or an infinity."""
        found = np.zeros(self.count, bool)
        for item in self._items() if self._is_regular else ():
            broken = ~(np.abs(np.asarray(item, float)) < _AS_GOOD_AS_INFINITE)
            has_rows = self._has_rows and broken.ndim
            found |= broken.reshape(self.count, -1).any(axis=1) if has_rows else broken.any()
        return found

    def involves(self, names: Collection[str]) -> np.ndarray:
        """For each measurement, whether it is of any of these."""
        found = np.zeros(self.count, bool)
        for end in self.ends:
            found |= np.array([name in names for name in listed(end)])
        return found

    def only(self, kept: np.ndarray) -> list["Observation"]:
        """The measurements that a mask selects."""
        if kept.all() or not kept.any():
            return [self] if kept.all() else []
        rows, noise = np.flatnonzero(kept), self.options["noise"]
        require_continuous(noise, "a measurement's noise")
        if not (noise.batch_shape and len(noise.shape()) >= np.ndim(self.options["value"])):
            return [self._taken(rows, noise)]
        # A distribution cannot be indexed, so each row gets one of its own.
        family, parts = checked_parts(noise, "a measurement's noise", self.count)
        return [
            self._taken(rows[k : k + 1], family.build([x[row % len(x)] for x in parts]))
            for k, row in enumerate(rows)
        ]

    @property
    def _has_rows(self) -> bool:
        return not all(isinstance(end, str) for end in self.ends)

    @property
    def _is_regular(self) -> bool:
        """Whether it is numbers, with as many rows as names. If not, `declare` says why."""
        try:
            value, *data = (np.asarray(item, float) for item in self._items())
        except (TypeError, ValueError):
            return False
        lengths = {len(end) for end in self.ends if not isinstance(end, str)}
        lengths |= {len(item) for item in data if item.ndim}
        return not self._has_rows or (value.ndim > 0 and lengths == {len(value)})

    def _items(self) -> list[Any]:
        return [self.options["value"], *self.options["data"]]

    def _taken(self, rows: np.ndarray, noise: Any) -> "Observation":
        ends = tuple(x if isinstance(x, str) else [x[row] for row in rows] for x in self.ends)
        value, *data = (np.asarray(x)[rows] if np.ndim(x) else x for x in self._items())
        return replace(self, ends=ends, options={"value": value, "noise": noise, "data": data})

    def declare(
        self, graph: FactorGraph, named: Callable[[str], str], dim_of: Callable[[str], int | None]
    ) -> None:
        """`named` gives a node's variable, and `dim_of` its position's size (None: a constant)."""
        handles = [
            graph[named(end) if isinstance(end, str) else list(map(named, end))]
            for end in self.ends
        ]
        dims = [None if self.state else dim_of(listed(end)[0]) for end in self.ends]
        cuts = [
            None if each.shape == (dim,) else dim for each, dim in zip(handles, dims, strict=True)
        ]
        function = _on_positions(self.function, cuts) if any(cuts) else self.function
        graph.observe(function, *handles, **self.options)


def touching(
    observations: Sequence[Observation], names: Collection[str]
) -> tuple[list[Observation], list[Observation]]:
    """The measurements of any of these nodes, and the others."""
    inside, outside = [], []
    for each in observations:
        inside += each.only(involved := each.involves(names))
        outside += each.only(~involved)
    return inside, outside


def listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _on_positions(function: Callable[..., Any], cuts: list[int | None]) -> Callable[..., Any]:
    def of_states(*arguments: Any) -> Any:
        positions = (x if cut is None else x[:cut] for x, cut in zip(arguments, cuts, strict=False))
        return function(*positions, *arguments[len(cuts) :])

    of_states.__name__ = getattr(getattr(function, "function", function), "__name__", "function")
    if isinstance(function, Measurement):
        return Measurement(of_states, residual=function.residual, linear=function.linear)
    return of_states
