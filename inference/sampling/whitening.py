"""Coordinates in which stiff linear factors, such as a track's motion, leave the steps long."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg

from fgraph.flat import FlatGraph
from fgraph.inference.geometry.layout import starting_beliefs
from fgraph.inference.linear.system import normal_equations, whitened_jacobian

_MOST_ENTRIES = 2048


class Whitening(NamedTuple):
    """`table = origin + root @ free`, over a table's flattened entries."""

    origin: jax.Array
    root: jax.Array
    inverse: jax.Array

    def table(self, free: jax.Array) -> jax.Array:
        return self.origin + (self.root @ free.reshape(len(self.root), -1)).reshape(free.shape)

    def free(self, table: jax.Array) -> jax.Array:
        offsets = (table - self.origin).reshape(len(self.root), -1)
        return (self.inverse @ offsets).reshape(table.shape)


def whitening(graph: FlatGraph) -> Whitening | None:
    """None unless linear factors tie variables together, and the graph is small and unbounded.

    The chains then begin near one point, so the graph must have one mode or be given its start.
    Linear factors have the same shape in every mode. The others add only to the diagonal.
    """
    groups = graph.arrays.factors
    if not graph.is_linear and np.isnan(graph.start[graph.unknown]).any():
        return None
    linear = [i for i, x in enumerate(groups) if x.kind.linear and x.kind.noise_program is None]
    ties = any((graph.free[np.array(graph.ends(i))].sum(axis=0) > 1).any() for i in linear)
    if not ties or graph.unknown.size > _MOST_ENTRIES or np.isfinite(graph.prior_box).any():
        return None
    start, unknown = graph.derived(starting_beliefs)[0], np.flatnonzero(graph.unknown)
    jacobians = (whitened_jacobian(graph, start, group)[:, unknown] for group in linear)
    precision = np.sum([(each.T @ each).toarray() for each in jacobians], axis=0)
    whole = normal_equations(graph, start)
    np.fill_diagonal(precision, whole.precision.diagonal() * (1 + 1e-13))
    try:
        upper = linalg.cholesky(precision)
    except (linalg.LinAlgError, ValueError):  # only a potential that is not concave gets here
        return None
    root, inverse, block = np.eye(start.size), np.eye(start.size), np.ix_(unknown, unknown)
    root[block], inverse[block] = linalg.solve_triangular(upper, np.eye(len(upper))), upper
    origin = start.copy()  # a Newton step, since a start may be far off in these coordinates
    origin[graph.unknown] += linalg.cho_solve((upper, False), whole.information_vector)
    return Whitening(*jax.device_put((origin[:, :, None], root, inverse)))
