"""Estimating the noise beforehand, for the methods that need to be told it."""

import warnings
from typing import Any

import numpy as np

from fgraph.errors import FGraphWarning
from fgraph.inference.driver import infer
from fgraph.inference.gaussian.laplace import Laplace
from fgraph.inference.gaussian.plbp import PLBP
from fgraph.models.assumptions import Assumptions, Calibration
from fgraph.models.cleaning import MAD_TO_SD
from fgraph.models.network import Network
from fgraph.models.scene import scene_of
from fgraph.workflows.locating.residuals import expected_values

_MOST_ROUNDS = 5
_MOST_FACTORIZED = 2000
# Until the residuals say otherwise: ranges err by this share of a link, and strengths by 6 dB.
_USUAL_RANGE_ERROR, _USUAL_RSS_ERROR = 0.02, 6.0


def calibrated(network: Network, assumptions: dict[str, Any]) -> dict[str, Any]:
    """The `calibration` and `channel` that `assumptions` lack, from robust fits' residuals."""
    stated, links = Assumptions(**assumptions), network.links(**assumptions)
    needs_noise = not links.stated and stated.calibration is None
    needs_channel = network.kind == "rss" and stated.channel is None
    if not (needs_noise or needs_channel):
        return {}
    scene, found = scene_of(network, links, stated), {}
    usual = _USUAL_RSS_ERROR if scene.is_rss else _USUAL_RANGE_ERROR * scene.length
    sigma, excess = usual if scene.is_rss else 3 * usual, stated.nlos_mean
    blocked = (links.nlos == 1) & (not scene.is_rss)
    spare = max(len(links) - np.isinf(network.sd).sum() * scene.dim, 0)
    backend = Laplace() if len(network.ids) <= _MOST_FACTORIZED else PLBP(iterations=10)
    for _ in range(_MOST_ROUNDS):
        if needs_noise:
            found["calibration"] = Calibration(sigma=sigma, nlos_mean=excess)
        trial: dict[str, Any] = assumptions | found | {"radio_range": None}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FGraphWarning)  # the run itself repeats them
            posterior = infer(network.graph(**trial), backend)
        residuals = links.value - expected_values(network, links, Assumptions(**trial), posterior)
        clear = residuals[~blocked] if (~blocked).sum() >= 5 else residuals
        # The fit has used up a part of the residuals; `usual` weighs as much as one spare link.
        squares = (MAD_TO_SD * np.median(np.abs(clear))) ** 2 * len(links)
        before, sigma = sigma, float(np.sqrt((squares + usual**2) / (spare + 1)))
        if stated.nlos_mean is None and blocked.any():
            excess = float(max(np.mean(np.minimum(residuals[blocked], scene.length)), sigma / 4))
        if not needs_noise or abs(np.log(sigma / before)) < 0.1:
            break
    if needs_noise:
        found["calibration"] = Calibration(sigma=sigma, nlos_mean=excess)
    if not needs_channel:
        return dict(found)
    power, exponent = (float(posterior.mean(f"noise.{name}")) for name in ("power", "exponent"))
    return {**found, "channel": (power, max(exponent, 1.0))}
