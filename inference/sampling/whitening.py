"""Coordinates in which stiff ties leave the steps long: a track's motion, or a clock's bias."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, sparse

from fgraph.flat import FlatGraph
from fgraph.inference.geometry.layout import starting_beliefs
from fgraph.inference.geometry.nodes import rows_with_space, vague_nodes
from fgraph.inference.geometry.rigidity import unconstrained_rows
from fgraph.inference.linear.factorization import marginal_covs
from fgraph.inference.linear.system import normal_equations, whitened_jacobian
from fgraph.numerics.gaussians import variances
from fgraph.numerics.padding import padded
from fgraph.numerics.shapes import RowMask, Table

_MOST_ENTRIES = 2048
# In the unconstrained coordinate of a bounded variable, no prior is much wider than this.
_WIDEST_MAPPED = 3.0


class Whitening(NamedTuple):
    """Rewrites some `entries` of the flattened table, and leaves the others as they are.

    With those entries at 0 and the others at `origin`, the table is `origin`. `root` and
    `inverse` (entries, table's size) are the Jacobians there and back.
    """

    origin: jax.Array
    root: jax.Array
    inverse: jax.Array
    entries: jax.Array

    def table(self, free: jax.Array) -> jax.Array:
        flat, origin = (each.reshape(self.origin.size, -1) for each in (free, self.origin))
        values = origin[self.entries] + self.root @ (flat - origin.at[self.entries].set(0.0))
        return jnp.asarray(flat).at[self.entries].set(values, mode="drop").reshape(free.shape)

    def free(self, table: jax.Array) -> jax.Array:
        flat = jnp.reshape(table, (self.origin.size, -1))
        values = self.inverse @ (flat - self.origin.reshape(-1, 1))
        return flat.at[self.entries].set(values, mode="drop").reshape(table.shape)


def following_rows(graph: FlatGraph) -> RowMask:
    """The shared unknowns that `following` whitens. Use `graph.derived(following_rows)`."""
    nodes, none = graph.derived(vague_nodes), np.zeros_like(graph.free)
    if nodes is None or np.isnan(graph.start[graph.free & (nodes.points | nodes.shared), 0]).any():
        return none
    is_small = graph.unknown[nodes.shared].sum() * graph.unknown.size <= _MOST_ENTRIES**2
    return nodes.shared if is_small and graph.derived(whitening) is None else none


def following(graph: FlatGraph, origin: Table, jacobian: Table, mapped: RowMask) -> Whitening:
    """Shared unknowns as standard scores about their conditional means, given the points.

    The points then move as if the shared unknowns were integrated out. They keep their own
    coordinates, so they still bounce off walls. `origin` is the start in the unconstrained space,
    and `jacobian` the derivative of each entry with respect to that space.
    """
    nodes, start = graph.derived(vague_nodes), graph.derived(starting_beliefs)[0]
    assert nodes is not None
    precision = normal_equations(graph, start).precision
    # A point that swings round a ring soon leaves any line that a follower could take.
    loose = unconstrained_rows(graph, start, marginal_covs(graph, precision))
    own, leading = (
        np.flatnonzero(graph.unknown & rows[:, None])
        for rows in (nodes.shared, nodes.points & ~loose & ~mapped)
    )
    place, scaling = np.cumsum(graph.unknown) - 1, sparse.diags_array(jacobian[graph.unknown])
    rows = (scaling @ precision @ scaling).tocsr()[place[own]]
    # These axes make the priors diagonal too, so they serve every temperature.
    sd = np.where(mapped[:, None], _WIDEST_MAPPED, np.sqrt(variances(graph.prior_cov))).ravel()[own]
    values, axes = linalg.eigh(sd[:, None] * rows[:, place[own]].toarray() * sd)
    lengths = np.maximum(values, 1.0) ** -0.5
    root, inverse = np.zeros((2, len(own), start.size))
    root[:, own], inverse[:, own] = sd[:, None] * axes * lengths, (axes / lengths).T / sd
    inverse[:, leading] = root[:, own].T @ rows[:, place[leading]].toarray()
    root[:, leading] = -root[:, own] @ inverse[:, leading]
    parts = padded(root, fill=0), padded(inverse, fill=0), padded(own, fill=start.size)
    return Whitening(*jax.device_put((origin[:, :, None], *parts)))


def whitening(graph: FlatGraph) -> Whitening | None:
    """None unless linear factors tie variables together, and the graph is small and unbounded.

    The chains then begin near one point, so the graph must have one mode or be given its start.
    Linear factors have the same shape in every mode. The others add only to the diagonal,
    but for those with shared unknowns.
    """
    groups = graph.arrays.factors
    if not graph.is_linear and np.isnan(graph.start[graph.unknown]).any():
        return None
    linear = [i for i, x in enumerate(groups) if x.kind.linear and x.kind.noise_program is None]
    # Poses that measure each other bend slowly enough.
    poses = rows_with_space(graph)
    measured = (i for i, x in enumerate(groups) if x.kind.noise and not x.kind.noise_program)
    linear += [i for i in measured if i not in linear and poses[graph.ends(i)[0]].all()]
    ties = any((graph.free[np.array(graph.ends(i))].sum(axis=0) > 1).any() for i in linear)
    if not ties or graph.unknown.size > _MOST_ENTRIES or np.isfinite(graph.prior_box).any():
        return None
    start, unknown = graph.derived(starting_beliefs)[0], np.flatnonzero(graph.unknown)
    if (nodes := graph.derived(vague_nodes)) is not None:
        linear += nodes.groups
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
    return Whitening(*jax.device_put((origin[:, :, None], root, inverse, np.arange(start.size))))
