"""Noise whose parameters are variables, to be inferred with the positions."""

from typing import Any

import numpyro.distributions as dist

from fgraph.graph import FactorGraph
from fgraph.models.scene import USUAL_EXPONENT, Scene
from fgraph.variables import Variable


def channel_variables(graph: FactorGraph, scene: Scene) -> list[Variable]:
    return [
        graph.variable("noise.power", dist.Normal(scene.power, 20.0)),
        graph.variable("noise.exponent", dist.Normal(USUAL_EXPONENT, 0.7)),
    ]


def observe_with_learned_noise(*arguments: Any) -> None:
    raise NotImplementedError
