"""Who uses which measurement, where two variables have each measured the other."""

import numpy as np

from fgraph.flat import FlatGraph


def answered(graph: FlatGraph) -> list[np.ndarray]:
    """For each group, true where a measurement's second variable has its own of the first.

    A measurement belongs to its first argument. In a broadcast schedule the second uses it only
    if it is not answered. Use `graph.derived(answered)`.
    """
    rows, pairs = len(graph.free), {}
    for index, group in enumerate(graph.arrays.factors):
        if group.kind.arity >= 2 and not group.kind.is_potential:
            pairs[index] = [np.asarray(end, dtype=np.int64) for end in group.ends[:2]]
    measured = np.concatenate([[], *(a * rows + b for a, b in pairs.values())])
    masks = [np.zeros(len(group.active), dtype=bool) for group in graph.arrays.factors]
    for index, (a, b) in pairs.items():
        masks[index] = np.isin(b * rows + a, measured)
    return masks
