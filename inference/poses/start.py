"""A start for the poses and landmarks of a graph, from its measurements alone."""

from fgraph.flat import FlatGraph
from fgraph.numerics.shapes import Table


def pose_starts(graph: FlatGraph) -> list[Table]:
    """Tables like `graph.start`, the best first, and then those of other alignments that fit too.

    Empty where the graph has no poses to place. Use `graph.derived(pose_starts)`.
    """
    return []
