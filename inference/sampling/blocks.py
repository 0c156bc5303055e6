"""Which variables jump together, and which such blocks may jump at the same time."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from fgraph._grouping import bucket
from fgraph.flat import FlatGraph
from fgraph.inference.geometry.folds import find_folds
from fgraph.inference.geometry.links import LinkGraph, link_graph
from fgraph.inference.sampling.target import mapped_rows

BATCHES = 32
HINGES = 8
_SLACKS = (0, 1, 2, 3)
# A variable in more factors than this, such as a noise level, is left to the trajectories.
_MOST_FACTORS = 256


class Batches(NamedTuple):
    """Blocks that share no factor, like the nodes of one colour. Each array has a row a batch.

    Attributes:
        block_of: (rows,), the block that moves each row; the last block is padding.
        hinges, weights: (blocks, HINGES), a block's best-measured neighbours.
        factors, owners: for each group, the factors that touch a block, and that block.
    """

    block_of: Any
    hinges: Any
    weights: Any
    factors: list[Any]
    owners: list[Any]


def batches(graph: FlatGraph) -> Batches:
    """Use `graph.derived(batches)`."""
    links, rows = graph.derived(link_graph), len(graph.free)
    incidence = [_incidence(graph, group) for group in range(len(graph.arrays.factors))]
    joined = sparse.hstack([sparse.eye_array(rows), *incidence], format="csr")
    alone = graph.free & ~graph.derived(mapped_rows) & (np.diff(joined.indptr) <= _MOST_FACTORS)
    groups = [] if links is None else _foldable(links)
    members = _membership([*np.flatnonzero(alone)[:, None], *groups], rows)
    hinges, weights = _hinges(links, members)
    touched = members @ joined
    chosen = _independent_sets((touched @ touched.T).tocsr(), _importance(links, members))

    size = bucket(1 + max(map(len, chosen)))
    block_of = np.full((BATCHES, rows), size - 1, np.int32)
    for batch, blocks in enumerate(chosen):
        block, row = members[blocks].nonzero()
        block_of[batch, row] = block
    factors, owners = [], []
    for each in incidence:
        by_block = (members @ each).tocsr()
        found = [by_block[blocks].nonzero() for blocks in chosen]
        length = bucket(max(len(block) for block, _ in found))
        owners.append(_stacked([block for block, _ in found], length, size - 1).astype(np.int32))
        factors.append(_stacked([factor for _, factor in found], length).astype(np.int32))
    hinges, weights = (
        _stacked([each[blocks] for blocks in chosen], size) for each in (hinges, weights)
    )
    return jax.device_put(Batches(block_of, hinges, weights, factors, owners))


def _incidence(graph: FlatGraph, group: int) -> sparse.csr_array:
    ends = graph.ends(group)
    at = np.concatenate(ends), np.tile(np.arange(len(ends[0])), len(ends))
    return sparse.csr_array((np.ones(len(at[0])), at), (len(graph.free), len(ends[0])))


def _foldable(links: LinkGraph) -> list[np.ndarray]:
    folds = (fold for slack in _SLACKS for fold in find_folds(links, slack))
    small = (
        fold.group
        for fold in folds
        if len(fold.group) <= _MOST_FACTORS or len(fold.hinge) <= links.dim
    )
    return list({group.tobytes(): group for group in small}.values())


def _membership(blocks: list[np.ndarray], rows: int) -> sparse.csr_array:
    starts = np.cumsum([0, *map(len, blocks)])
    indices = np.concatenate([np.zeros(0, int), *blocks])
    return sparse.csr_array((np.ones(len(indices)), indices, starts), (len(blocks), rows))


def _ties(links: LinkGraph, members: sparse.csr_array) -> sparse.coo_array:
    """(blocks, rows): the precision of the links from each block to each point outside it."""
    shape, precision = (len(links.points),) * 2, (np.quantile(links.sd, 0.1) / links.sd) ** 2
    one_way = sparse.csr_array((np.minimum(precision, 1), (links.first, links.second)), shape)
    ties = members @ (one_way + one_way.T)
    outside = (ties - ties.multiply(members)).tocoo()
    outside.eliminate_zeros()
    return outside


def _hinges(links: LinkGraph | None, members: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    shape = members.shape[0], HINGES
    hinges, weights = np.zeros(shape, np.int32), np.zeros(shape)
    if links is not None:
        ties = _ties(links, members)
        order = np.lexsort([-ties.data, ties.row])
        block, row, precision = ties.row[order], ties.col[order], ties.data[order]
        rank = np.arange(len(block)) - np.searchsorted(block, block)
        kept = rank < HINGES
        hinges[block[kept], rank[kept]], weights[block[kept], rank[kept]] = (
            row[kept],
            precision[kept],
        )
    return hinges, weights


def _importance(links: LinkGraph | None, members: sparse.csr_array) -> np.ndarray:
    """How often a block should be tried: the fewer good links hold it, the more often."""
    if links is None:
        return np.ones(members.shape[0])
    ties = _ties(links, members)
    good = np.bincount(ties.row, np.sqrt(ties.data), members.shape[0])
    return 1 / np.clip(good - links.dim, 1, 6) ** 2 / np.sqrt(np.diff(members.indptr))


def _independent_sets(conflicts: sparse.csr_array, importance: np.ndarray) -> list[np.ndarray]:
    """Maximal sets by Luby's method, in which the blocks that have waited longest go first."""
    rng, visits, chosen = np.random.default_rng(0), np.zeros(len(importance)), []
    for _ in range(BATCHES):
        urge = importance * (1 + rng.random(len(visits))) / (visits + 0.05)
        taken = np.zeros(len(visits), dtype=bool)
        while urge.any():
            best = urge == np.maximum.reduceat(urge[conflicts.indices], conflicts.indptr[:-1])
            taken |= best & (urge > 0)
            urge[conflicts @ taken > 0] = 0
        visits += taken
        chosen.append(np.flatnonzero(taken))
    return chosen


def _stacked(arrays: list[np.ndarray], length: int, padding: int = 0) -> np.ndarray:
    stacked = np.full((len(arrays), length, *arrays[0].shape[1:]), padding, arrays[0].dtype)
    for row, array in zip(stacked, arrays, strict=True):
        row[: len(array)] = array
    return stacked
