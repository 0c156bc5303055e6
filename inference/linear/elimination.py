"""The symbolic half of a sparse Cholesky factorization: an order, and its dense fronts."""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from fgraph.inference.ordering import entries_of, places_in, stable_order

# Rough seconds for a front's calls, for moving an entry, and for a flop. They are no measurement
# of this machine, so that a graph takes the same route everywhere.
_CALLS, _MOVE, _FLOP = 3e-5, 3e-9, 8e-11
# Up to this many unknowns, a matrix is one front.
_DENSE = 300
# A variable with this many times the root of their number as neighbours is a hub.
_HUB = 10

# A front in the making: its variables, how many others it reaches, its seconds, its children.
_Growing = tuple[list[int], int, float, list]


class Front(NamedTuple):
    """The columns `own` of the factor, which are dense in their own and in the `later` rows."""

    own: slice
    later: Int[np.ndarray, " later"]
    children: list[int]


class Elimination:
    """How to factorize any matrix with the stored entries of this symmetric one.

    `sizes` counts the unknowns of each variable, which are neighbours and stay so. `order` lists
    the unknowns as they are eliminated, and `fronts` has each child before its parent.
    """

    def __init__(self, matrix: sparse.csr_array, sizes: Int[np.ndarray, " variables"]) -> None:
        self._indptr, self._indices, self._sizes = matrix.indptr, matrix.indices, sizes
        size, starts = matrix.shape[0], np.append(0, np.cumsum(sizes))
        if size <= _DENSE:
            self.order, self.fronts = np.arange(size), [Front(slice(0, size), starts[:0], [])]
            return
        neighbours = _neighbours(matrix, sizes)
        order = _minimum_degree(neighbours)
        members, counts = _supernodes(_later(neighbours, order), size / len(sizes))
        order = order[members]
        self.order = entries_of(starts, order)[0]
        self.fronts = _fronts(_later(neighbours, order), counts, sizes[order])

    def suits(self, matrix: sparse.csr_array, sizes: np.ndarray) -> bool:
        own = self._indptr, self._indices, self._sizes
        return all(map(np.array_equal, own, (matrix.indptr, matrix.indices, sizes)))

    @cached_property
    def _shapes(self) -> np.ndarray:
        return np.array([(x.own.stop - x.own.start, len(x.later)) for x in self.fronts], float).T

    @property
    def seconds(self) -> float:
        """The predicted time of one factorization. The marginals take about twice as long."""
        return float(np.sum(_seconds(*self._shapes)))

    @property
    def bytes(self) -> float:
        """The predicted memory: the factor, the largest front's copies, and the indices."""
        own, rows = self._shapes[0], self._shapes.sum(axis=0)
        return float(8 * (own @ rows + 5 * rows.max() ** 2) + 40 * len(self._indices))

    @cached_property
    def in_parent(self) -> dict[int, np.ndarray]:
        """For each front that has later rows, their places among its parent's rows."""
        return {
            child: np.searchsorted(_rows(front), self.fronts[child].later)
            for front in self.fronts
            for child in front.children
        }

    @cached_property
    def entries(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each front, the stored entries that it takes, and their places by columns."""
        numbers = np.arange(len(self._indices), dtype=self._indices.dtype)
        place, size = places_in(self.order), len(self.order)
        columns, rows = place.repeat(np.diff(self._indptr)), place[self._indices]
        numbers = numbers[rows >= columns]
        numbers = numbers[stable_order(columns[numbers])]
        columns, rows = columns[numbers], rows[numbers]
        bounds = np.searchsorted(columns, [0, *(front.own.stop for front in self.fronts)])
        found, local = [], np.zeros(size, int)
        for front, own in zip(self.fronts, map(slice, bounds, bounds[1:]), strict=True):
            count = len(present := _rows(front))
            local[present] = np.arange(count)
            found.append((numbers[own], local[columns[own]] * count + local[rows[own]]))
        return found


def widest_level(matrix: sparse.csr_array, sizes: np.ndarray) -> float:
    """The most unknowns at one depth of a breadth-first search: a rough bound on a front.

    Hubs are left out. Variables with up to two neighbours cause no fill, and do not count.
    """
    neighbours = _neighbours(matrix, sizes)
    rest = np.flatnonzero(~_hubs(neighbours))
    neighbours = neighbours[rest][:, rest]
    part = csgraph.connected_components(neighbours, directed=False)[1]
    roots = np.unique(part, return_index=True)[1]
    depth = csgraph.dijkstra(neighbours, indices=roots, unweighted=True, min_only=True)
    level = np.unique(part + len(roots) * depth, return_inverse=True)[1]
    return float(np.bincount(level, sizes[rest] * (np.diff(neighbours.indptr) > 3)).max(initial=0))


def _neighbours(matrix: sparse.csr_array, sizes: np.ndarray) -> sparse.csr_array:
    """Which variables share a stored entry, each with itself too."""
    owner = np.arange(len(sizes)).repeat(sizes)
    owners = sparse.csr_array((np.ones(len(owner), bool), owner, np.arange(len(owner) + 1)))
    stored = np.ones(len(matrix.indices), bool), matrix.indices, matrix.indptr
    return owners.T.tocsr() @ sparse.csr_array(stored, matrix.shape) @ owners


def _hubs(neighbours: sparse.csr_array) -> np.ndarray:
    """A mask of the variables, such as a shared offset, that are best eliminated last."""
    return np.diff(neighbours.indptr) > _HUB * np.sqrt(neighbours.shape[0])


def _rows(front: Front) -> np.ndarray:
    return np.concatenate([np.arange(front.own.start, front.own.stop), front.later])


def _seconds(own: float, later: float) -> float:
    rows = own + later
    return _CALLS + _MOVE * (rows**2 + later**2) + _FLOP * own * (own**2 / 3 + rows * later)


def _minimum_degree(neighbours: sparse.csr_array) -> np.ndarray:
    """SuperLU's order. SciPy gives it only with a factor, so this asks for one that drops all."""
    is_hub = _hubs(neighbours)  # they would make the ordering take quadratic time
    order = np.flatnonzero(~is_hub)
    if len(order):
        links = sparse.triu(neighbours[order][:, order], 1, format="csc")
        matrix = sparse.csc_matrix(1e-9 * links + sparse.eye_array(len(order)))
        options = {"SymmetricMode": True, "Equil": False}
        factor = sparse_linalg.spilu(matrix, 1.0, 1.0, "basic", "MMD_AT_PLUS_A", 0.0, 1, 1, options)
        order = order[places_in(factor.perm_c)]
    return np.append(order, np.flatnonzero(is_hub))


def _later(neighbours: sparse.csr_array, order: np.ndarray) -> sparse.csr_array:
    """Numbered by `order`, each variable's neighbours that come after it."""
    return sparse.triu(neighbours[order][:, order], 1, format="csr")


def _supernodes(later: sparse.csr_array, size: float) -> tuple[np.ndarray, np.ndarray]:
    """The variables front by front, children first, and how many each front has.

    A variable's column reaches its later neighbours, and all that its children's columns reach.
    Its front takes in a child's wherever that saves time.
    """
    count, bounds, indices = later.shape[0], later.indptr.tolist(), later.indices
    waiting: dict[int, list[_Growing]] = {}
    reaches: dict[int, set[int]] = {}
    for variable in range(count + 1):  # the last stands for the parent of all roots
        reach = reaches.pop(variable, None) or set()
        reach.discard(variable)
        if variable < count:
            reach.update(indices[bounds[variable] : bounds[variable + 1]].tolist())
        own, width = [variable] * (variable < count), len(reach)
        time, below = _seconds(size, size * width), list[_Growing]()
        for child in _joined(waiting.pop(variable, []), width + 1, size):
            together = _seconds(size * (len(own) + len(child[0])), size * width)
            if together < time + child[2]:
                child[0].extend(own)
                own, time, below = child[0], together, below + child[3]
            else:
                below.append(child)
        # Where all that is left is dense, the parent is known without a search.
        parent = variable + 1 if width == count - variable - 1 else min(reach, default=count)
        waiting.setdefault(parent, []).append((own, width, time, below))
        if (other := reaches.setdefault(parent, reach)) is not reach:
            fewer, reaches[parent] = sorted([reach, other], key=len)
            reaches[parent] |= fewer
    fronts, stack = [], waiting[parent]
    while stack:
        own, _, _, below = stack.pop()
        fronts += [own] * bool(own)
        stack += below
    return np.concatenate(fronts[::-1]), np.array(list(map(len, fronts[::-1])))


def _joined(siblings: list[_Growing], most: int, size: float) -> list[_Growing]:
    """Small fronts join while that lowers the time for each variable. They reach `most` at most."""
    found = siblings[:1]
    for own, width, time, below in siblings[1:]:
        last = found[-1]
        count, both = len(last[0]) + len(own), min(last[1] + width, most)
        together = _seconds(size * count, size * both)
        if together / count < min(time / len(own), last[2] / len(last[0])):
            found[-1] = last[0] + own, both, together, last[3] + below
        else:
            found.append((own, width, time, below))
    return found


def _fronts(later: sparse.csr_array, counts: np.ndarray, sizes: np.ndarray) -> list[Front]:
    bounds, starts = np.append(0, np.cumsum(counts)), np.append(0, np.cumsum(sizes))
    owner, children = np.arange(len(counts)).repeat(counts), [list[int]() for _ in counts]
    reaches: list[np.ndarray] = []
    for index, (first, stop) in enumerate(itertools.pairwise(bounds)):
        direct = later.indices[later.indptr[first] : later.indptr[stop]]
        reach = np.concatenate([direct, *(reaches[child] for child in children[index])])
        reaches.append(reach := np.unique(reach[reach >= stop]))
        if len(reach):
            children[owner[reach[0]]].append(index)
    columns = map(slice, starts[bounds].tolist(), starts[bounds[1:]].tolist())
    rows = (entries_of(starts, reach)[0] for reach in reaches)
    return list(map(Front, columns, rows, children))
