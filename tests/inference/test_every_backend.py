"""Every backend on every problem: each variable is right, flagged or refused."""

from functools import cache

import numpy as np
import pytest
from scipy import linalg, stats

from fgraph import UnsupportedError
from fgraph.inference import infer, methods
from tests.inference.problems import DRAWS, PROBLEMS, SLOW_PROBLEMS

# A Gaussian that is off by 0.38 sds has this Kolmogorov-Smirnov distance.
MOST_DISTANCE = 0.15
# A 95% interval that is narrower by this factor still holds 87%.
MOST_SD_RATIO = 1.3
MOST_IMPOSSIBLE = 0.01

EXACT = ("auto", "mcmc")
PLAIN = "trilateration"
# spbp fails, and says so, where a prior is as wide as the links are long.
PLAIN_FOR = {"spbp": "linear_tree"}
SEVERAL_MODES = {"mirror_pair", "unknown_beacon"}

# Wrong and not flagged. Mending a pair fails its test until it is taken from here.
KNOWN_WRONG = {
    **{
        (method, "linear_loop"): "belief propagation counts what comes round a loop again"
        for method in ("gbp", "spbp", "plbp", "nbp", "spawn", "nbp-tg", "sleep")
    },
    ("spawn", "linear_tree"): "it broadcasts beliefs, which hold the receiver's own message",
    **{
        (method, "skewed_noise"): "a Gaussian noise of the same moments gives too wide a belief"
        for method in ("gbp", "plbp", "laplace")
    },
}
# These compile anew for each problem or method, and slowly.
SLOW = ("mcmc", "sleep", "asleep", "ngbp-jt")
ONE_OF_A_FAMILY = ("auto", "laplace", "plbp", "nbp")
OWN_SAMPLER = ("users_function", "skewed_noise", "bounded_prior")


def faults(draws, exact):
    """How draws (count, size) of a belief differ from the exact marginal."""
    found = []
    distance = stats.ks_2samp(draws, exact.draws, method="asymp").statistic.max()
    if not distance <= MOST_DISTANCE:
        found.append(f"a share of {distance:.2f} is misplaced along an axis")
    covs = (np.atleast_2d(np.cov(each.T)) for each in (draws, exact.draws))
    ratios = np.sqrt(np.abs(linalg.eigvalsh(*covs)))
    if not 1 / MOST_SD_RATIO <= ratios.min() <= ratios.max() <= MOST_SD_RATIO:
        found.append(f"the sds are {ratios.min():.2f} to {ratios.max():.2f} of the exact ones")
    impossible = np.mean(~np.isfinite(exact.log_density(draws)))
    if impossible > MOST_IMPOSSIBLE:
        found.append(f"{impossible:.0%} of the draws are impossible")
    return found


@cache
def solved(method, problem):
    return infer(PROBLEMS[problem]()[0], method, seed=0)


def wrong(posterior, problem):
    """The faults of each variable that has any."""
    found = {
        name: faults(posterior.sample(name, DRAWS).reshape(DRAWS, -1), exact)
        for name, exact in PROBLEMS[problem]()[1].items()
    }
    return {name: each for name, each in found.items() if each}


def is_flagged(posterior, name):
    return posterior.status(name) != "ok" or not posterior.diagnostics.trusted


def pair(method, problem, known_wrong=()):
    compiles_anew = method in SLOW or (method == "auto" and problem in OWN_SAMPLER)
    marks = [pytest.mark.slow] * (compiles_anew or problem in SLOW_PROBLEMS)
    marks += [pytest.mark.long] * (method not in ONE_OF_A_FAMILY and problem in SLOW_PROBLEMS)
    if (method, problem) in known_wrong:
        reason = known_wrong[method, problem]
        marks.append(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
    return pytest.param(method, problem, marks=marks)


@pytest.mark.parametrize(
    ("method", "problem"), [pair(it, each, KNOWN_WRONG) for it in methods() for each in PROBLEMS]
)
def test_the_answer_is_right_flagged_or_refused(method, problem):
    try:
        posterior = solved(method, problem)
    except UnsupportedError as refusal:
        assert method in str(refusal)
        return
    found = wrong(posterior, problem)
    assert not {name: each for name, each in found.items() if not is_flagged(posterior, name)}


@pytest.mark.parametrize(
    ("method", "problem"),
    [
        pair(it, each)
        for it in methods()
        for each in (PROBLEMS if it in EXACT else [PLAIN_FOR.get(it, PLAIN)])
    ],
)
def test_flagging_or_refusing_everything_does_not_pass(method, problem):
    """All solve the plain problem, and the exact methods solve them all."""
    posterior = solved(method, problem)
    assert not wrong(posterior, problem)
    assert posterior.diagnostics.trusted, posterior.diagnostics
    statuses = {posterior.status(name) for name in PROBLEMS[problem]()[1]}
    assert statuses == {"ambiguous" if problem in SEVERAL_MODES else "ok"}


def as_gaussian(draws):
    return np.random.default_rng(0).multivariate_normal(draws.mean(0), np.cov(draws.T), DRAWS)


@pytest.mark.parametrize(
    ("problem", "spoil"),
    [
        pytest.param(PLAIN, lambda x: x + x.std(0) / 2, id="half an sd off"),
        pytest.param(PLAIN, lambda x: x.mean(0) + (x - x.mean(0)) / 1.5, id="too narrow"),
        pytest.param(PLAIN, lambda x: x.mean(0) + (x - x.mean(0)) * 1.5, id="too wide"),
        pytest.param("mirror_pair", np.abs, id="one mode of two"),
        pytest.param("mirror_pair", as_gaussian, id="between the modes"),
        pytest.param("bounded_prior", as_gaussian, id="behind the wall"),
    ],
)
def test_a_wrong_answer_is_not_called_right(problem, spoil):
    exact = PROBLEMS[problem]()[1]["x"]
    assert not faults(exact.draws[:500], exact)
    assert faults(spoil(exact.draws), exact)
