"""Robots with odometry: files, the start, the smoother, and live tracking."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks.robot_logs import CORNERS, robot_log
from fgraph.errors import InputError, ModelError
from fgraph.models import Network
from fgraph.models.files.odometry import read_odometry
from fgraph.models.files.stream import RowStream
from fgraph.workflows import Tracker, track
from fgraph.workflows.cli import main
from fgraph.workflows.tracking.robots.tape import Tape

SHORT = robot_log(1, robots=2, seconds=15, rate=2)


def run(log, anchors=CORNERS, **options):
    return track(log.ranges, anchors, odometry=log.odometry, **options)


def one_stream(log):
    return pd.concat([log.odometry, log.ranges]).sort_values("time", kind="stable")


def test_the_smoother_equals_least_squares():
    rng, tape, marks = np.random.default_rng(0), Tape(True), []
    matrix, jacobian = np.array([[1.0, 0.5], [0.0, 0.9]]), np.array([1.0, 0.3])
    values, entries = rng.normal(size=4), slice(0, 2)
    tape.add(np.zeros(2), np.ones(2))
    for value in values:
        tape.mean[entries] = matrix @ tape.mean[entries]
        tape.step(entries, matrix, 0.25 * np.eye(2))
        cross, innovation = jacobian @ tape.cov[entries], value - jacobian @ tape.mean[entries]
        tape.update(np.arange(2), jacobian, cross, innovation, cross[:2] @ jacobian + 1, None)
        marks.append(tape.mark(entries))
        tape.add(np.zeros(9), np.ones(9))  # so that the state grows
    tape.smooth()
    moves = 2 * (np.kron(np.eye(4, 5, 1), np.eye(2)) - np.kron(np.eye(4, 5), matrix))
    rows = np.vstack([np.eye(2, 10), moves, np.kron(np.eye(4, 5, 1), jacobian)])
    cov = np.linalg.inv(rows.T @ rows)
    mean = cov @ rows[-4:].T @ values
    for k, mark in enumerate(marks, 1):
        own = slice(2 * k, 2 * k + 2)
        assert np.allclose(mark.smoothed[0], mean[own])
        assert np.allclose(mark.smoothed[1], cov[own, own])


def test_odometry_is_read_in_its_units(tmp_path):
    (path := tmp_path / "o.csv").write_text("t_ms;Robot;v (km/h);yaw_rate [deg/s]\n500;7;36;90\n")
    assert read_odometry(path).iloc[0].tolist() == [0.5, "7", 10.0, pytest.approx(np.pi / 2)]
    path.write_text("time,speed,turn_rate\n0,1,30\n1,1,\n2,1,-20\n")
    rows = read_odometry(path)
    assert np.allclose(rows["turn_rate"], np.radians([30, -20]))
    assert "deg/s" in rows.attrs["notes"][-2] and "row 3" in rows.attrs["notes"][-1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.drop(columns="turn_rate"), "no column for 'turn_rate'"),
        (lambda x: x.drop(columns="id"), "no id column"),
        (lambda x: x.assign(id="other"), "none of the measurements' nodes"),
        (lambda x: x.assign(time=x["time"] + 500), "one clock"),
        (lambda x: x.rename(columns={"speed": "speed (rad/s)"}), "not a unit"),
    ],
)
def test_bad_odometry_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        run(SHORT._replace(odometry=change(SHORT.odometry)))


def test_what_odometry_replaces_is_refused():
    with pytest.raises(ModelError, match="takes no acceleration"):
        run(SHORT, acceleration=1.0)


def test_without_odometry_the_bearings_are_set_aside():
    links = Network.from_files(SHORT.ranges, CORNERS).links(sigma=0.1)
    assert len(links.set_aside["relative bearings, which need track --odometry"]) == len(
        SHORT.ranges
    )
    assert len(links) and not links.kind.any()


@pytest.mark.slow
def test_ranges_alone_give_poses_and_the_odometrys_errors():
    log = robot_log(
        2, robots=2, seconds=80, bearings=False, outliers=0.1, delay=0.3, blind=1, rate=3
    )
    result = run(log, smooth=True)
    score = result.score(log.truth)
    assert score.rmse < 0.15 and score.heading_rmse < 0.05 and score.coverage > 0.85
    learned = result.noise.set_index("id").loc["R2"]
    expected = {"speed_scale": 1 / 1.05, "turn_scale": 1 / 0.96, "sigma": 0.1}
    assert learned[list(expected)].tolist() == pytest.approx(list(expected.values()), abs=0.025)
    assert learned["turn_bias"] == pytest.approx(0.0104, abs=0.004)
    assert learned["delay"] == pytest.approx(0.3, abs=0.12)


def test_a_straight_drive_past_two_anchors_is_ambiguous():
    time = np.arange(80) / 4
    anchors, heard = {"A": (0.0, 0.0), "B": (20.0, 0.0)}, np.arange(80) % 2
    ranges = pd.DataFrame({"time": time, "a": "R", "b": np.array(["A", "B"])[heard]})
    ranges["range"] = np.random.default_rng(0).normal(np.hypot(time / 2 + 5 - 20 * heard, 6), 0.05)
    odometry = pd.DataFrame({"time": [0.0], "speed": 0.5, "turn_rate": 0.0})
    table = track(ranges, anchors, odometry=odometry, smooth=True).table
    assert table["status"].iloc[0] == "unconstrained" and "ok" not in set(table["status"])
    last = table.iloc[-1]
    assert last["status"] == "ambiguous"
    assert sorted([last["best_y"], last["other_y"]]) == pytest.approx([-6, 6], abs=0.7)


@pytest.mark.slow
def test_without_anchors_beacons_are_located_in_the_first_robots_frame(tmp_path):
    log = robot_log(3, robots=1, seconds=40, bearings=False, rate=4)
    result = run(log._replace(odometry=log.odometry.drop(columns="id")), None, smooth=True)
    assert "first pose of 'R1'" in result.warnings[0]
    assert result.table.query("id == 'R1'").iloc[0][
        ["x", "y", "heading"]
    ].tolist() == pytest.approx([0] * 3, abs=1e-9)
    score = result.score(log.truth)
    assert score.aligned and set(score.nodes["id"]) == {"R1", *CORNERS} and score.rmse < 0.3
    result.save(tmp_path / "report.html", log.truth)


@pytest.mark.long
def test_a_robot_that_is_carried_off_is_found_anew():
    first, second = (robot_log(seed, robots=1, seconds=25, rate=4) for seed in (4, 5))
    log = first._make(
        pd.concat([x, y.assign(time=y["time"] + 25)], ignore_index=True)
        for x, y in zip(first, second, strict=True)
    )
    result = run(log, smooth=True)
    errors = result.score(log.truth).nodes
    assert errors["error"][(errors["time"] - 25).abs() > 1.5].max() < 0.3
    assert "found anew" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0.0, 2.0])
def test_live_is_causal_whatever_the_cuts(lag):
    rows, whole, cut = one_stream(SHORT), *(Tracker.live(CORNERS, lag=lag) for _ in range(2))
    table = pd.concat([whole.feed(rows), whole.close()], ignore_index=True)
    early = pd.concat([cut.feed(rows[k : k + 37]) for k in range(0, 296, 37)], ignore_index=True)
    pd.testing.assert_frame_equal(early, table[: len(early)])
    found = table[table["status"] == "ok"].merge(SHORT.truth, on=["time", "id"])
    assert len(early) > 200 and len(found) > 0.6 * len(table)
    assert np.hypot(found["x_x"] - found["x_y"], found["y_x"] - found["y_y"]).mean() < 0.2


@pytest.mark.parametrize("form", ["csv", "json"])
def test_a_stream_may_hold_odometry(form):
    rows = one_stream(SHORT).head(60).rename(columns={"relative_bearing": "relative_bearing_rad"})
    records = (json.dumps(row.dropna().to_dict()) + "\n" for _, row in rows.iterrows())
    data, stream = (
        (rows.to_csv(index=False) if form == "csv" else "".join(records)).encode(),
        RowStream(),
    )
    frames = [*(stream.feed(data[k : k + 700]) for k in range(0, len(data), 700)), stream.close()]
    read, columns = pd.concat(frames), ["time", "speed", "turn_rate", "range"]
    assert np.allclose(read[columns], rows[columns], equal_nan=True) and not stream.skipped
    assert read["id"].dropna().tolist() == rows["id"].dropna().tolist()


@pytest.mark.slow
def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, table in SHORT._asdict().items():
        table.to_csv(f"{name}.csv", index=False)
    SHORT.truth.tail(4)[["id", "x", "y"]].to_csv("anchors.csv", index=False)
    one_stream(SHORT).to_csv("both.csv", index=False)

    def output(words):
        with pytest.raises(SystemExit, match="0"):
            main(["track", *words.split(), "--anchors", "anchors.csv", "--no-cache"])
        return capsys.readouterr().out

    assert "headings" in output("ranges.csv --odometry odometry.csv --truth truth.csv --out o.csv")
    table = pd.read_csv("o.csv")
    assert {"heading", "var_heading"} <= set(table) and len(table) == len(SHORT.odometry)
    for words in ("ranges.csv --odometry odometry.csv --live", "both.csv --live"):
        last = json.loads(output(words).splitlines()[-1])
        assert last["heading"] == pytest.approx(table["heading"].iloc[-1], abs=0.05)


@pytest.mark.long
def test_mrclam(data):
    ranges, anchors, odometry, truth = (
        data / "mrclam" / f"{name}.csv" for name in ("ranges", "anchors", "odometry", "truth")
    )
    score = track(ranges, anchors, odometry=odometry, smooth=True).score(truth)
    assert score.rmse < 0.08 and score.coverage > 0.8
