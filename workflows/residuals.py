"""How well each link fits a posterior, and what the posterior says of the noise."""

import numpy as np
import pandas as pd
from scipy import special

from fgraph.models.assumptions import Assumptions
from fgraph.models.cleaning import Links
from fgraph.models.network import Network
from fgraph.models.scene import scene_of
from fgraph.posterior import Posterior

_OUTLIER_SHARE = 0.01


def noise_estimates(posterior: Posterior, stated: Assumptions) -> dict[str, tuple[float, float]]:
    found: dict[str, float | None] = {}
    if stated.calibration:
        found |= {"sigma": stated.calibration.sigma, "nlos_mean": stated.calibration.nlos_mean}
    if stated.channel:
        found |= dict(zip(("power", "exponent"), stated.channel, strict=True))
    return {name: (value, np.nan) for name, value in found.items() if value is not None}


def expected_values(
    network: Network, links: Links, stated: Assumptions, posterior: Posterior
) -> np.ndarray:
    """What each link would read at the posterior means, without noise."""
    scene = scene_of(network, links, stated)
    rows = pd.Index(posterior.names).get_indexer(network.ids)
    at = np.where(rows[:, None] < 0, scene.positions, posterior.means[rows, : scene.dim])
    gaps = np.column_stack([at[links.a] - at[links.b], *scene.rise(links.a, links.b)])
    lengths = np.linalg.norm(gaps, axis=1)
    if not scene.is_rss:
        return lengths
    power, exponent = stated.channel or map(posterior.mean, ["noise.power", "noise.exponent"])
    return power - 10 * exponent * np.log10(np.maximum(lengths, 1e-9))


def link_fit(
    network: Network, links: Links, stated: Assumptions, posterior: Posterior
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    predicted = expected_values(network, links, stated, posterior)
    sd = np.hypot(links.sd, stated.calibration.sigma if stated.calibration else 0.0)
    score = ((links.value - predicted) / sd) ** 2 / 2
    return predicted, sd, special.expit(score - 4 + np.log(_OUTLIER_SHARE))
