"""Finding a node again that measurements keep contradicting.

Garbage and a node that is elsewhere look alike at first. So the node keeps its belief, and a rival
starts from a wide one. Garbage contradicts the rival too; a rival that holds up takes over.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fgraph.diagnostics import Status
from fgraph.errors import InferenceError
from fgraph.workflows.tracking import beliefs
from fgraph.workflows.tracking.nodes import Node, Nodes
from fgraph.workflows.tracking.observations import Observation, touching
from fgraph.workflows.tracking.updating import Outcome, Updater

# A lone outlier starts no search.
_STRIKES = 2
# In rounds of `Node.enough` values: what ends a suspicion, and what a rival must explain beyond
# those that fix its state.
_ACQUITTAL, _PROOF = 4, 2
# Searches take turns at widening the sds by these, since the fault may be in the velocity.
_WIDENINGS = (3.0, 10.0, 30.0, 100.0)
# A search's position has an sd of this many times the miss, and at most so many times its own.
_MISSES, _WIDEST = 3.0, 1e6


def contested(
    before: Nodes,
    outcome: Outcome,
    constants: Mapping[str, np.ndarray],
    pending: Sequence[Observation],
    rng: np.random.Generator,
) -> tuple[Nodes, list[str]]:
    """The nodes once their rivals have had the step too, and those whose rivals took over."""
    nodes, rivals, noted = outcome.nodes, {}, {}
    for name, node in nodes.each.items():
        if node.strikes and node.fits >= _ACQUITTAL * node.enough:
            noted[name] = replace(node, strikes=0, rival=None, searches=0)
        elif node.rival:
            rivals[name] = node.rival
        elif name in outcome.struck and node.strikes >= _STRIKES:
            rivals[name] = _widened(node, outcome.struck[name])
            noted[name] = replace(node, searches=node.searches + 1)
    nodes = nodes.noting(noted)
    if not rivals:
        return nodes, []
    try:
        tried = Updater(None, rng)(before.apart(rivals), constants, touching(pending, rivals)[0])
    except InferenceError:  # garbage can break a backend down, which only ends these searches
        return nodes.noting({name: replace(nodes[name], rival=None) for name in rivals}), []
    rivals = {name: tried.nodes[name] for name in rivals}
    winners = {name: x for name, x in rivals.items() if name in outcome.struck and _is_proven(x)}
    kept = {
        name: replace(nodes[name], rival=None if x.strikes else x) for name, x in rivals.items()
    }
    return nodes.noting(kept).apart(winners), list(winners)


def _is_proven(rival: Node) -> bool:
    needed = rival.motion.size + _PROOF * rival.enough
    return rival.status == Status.OK and not rival.strikes and rival.fits >= needed


def _widened(node: Node, reach: float) -> Node:
    mean, cov = beliefs.moments(node.belief)
    own, dim = np.sqrt(cov.diagonal()), node.motion.dim
    sd = own * _WIDENINGS[node.searches % len(_WIDENINGS)]
    sd[:dim] += np.minimum(_MISSES * reach, _WIDEST * own[:dim])
    return Node(node.origin, beliefs.single(mean, np.diag(sd**2)))
