"""The scenario of Van de Velde, Wymeersch and Steendam (2012): ranges with a known NLOS share."""

import numpy as np

from fgraph.models.scenarios import Scenario, cooperative_scenario


def van_de_velde_scenario(
    seed: int = 0,
    *,
    nlos_share: float = 0.0,
    nlos_mean: float = 2.63,
    sigma: float = 0.25,
    both_ways: bool = True,
    radio_range: float = 20.0,
    agents: np.ndarray | None = None,
) -> Scenario:
    """100 users with uniform priors and 13 exact anchors. Each end of a link measures it.

    In `spawn` and `asleep` a user knows its own ranges only, and other methods get both of a
    link. With `both_ways=False` every method has the same one.
    """
    return cooperative_scenario(
        seed,
        nlos_share=nlos_share,
        nlos_mean=nlos_mean,
        sigma=sigma,
        both_ways=both_ways,
        radio_range=radio_range,
        agents=agents,
    )
