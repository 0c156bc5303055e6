"""A measurement that waits for its graph: a time step's, or the whole log's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from fgraph.graph import FactorGraph
from fgraph.measurement import Measurement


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
