"""Estimating the noise beforehand, for the methods that need to be told it."""

import warnings
from dataclasses import replace

import numpy as np

from fgraph.errors import FGraphWarning
from fgraph.inference.driver import infer
from fgraph.inference.gaussian.laplace import Laplace
from fgraph.inference.gaussian.plbp import PLBP
from fgraph.models.assumptions import Calibration
from fgraph.models.repeats import MAD_TO_SD
from fgraph.models.survey import Survey
from fgraph.workflows.locating.residuals import LinkFit, learned_noise, link_fit

_MOST_ROUNDS = 5
_MOST_FACTORIZED = 2000
# Blocked links pull at a first fit, unless it allows for this many times the usual error.
_FIRST_ALLOWANCE = 3
_LEAST_CLEAR = 5


def calibrated(survey: Survey) -> Survey:
    """With the calibration and the channel that it lacks, from robust fits' residuals."""
    network, stated, links = survey.network, survey.assumptions, survey.links
    needs_noise = not links.stated and stated.calibration is None
    if not (needs_noise or survey.has_unknowns):
        return survey
    # A fit that descends would be pinned by a wild link that claims to be the surest.
    weights = np.maximum(links.relative_sd, 1.0)
    usual = np.array([kind.usual_error(survey.scene) for kind in survey.kinds])
    has_excess = np.array([kind.has_excess for kind in survey.kinds])
    sigmas, excess = usual * np.where(has_excess, _FIRST_ALLOWANCE, 1), stated.nlos_mean
    blocked, counts = (links.nlos == 1) & has_excess[links.kind], np.bincount(links.kind)
    # Differences spend one more link of each sender on its sending time.
    unknowns = np.isinf(network.sd).sum() * survey.scene.dim + (links.b == links.c).sum()
    spare = max(1 - unknowns / len(links), 0) * counts
    is_small = len(network.ids) <= _MOST_FACTORIZED
    backend = Laplace(check=False) if is_small else PLBP(iterations=10, check=False)

    def with_noise() -> Survey:
        relative = weights * (sigmas / sigmas[0])[links.kind] if needs_noise else weights
        weighed = replace(survey, links=replace(links, relative_sd=relative))
        known = Calibration(sigma=float(sigmas[0]), nlos_mean=excess)
        return weighed.under(calibration=known) if needs_noise else weighed

    for _ in range(_MOST_ROUNDS):
        trial = with_noise().under(radio_range=None)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FGraphWarning)  # the run itself repeats them
            assembly = trial.assembled()
            posterior = infer(assembly.graph, backend)
        if not needs_noise:
            break
        residuals = links.value - link_fit(trial, assembly, posterior).predicted
        owns = (links.kind == place for place in range(len(counts)))
        spreads = np.array([_spread((residuals / weights)[own], blocked[own]) for own in owns])
        # The fit has used up a part of the residuals; `usual` weighs as much as one spare link.
        before, sigmas = sigmas, np.sqrt((spreads**2 * counts + usual**2) / (spare + 1))
        if stated.nlos_mean is None and blocked.any():
            detours = np.minimum(residuals[blocked], survey.kind.wild_error(survey.scene))
            excess = float(max(detours.mean(), sigmas[0] / 4))
        if np.abs(np.log(sigmas / before)).max() < 0.1:
            break
    found = with_noise()
    for kind in survey.kinds:
        if kind.has_unknowns(stated):
            learned = {name: it for name, (it, _) in learned_noise(survey, posterior).items()}
            found = found.under(**kind.stating(learned))
    return found


def _spread(residuals: np.ndarray, blocked: np.ndarray) -> float:
    clear = residuals[~blocked] if (~blocked).sum() >= _LEAST_CLEAR else residuals
    return float(MAD_TO_SD * np.median(np.abs(clear)))


def excusing_outliers(survey: Survey, fit: LinkFit) -> Survey | None:
    """With outliers given an sd as large as their error, where both ends can spare them.

    A calibrated noise lets go of a gross outlier, yet calls it too rare to be plausible.
    """
    links, log = survey.links, survey.network
    can_spare = links.by_node(~fit.distrusted, len(log.ids)) > survey.scene.dim + 1
    can_spare |= log.sd == 0
    excused = fit.distrusted & can_spare[links.a] & can_spare[links.b]
    sd = np.where(excused, np.abs(links.value - fit.predicted), links.sd)
    return replace(survey, links=replace(links, sd=sd)) if excused.any() else None
