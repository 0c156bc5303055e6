import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fgraph.models import Network
from fgraph.models.papers.registry import SCENARIOS
from fgraph.workflows.cli.specifications import SCENARIO_HELP
from tests.workflows.studies import cases


@pytest.mark.parametrize("name", SCENARIOS)
def test_simulate_writes_files_that_read_back(name, fgraph):
    assert name in SCENARIO_HELP
    assert fgraph("simulate", name, "--out", "new/run", "--seed", 3).code == 0
    network = Network.from_files("new/run/ranges.csv", "new/run/anchors.csv")
    np.testing.assert_allclose(network.rows["value"], SCENARIOS[name](3).ranges[network.kind])
    assert set(network.agents) <= set(pd.read_csv("new/run/truth.csv", dtype=str)["id"])
    assert json.loads(Path("new/run/scenario.json").read_text())["seed"] == 3


@pytest.mark.parametrize(
    ("name", "settings", "more"),
    [("garcia", "prior-sd=1", ["--method", "plbp"]), ("meyer", "steps=20,sigma=0.5", [])],
)
@pytest.mark.slow
def test_the_command_that_simulate_suggests_works(name, settings, more, fgraph):
    suggested = fgraph("simulate", name, "--out", "my run", "--set", settings).out.splitlines()[-1]
    outcome = fgraph(*shlex.split(suggested)[1:], *more)
    assert outcome.code == 0, outcome.err
    assert float(re.search(r"RMSE ([\d.]+)", outcome.out)[1]) < 0.8


def test_simulate_replaces_only_its_own_files(fgraph):
    assert [fgraph("simulate", "savic", "--out", "run").code for _ in range(2)] == [0, 0]
    Path("anchors.csv").write_text("surveyed")
    assert fgraph("simulate", "savic", "--out", ".").code == 2
    assert Path("anchors.csv").read_text() == "surveyed"


def test_study_prints_writes_and_resumes(fgraph):
    shutil.copy(cases.__file__, "mine.py")
    methods = "mine.py:Prior(log=log),mine.py:Prior(spread=0.5,log=log)"
    command = "study", "mine.py:guesses", "--methods", methods, "--set", "sd=1,2", "--seeds", 3
    first = fgraph(*command, "--folder", "kept", "--out", "kept/table.csv")
    assert (first.code, first.err, len(first.out.splitlines())) == (0, "", 5)
    again = json.loads(fgraph(*command, "--folder", "kept", "--json").out)
    assert len(Path("log").read_text().split()) == len(again["runs"]) == 12
    table = pd.read_csv("kept/table.csv")
    assert table["sd"].tolist() == [1, 1, 2, 2]
    np.testing.assert_allclose(table["rmse"], [row["rmse"] for row in again["table"]])
    refused = fgraph(*command, "--folder", "kept", "--seed", 1)
    assert refused.code == 2 and "other settings" in refused.err


def test_study_fails_if_every_run_does(fgraph):
    Path("mine.py").write_text("def broken(seed):\n    raise OSError('no map')\n")
    outcome = fgraph("study", "mine.py:broken", "--methods", "gbp", "--seeds", 2)
    assert outcome.code == 1 and "2 of 2 runs failed: OSError: no map" in outcome.err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulate nowhere --out run", "choose from cooperative"),
        ("simulate savic --out run --set nodes=2.5", "nodes must be a whole number"),
        ("simulate savic --out run --set nodes=20,30", "one value for nodes"),
        ("simulate savic --out run --set radio_range=1e-6", "no measurements"),
        ("simulate garcia --out run --set prior_sd=-1", "prior_sd must be a number from 0 up"),
        ("simulate garcia --out bad.py", "cannot make the folder"),
        ("study garcia --methods gbp --set sigma", "needs NAME=VALUE"),
        ("study garcia --methods gbp --set sigma=1 --set sigma=2", "sigma twice"),
        ("study garcia --methods gbp(sweep=2)", "no option 'sweep'"),
        ("study garcia --methods gbp(sweeps=0)", "sweeps must be"),
        ("study garcia --methods ,", "at least one name"),
        ("study garcia --methods gbp --assume sigma=-1", "sigma must be"),
        ("study garcia --methods gbp --out missing/table.csv", "does not exist"),
        ("study garcia --methods gbp --folder bad.py", "cannot keep a study"),
        ("study garcia --methods gbp --scheduler nonsense://", "cannot reach"),
        ("study absent.py:mine --methods gbp", "no such file"),
        ("study bad.py:mine --methods gbp", "bad.py failed: NameError"),
    ],
)
def test_bad_input_gets_one_line(command, message, fgraph):
    Path("bad.py").write_text("oops\n")
    outcome = fgraph(*command.split())
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err and len(outcome.err.splitlines()) == 1
    assert [path.name for path in Path().iterdir()] == ["bad.py"]
