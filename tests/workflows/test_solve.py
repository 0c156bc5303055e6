import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Normal

from fgraph import Draws, InputError
from fgraph.models import PoseGraph, distance
from fgraph.workflows import solve
from tests.pose_files import Drive, placed

FALSE_CLOSURE = "EDGE_SE2 2 5 0.5 0 0.1 400 0 0 400 0 10000\n"


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, name="graph.g2o"):
    Path(name).write_text(text)
    return PoseGraph.from_file(name)


@pytest.mark.parametrize(("dim", "ending"), [(2, "g2o"), (3, "g2o"), (2, "pyfg"), (3, "pyfg")])
def test_gtsam_reads_the_output_with_the_same_cost(dim, ending):
    gtsam, drive = pytest.importorskip("gtsam"), Drive(dim)
    text = drive.text(ending == "pyfg") + "BR 3 99 1.4 5 0.1 0.2" * ((dim, ending) == (2, "g2o"))
    result = placed(read(text, f"graph.{ending}"), drive.values())
    result.save("out.g2o")
    graph, values = gtsam.readG2o("out.g2o", dim == 3)
    assert graph.error(values) == pytest.approx(result.cost, rel=1e-7)
    assert values.exists(gtsam.symbol("A", 7) if ending == "pyfg" else 7)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_table_has_every_id_and_its_rotation(dim):
    drive = Drive(dim)
    table = placed(read(drive.text(landmark=True)), drive.values()).table
    assert table["id"].tolist() == [*map(str, range(12)), "99"]
    assert table["cov_xx"].tolist() == [0.0] + [0.01] * 12
    turns = table.filter(["heading", "qx", "qy", "qz", "qw"]).to_numpy()
    wanted = drive.turns.as_rotvec()[:, 2:] if dim == 2 else drive.turns.as_quat(canonical=True)
    np.testing.assert_allclose(np.abs(turns[:12]), np.abs(wanted), atol=1e-12)
    assert np.isnan(turns[12]).all()


def test_an_ambiguous_landmark_is_at_its_heavier_place_and_lists_the_other():
    drive = Drive()
    places = np.repeat([[1.0, 4.0, 0.0], [1.0, -4.0, 0.0]], [700, 300], axis=0)
    places[:, :2] += np.random.default_rng(0).normal(0, 0.01, (1000, 2))
    draws = Draws(places[None, :, None], np.array([11]), joint=True)
    values = drive.values() | {"99": places[:, :2].mean(axis=0)}
    result = placed(read(drive.text(landmark=True)), values, draws=draws, ambiguous=("99",))
    row = result.table.iloc[-1]
    assert (row["status"], row["modes"], round(row["y"], 1)) == ("ambiguous", 2, 4.0)
    weight, _, *other = row["other_modes"].split()
    np.testing.assert_allclose(np.array([weight, *other], float), [0.3, 1, -4], atol=0.01)


def test_the_truth_is_moved_and_turned_but_never_mirrored():
    drive = Drive()
    result = placed(read(drive.text()), drive.values())
    truth = result.table[["id"]].assign(x=7 - result.table["y"], y=result.table["x"])
    assert result.score(truth).rmse < 1e-9 and result.score("graph.g2o").coverage == 1
    mirrored = result.score(truth.assign(x=-truth["x"]))
    assert mirrored.rmse > 3 and mirrored.coverage < 0.2
    with pytest.raises(InputError, match="two or more"):
        result.score(truth.assign(x=0.0, y=0.0))


@pytest.mark.slow
def test_a_false_edge_is_named_and_kept_out_of_the_cost_and_the_output():
    drive = Drive()
    text = drive.text()
    sound, source = placed(read(text), drive.values()), read(text + FALSE_CLOSURE)
    assert not sound.warnings and "row 30" in placed(source, drive.values()).warnings[0]
    result = placed(source, drive.values(), robust=True)
    assert result.cost == pytest.approx(sound.cost) and not result.warnings
    for name in ("out.g2o", "out.html", "out.png"):
        result.save(name, "graph.g2o")
    assert repr(PoseGraph.from_file("out.g2o")).endswith("edges=17)")
    assert """data-nodes='["2","5"]'>30<""" in Path("out.html").read_text()


def test_wrong_files_and_options_leave_nothing_behind(fgraph):
    read(Drive().text())
    Path("short.g2o").write_text("EDGE_SE2 0 1 1")
    for arguments, message in (
        (["short.g2o", "--out", "out.csv"], "short.g2o, row 1"),
        (["graph.g2o", "--out", "graph.g2o"], "also an input"),
        (["graph.g2o", "--out", "out.pyfg"], ".csv, .g2o or .json"),
        (["graph.g2o", "--out", "out.csv", "--truth", "none.pyfg"], "cannot read none.pyfg"),
    ):
        outcome = fgraph("solve", *arguments)
        assert outcome.code == 2 and message in outcome.err
    assert not list(Path().glob("out*"))


@pytest.mark.long
def test_the_command_needs_no_vertices_and_names_a_false_closure(fgraph):
    Path("truth.g2o").write_text(Drive().text())
    Path("graph.g2o").write_text(Drive().text(vertices=False) + FALSE_CLOSURE)
    arguments = ["solve", "graph.g2o", "--robust", "--truth", "truth.g2o", "--method", "laplace"]
    outcome = fgraph(*arguments, "--out", "out.csv", "--json")
    assert outcome.code == 0 and "sets the frame" in outcome.err
    values = json.loads(outcome.out)
    assert [(x["row"], x["a"], x["b"]) for x in values["false_edges"]] == [(18, "2", "5")]
    assert values["score"]["rmse"] < 0.15 and len(pd.read_csv("out.csv")) == 12
    assert " 18  2  5  loop closure" in fgraph(*arguments).out


@pytest.mark.long
@pytest.mark.parametrize("dim", [2, 3])
def test_the_optimum_and_its_marginals_are_gtsam_s(dim):
    gtsam = pytest.importorskip("gtsam")
    from benchmarks import pose_graphs

    result = solve(read(Drive(dim).text(vertices=False)), method="laplace")
    result.save("out.g2o")
    graph, values = gtsam.readG2o("out.g2o", dim == 3)
    best = pose_graphs.optimized(graph, values)
    assert result.cost == pytest.approx(graph.error(best), rel=0.002)
    assert pose_graphs.disagreement(result, graph, best) < 0.02


@pytest.mark.long
def test_a_loaded_graph_can_be_extended():
    source = read(Drive().text(vertices=False))
    graph = source.graph()
    graph.observe(distance, "0", "3", value=11.0, noise=Normal(0.0, 1e-4))
    table = solve(source, graph=graph, method="laplace").table
    assert np.hypot(table["x"][3], table["y"][3]) == pytest.approx(11.0, abs=1e-3)
