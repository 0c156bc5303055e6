import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from fgraph import Diagnostics, Posterior
from fgraph.marginals import Draws
from fgraph.models import Network
from fgraph.models.assumptions import Assumptions
from fgraph.models.survey import Survey
from fgraph.workflows import Location
from fgraph.workflows.cli import main
from fgraph.workflows.locating.residuals import LinkFit
from fgraph.workflows.locating.solution import Solution

ROOT = Path(__file__).resolve().parents[2]


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def fgraph(capsys, monkeypatch, tmp_path):
    """Run the command line in this process, in a scratch folder and without the cache."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FGRAPH_NO_CACHE", "1")
    monkeypatch.delenv("FGRAPH_DEBUG", raising=False)
    monkeypatch.delenv("FORCE_COLOR", raising=False)

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(each) for each in arguments])
        return Outcome(ended.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def python(tmp_path):
    """Run Python in a process of its own, in a scratch folder that also holds its cache."""

    def run(*arguments, stdout=subprocess.PIPE, **variables):
        kept = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "FGRAPH_"))}
        own = {"PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": str(tmp_path / "cache")}
        options = {"cwd": tmp_path, "env": kept | own | variables, "text": True, "timeout": 600}
        done = subprocess.run(
            [sys.executable, *arguments], stdout=stdout, stderr=subprocess.PIPE, **options
        )
        return Outcome(done.returncode, done.stdout, done.stderr)

    return run


@pytest.fixture(scope="session")
def believed():
    """A Location with given beliefs, so that what is reported can be checked exactly.

    A belief is a (mean, cov) pair or an array of draws. `outliers` are places among the links.
    """

    def make(links, anchors, beliefs, *, outliers=(), noise=None, height=None, **diagnostics):
        network = Network.from_frames(pd.DataFrame(links, columns=["a", "b", "range"]), anchors)
        stated = {"sigma": 0.1, "height": height, "radio_range": diagnostics.pop("reach", None)}
        moments = [
            each if isinstance(each, tuple) else (each.mean(axis=0), np.cov(each.T))
            for each in beliefs.values()
        ]
        means, covs = (np.array(each, dtype=float) for each in zip(*moments, strict=True))
        sampled = {row: it for row, it in enumerate(beliefs.values()) if not isinstance(it, tuple)}
        draws = None
        if sampled:
            values = np.stack(list(sampled.values()), axis=1)[None]
            draws = Draws(values, np.array(list(sampled)), joint=True)
        shapes, verdict = [means.shape[1:]] * len(means), Diagnostics("given", True, **diagnostics)
        posterior = Posterior(list(beliefs), shapes, means, covs, verdict, draws)
        merged = network.links(**stated)
        is_outlier = np.isin(np.arange(len(merged)), outliers).astype(float)
        link_fit = LinkFit(merged.value - 2 * is_outlier, merged.sd, is_outlier)
        survey = Survey.of(network, Assumptions(**stated))
        return Location(network, Solution(survey, posterior, link_fit, noise or {}, ()))

    return make


@pytest.fixture(scope="session")
def mirrored():
    """Draws at (3, 4) and (3, -4), 70% and 30%, which anchors at (0, 0) and (6, 0) both allow."""
    places = np.repeat([[3.0, 4.0], [3.0, -4.0]], [1400, 600], axis=0)
    return places + np.random.default_rng(0).normal(0, 0.05, places.shape)
