"""The checks in their order. Each takes beliefs, and returns them with its flags and warnings."""

import numpy as np

from fgraph.flat import FlatGraph
from fgraph.inference.backend import Beliefs
from fgraph.inference.checks.extent import with_wide_regions
from fgraph.inference.checks.residuals import with_misfits, with_prior_conflicts
from fgraph.inference.checks.second_modes import with_second_modes
from fgraph.inference.checks.support import confined, with_impossible


def checked(graph: FlatGraph, beliefs: Beliefs, rng: np.random.Generator) -> Beliefs:
    beliefs = with_impossible(graph, confined(graph, beliefs, rng))
    beliefs = with_prior_conflicts(graph, with_misfits(graph, beliefs))
    return with_wide_regions(graph, with_second_modes(graph, beliefs, rng))
