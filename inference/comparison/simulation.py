"""Data sets drawn from a graph's own priors and noises."""

from collections.abc import Callable

from fgraph.errors import ModelError
from fgraph.flat import FlatGraph
from fgraph.graph import FactorGraph
from fgraph.inference.comparison.truth import Truth
from fgraph.numerics.precision import in_float64
from fgraph.simulation import simulation_obstacle

Simulator = Callable[[int], tuple[FactorGraph, Truth]]


def flattened(graph: FactorGraph, caller: str) -> FlatGraph:
    if not isinstance(graph, FactorGraph):
        hint = "; call its graph() method first" if hasattr(graph, "graph") else ""
        raise ModelError(f"{caller} needs a FactorGraph, not a {type(graph).__name__}{hint}")
    if not graph.flatten().whole.free.any():
        raise ModelError("the graph has no variables")
    return graph.flatten().whole


@in_float64
def simulator_of(graph: FactorGraph) -> Simulator:
    """Every run shares its compiled code."""
    if obstacle := flattened(graph, "check_calibration").derived(simulation_obstacle):
        raise ModelError(
            f"cannot simulate this graph: {obstacle}. In its place, pass a function that takes a "
            "seed and returns a simulated graph with its true values"
        )
    return graph.simulate
