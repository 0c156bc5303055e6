"""Nodes that the log contradicts in ways that the graph's own check cannot see."""

from dataclasses import replace
from enum import Enum

import numpy as np

from fgraph.errors import name_some
from fgraph.models.repeats import overscattered
from fgraph.models.survey import Survey
from fgraph.posterior import Posterior


class Contradiction(Enum):
    """What is wrong with a node, and what to do. The likelier root of the others comes first."""

    MOVED = (
        "its readings drift, so it has moved",
        "Follow it with `fgraph track`, which needs a time column, or keep only the rows of one "
        "place.",
    )
    SCATTERED = (
        "its repeats differ more than the stated noise allows",
        "Raise --sigma, or leave it out so that the noise is learned.",
    )
    DISTRUSTED = (
        "most of its links are distrusted",
        "Check its id and its neighbours' positions, and measure again.",
    )

    def __init__(self, problem: str, remedy: str) -> None:
        self.problem, self.remedy = problem, remedy


def contradictions(survey: Survey, distrusted: np.ndarray) -> dict[int, Contradiction]:
    """By each node's place in the ids. `distrusted` is a mask of the links."""
    links, count = survey.links, len(survey.network.ids)
    # One outlier tells against its link alone: a node with no other rests on its prior.
    wild, trusted = links.by_node(distrusted, count), links.by_node(~distrusted, count)
    masks = {
        Contradiction.MOVED: links.moved,
        Contradiction.SCATTERED: overscattered(links, count),
        Contradiction.DISTRUSTED: wild > np.maximum(trusted, 1),
    }
    found: dict[int, Contradiction] = {}
    for cause, mask in masks.items():
        for node in np.flatnonzero(mask & (survey.network.sd > 0)).tolist():
            found.setdefault(node, cause)
    return found


def flagged(posterior: Posterior, causes: dict[str, Contradiction]) -> Posterior:
    """With these variables inconsistent, and a warning for each cause."""
    if not causes:
        return posterior
    before, warnings = posterior.diagnostics, []
    for cause in Contradiction:
        names = [name for name, each in causes.items() if each is cause]
        if cause is Contradiction.DISTRUSTED:  # the graph's check has warned of the same links
            names = sorted(set(names) - set(before.inconsistent))
        if names:
            warnings.append(f"{name_some(names)}: {cause.problem}. {cause.remedy}")
    diagnostics = replace(
        before,
        warnings=(*warnings, *before.warnings),
        ambiguous=tuple(name for name in before.ambiguous if name not in causes),
        unconstrained=tuple(name for name in before.unconstrained if name not in causes),
        inconsistent=tuple(dict.fromkeys([*before.inconsistent, *causes])),
    )
    return replace(posterior, diagnostics=diagnostics)
