"""A part of a flat graph, with the rest held still."""

import dataclasses
from typing import Any

import jax
import numpy as np

from fgraph.factors import GraphArrays
from fgraph.flat import FlatGraph
from fgraph.numerics.padding import active_rows, padded
from fgraph.numerics.precision import in_float64


@in_float64
def part_of(
    graph: FlatGraph, moving: np.ndarray, table: np.ndarray
) -> tuple[FlatGraph, np.ndarray]:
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

    factors = [_rows_of(graph.arrays.factors[i], found) for i, found in touching.items()]
    factors = [dataclasses.replace(x, ends=tuple(place[end] for end in x.ends)) for x in factors]
    priors = []
    for group in graph.arrays.priors:
        if len(found := np.flatnonzero(moving[np.asarray(group.variables)] & group.active)):
            own = _rows_of(group, found)
            priors.append(dataclasses.replace(own, variables=place[own.variables]))

    taken = padded(rows)
    part = object.__new__(FlatGraph)
    part.names = [graph.names[row] for row in rows]
    part.shapes = [graph.shapes[row] for row in rows]
    part.free = moving[taken] & active_rows(len(rows))
    part.unknown = graph.unknown[taken] & part.free[:, None]
    part.prior_mean = np.where(part.unknown, graph.prior_mean[taken], table[taken])
    part.prior_cov = graph.prior_cov[taken] * part.free[:, None, None]
    part.start = np.full(part.unknown.shape, np.nan)
    part._declarations, part._derived = graph._declarations, {}
    part._numbers = [graph.factor_numbers(i)[found] for i, found in touching.items()]
    arrays = part.prior_mean * ~part.unknown, part.unknown, tuple(priors), tuple(factors)
    part.arrays = GraphArrays(*jax.device_put(arrays))
    return part, rows


def _rows_of(group: Any, rows: np.ndarray) -> Any:
    taken = padded(rows)
    chosen = jax.tree.map(lambda leaf: np.asarray(leaf)[taken], group)
    return dataclasses.replace(chosen, active=active_rows(len(rows)))
