"""The reference posterior."""

from dataclasses import dataclass
from typing import Any, Literal

import jax
import numpy as np

from fgraph.flat import FlatGraph
from fgraph.inference.backend import Backend, Beliefs
from fgraph.inference.sampled import beliefs_from_draws, moments_of
from fgraph.inference.sampling import chains
from fgraph.inference.sampling.mixing import judged_by_arviz
from fgraph.inference.sampling.plain import plain_nuts


@dataclass(frozen=True, kw_only=True)
class MCMC(Backend):
    """NUTS with moves between modes, checked by R-hat and the effective sample size.

    Attributes:
        warmup, draws: for each chain.
        kernel: "crossing" adds mirror moves and tempering to NUTS. "nuts" is NumPyro's NUTS
            alone, from draws of the priors; it sticks in one mode.
        temperatures: 1 for no tempering. By default, small graphs get 8.
        target_acceptance: raise it for shorter steps and fewer divergences.
    """

    name = "mcmc"

    chains: int = 4
    warmup: int = 500
    draws: int = 2000
    kernel: Literal["crossing", "nuts"] = "crossing"
    temperatures: int | None = None
    target_acceptance: float = 0.8
    max_tree_depth: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_count("chains", "warmup")
        self.require_count("draws", least=8)
        self.require_count(
            *(x for x in ("temperatures", "max_tree_depth") if vars(self)[x] is not None)
        )
        self.require("max_tree_depth", (self.max_tree_depth or 1) <= 10, "10 at most")
        self.require("kernel", self.kernel in ("crossing", "nuts"), '"crossing" or "nuts"')
        self.require("target_acceptance", 0 < self.target_acceptance < 1, "between 0 and 1")

    def iteration_limit(self, graph: FlatGraph) -> int:
        return 1 if self.kernel == "nuts" else self._plan(graph).rounds

    def init(self, graph: FlatGraph, key: jax.Array) -> Any:
        if self.kernel == "nuts":
            chains.require_room(graph, self.name, self.chains, self.draws, 1)
            return key
        return chains.begin(graph, self._plan(graph), key, self.name)

    def step(self, graph: FlatGraph, state: Any) -> tuple[Any, float]:
        if self.kernel == "nuts":
            sizes = self.chains, self.warmup, self.draws
            return plain_nuts(
                graph, state, *sizes, self.target_acceptance, self.max_tree_depth or 10
            ), np.inf
        return state.advanced(), np.inf

    def moments(self, graph: FlatGraph, state: Any) -> tuple[np.ndarray, np.ndarray]:
        values = self._collected(state)[0]
        return moments_of(values.reshape(-1, *values.shape[2:]))

    def finish(self, graph: FlatGraph, state: Any) -> Beliefs:
        values, stats = self._collected(state)
        chains.require_possible(graph, values, stats["lp"])
        beliefs = beliefs_from_draws(graph, values, joint=True, stats=stats)
        return judged_by_arviz(graph, beliefs)

    def _collected(self, state: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        return state if self.kernel == "nuts" else state.collected()

    def _plan(self, graph: FlatGraph) -> "chains.Plan":
        temperatures = self.temperatures or chains.usual_temperatures(graph)
        return chains.Plan(
            chains=self.chains,
            warmup=self.warmup,
            draws=self.draws,
            temperatures=temperatures,
            nuts=True,
            length=self.max_tree_depth or (6 if graph.derived(chains.link_graph) else 9),
            sweeps=8 if temperatures == 1 else 2,
            acceptance=self.target_acceptance,
        )
