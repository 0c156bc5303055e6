"""How well each link fits a posterior, and what the posterior says of the noise."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from fgraph.models.assumptions import Assumptions
from fgraph.models.cleaning import Links
from fgraph.models.learning import NLOS_SHARES
from fgraph.models.network import Network
from fgraph.models.scene import Scene, scene_of
from fgraph.posterior import Posterior

_OUTLIER_SHARE = 0.01
_WILD_DECIBELS = 20.0
_DRAWS, _MOST_RESIDUALS = 48, 5_000_000

Noise = dict[str, tuple[float, float]]


class LinkFit(NamedTuple):
    predicted: np.ndarray
    sd: np.ndarray
    outlier_probability: np.ndarray


def learned_noise(posterior: Posterior) -> Noise:
    """The mean and sd of each of the noise's variables, but for the single devices'."""
    names = (x for x in posterior.names if x.startswith("noise.") and not x.endswith("]"))
    return {
        name.removeprefix("noise."): (
            float(posterior.mean(name)),
            float(posterior.cov(name)[0, 0] ** 0.5),
        )
        for name in names
    }


def expected_values(
    network: Network, links: Links, stated: Assumptions, posterior: Posterior
) -> np.ndarray:
    """What each link would read at the posterior means, without noise."""
    scene = scene_of(network, links, stated)
    return _readings(_layouts(network, scene, posterior, 0), links, scene, stated, posterior)[0]


def link_fit(network: Network, links: Links, stated: Assumptions, posterior: Posterior) -> LinkFit:
    """Judged on draws where there are any: the mean of two modes fits none of the links."""
    scene = scene_of(network, links, stated)
    count = 0 if posterior.draws is None else int(np.clip(_MOST_RESIDUALS / len(links), 1, _DRAWS))
    readings = _readings(
        _layouts(network, scene, posterior, count), links, scene, stated, posterior
    )
    noise = {name: value for name, (value, _) in learned_noise(posterior).items()}
    known = stated.calibration
    own = noise.get("sigma", known.sigma if known else 0.0)
    devices = 2 * noise.get("device_sd", 0.0) ** 2 + 10 * noise.get("pattern_sd", 0.0) ** 2
    sd = np.sqrt(links.sd**2 + own**2 + devices)

    errors, wild = links.value - readings, _WILD_DECIBELS if scene.is_rss else scene.length
    usual = stats.norm.pdf(errors / sd) / sd
    excess = noise.get("nlos_mean", known.nlos_mean if known else stated.nlos_mean)
    if excess and not scene.is_rss:
        shares = [noise.get(NLOS_SHARES[label][0], float(label == 1)) for label in (0, 1, -1)]
        blocked = special.ndtr(errors / sd) * np.exp(-np.maximum(errors, 0) / excess) / excess
        # Whatever its cause, an unlabelled link that is a whole link too long is not to be trusted.
        blocked *= (errors < wild) | (links.nlos == 1)
        usual += np.array(shares)[links.nlos] * (blocked - usual)
    outlying = _OUTLIER_SHARE * stats.cauchy.pdf(errors / wild) / wild
    chances = outlying / (outlying + usual)
    if posterior.draws is not None and posterior.draws.joint:
        return LinkFit(np.median(readings, axis=0), sd, chances.mean(axis=0))
    # Draws of different nodes do not belong together: a link is fine if some of them fit it.
    return LinkFit(np.median(readings, axis=0), sd, np.quantile(chances, 0.1, axis=0))


def _layouts(network: Network, scene: Scene, posterior: Posterior, count: int) -> np.ndarray:
    """(count, nodes, dim) from the draws, and the means where there are none; 0 gives the means."""
    table = np.repeat(posterior.means[None, :, : scene.dim], max(count, 1), axis=0)
    if count and posterior.draws is not None:
        values = posterior.draws.values
        chosen = np.linspace(0, values.shape[0] * values.shape[1] - 1, count).astype(int)
        table[:, posterior.draws.rows] = values[np.divmod(chosen, values.shape[1])][
            ..., : scene.dim
        ]
    rows = pd.Index(posterior.names).get_indexer(network.ids)
    return np.where(rows[:, None] < 0, scene.positions, table[:, rows])


def sampled_layouts(
    network: Network, links: Links, stated: Assumptions, posterior: Posterior
) -> np.ndarray:
    """Likely positions (count, nodes, dim)."""
    count = int(np.clip(_MOST_RESIDUALS / 20 / len(links), 2, _DRAWS))
    return _layouts(network, scene_of(network, links, stated), posterior, count)


def _readings(
    layouts: np.ndarray, links: Links, scene: Scene, stated: Assumptions, posterior: Posterior
) -> np.ndarray:
    squares = np.square(layouts[:, links.a] - layouts[:, links.b]).sum(axis=2)
    lengths = np.sqrt(squares + sum(rise**2 for rise in scene.rise(links.a, links.b)))
    noise = {name: value for name, (value, _) in learned_noise(posterior).items()}
    if not scene.is_rss:
        return noise.get("scale", 1.0) * lengths + noise.get("offset", 0.0)
    power, exponent = stated.channel or (noise["power"], noise["exponent"])
    return power - 10 * exponent * np.log10(np.maximum(lengths, 1e-9))
