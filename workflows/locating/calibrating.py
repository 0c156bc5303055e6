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
    network, stated, kind, links = survey.network, survey.assumptions, survey.kind, survey.links
    needs_noise = not links.stated and stated.calibration is None
    if not (needs_noise or kind.has_unknowns(stated)):
        return survey
    # A fit that descends would be pinned by a wild link that claims to be the surest.
    links = replace(links, relative_sd=np.maximum(links.relative_sd, 1.0))
    survey = replace(survey, links=links)
    usual, excess = kind.usual_error(survey.scene), stated.nlos_mean
    sigma = usual * (_FIRST_ALLOWANCE if kind.has_excess else 1)
    blocked = (links.nlos == 1) & kind.has_excess
    spare = max(len(links) - np.isinf(network.sd).sum() * survey.scene.dim, 0)
    is_small = len(network.ids) <= _MOST_FACTORIZED
    backend = Laplace(check=False) if is_small else PLBP(iterations=10, check=False)
    for _ in range(_MOST_ROUNDS):
        trial = survey.under(radio_range=None)
        if needs_noise:
            trial = trial.under(calibration=Calibration(sigma=sigma, nlos_mean=excess))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FGraphWarning)  # the run itself repeats them
            assembly = trial.assembled()
            posterior = infer(assembly.graph, backend)
        if not needs_noise:
            break
        residuals = links.value - link_fit(trial, assembly, posterior).predicted
        scaled = residuals / links.relative_sd
        clear = scaled[~blocked] if (~blocked).sum() >= _LEAST_CLEAR else scaled
        # The fit has used up a part of the residuals; `usual` weighs as much as one spare link.
        squares = (MAD_TO_SD * np.median(np.abs(clear))) ** 2 * len(links)
        before, sigma = sigma, float(np.sqrt((squares + usual**2) / (spare + 1)))
        if stated.nlos_mean is None and blocked.any():
            detours = np.minimum(residuals[blocked], kind.wild_error(survey.scene))
            excess = float(max(detours.mean(), sigma / 4))
        if abs(np.log(sigma / before)) < 0.1:
            break
    if needs_noise:
        survey = survey.under(calibration=Calibration(sigma=sigma, nlos_mean=excess))
    if kind.has_unknowns(stated):
        learned = {name: value for name, (value, _) in learned_noise(posterior).items()}
        survey = survey.under(**kind.stating(learned))
    return survey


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
