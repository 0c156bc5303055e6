import io
import itertools
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from benchmarks.tracking_logs import simulated_log
from fgraph.workflows import Tracker
from fgraph.workflows.tracking import strand
from tests.workflows.conftest import ROOT

WALK = simulated_log(1, seconds=30)


def followed(ranges, cuts=(), anchors=WALK.anchors, **options):
    tracker, edges = Tracker.live(anchors, **options), [0, *cuts, len(ranges)]
    parts = [tracker.feed(ranges.iloc[a:b]) for a, b in itertools.pairwise(edges)]
    return pd.concat([*parts, tracker.close()], ignore_index=True), tracker


def errors(table, truth=WALK.truth):
    found = table.merge(truth, on=["time", "id"], suffixes=("", "_true"))
    return np.hypot(found["x"] - found["x_true"], found["y"] - found["y_true"])[40:]


def rmse(table, truth=WALK.truth):
    return float(np.sqrt(np.mean(errors(table, truth) ** 2)))


@pytest.fixture(scope="module")
def whole():
    return followed(WALK.ranges)[0]


@pytest.mark.slow
def test_a_position_depends_on_no_later_row_and_on_no_cut(whole):
    first = followed(WALK.ranges[:150], cuts=[1, 2, 37, 64, 65, 100])[0]
    pd.testing.assert_frame_equal(first, whole[:150], rtol=1e-9)
    assert len(whole) == len(WALK.ranges) and rmse(whole) < 0.2


@pytest.mark.slow
def test_a_lag_smooths_and_holds_positions_back_for_that_long(whole):
    tracker = Tracker.live(WALK.anchors, lag=2.0)
    told = tracker.feed(WALK.ranges)
    assert 2.0 <= WALK.ranges["time"].max() - told["time"].max() < 3.3
    told = pd.concat([told, tracker.close()], ignore_index=True)
    np.testing.assert_array_equal(told["time"], WALK.ranges["time"])
    assert rmse(told) < 0.7 * rmse(whole)


def test_late_rows_are_used_and_garbled_ones_are_counted(whole):
    order = np.arange(len(WALK.ranges), dtype=float)
    order[70::5] += 4.5
    ranges = WALK.ranges.iloc[np.argsort(order)].reset_index(drop=True)
    ranges.loc[100, "range"], ranges.loc[120, "time"], ranges.loc[140, "b"] = np.nan, 0.0, "A#"
    table, tracker = followed(ranges)
    assert sum(tracker.skipped.values()) == 3 and tracker.skipped["too late"] == 1
    assert set(table["id"]) == {"T0"} and table["time"].is_monotonic_increasing
    assert rmse(table) < 1.3 * rmse(whole)


@pytest.mark.parametrize("code", [0.0, -1.0, 65_535.0])
def test_an_anchor_that_never_replies_does_not_draw_the_track(code):
    silent = WALK.ranges["b"] == WALK.ranges["b"][0]
    table, tracker = followed(WALK.ranges.assign(range=WALK.ranges["range"].mask(silent, code)))
    assert sum(tracker.skipped.values()) == silent.sum() and rmse(table) < 0.3


def test_a_slow_node_that_is_seldom_heard_is_found():
    slowed = [each.assign(time=500 * each["time"]) for each in (WALK.ranges, WALK.truth)]
    table = followed(slowed[0])[0][100:]
    assert (table["status"] == "ok").mean() > 0.9 and rmse(table, slowed[1]) < 0.25


@pytest.mark.slow
def test_a_still_node_does_not_drift_and_is_followed_once_it_walks():
    time = np.arange(4000) / 10
    walked = np.maximum(time - 300, 0)
    path = 10 + 7 * np.column_stack([np.cos(walked / 6), np.sin(walked / 4)])
    heard = WALK.anchors.iloc[np.arange(len(time)) % 4]
    lengths = np.linalg.norm(path - heard[["x", "y"]].to_numpy(), axis=1)
    read = np.random.default_rng(0).normal(1.02 * lengths, 0.1)
    ranges = pd.DataFrame({"time": time, "a": "T0", "b": heard["id"].to_numpy(), "range": read})
    off = np.linalg.norm(followed(ranges)[0][["x", "y"]] - path, axis=1)
    assert max(off[2500:3000].mean(), off[3500:].mean()) < 0.35  # 2% of the longest link is 0.4


def test_a_wild_time_stamp_does_not_end_the_track():
    ranges = WALK.ranges.copy()
    ranges.loc[100, "time"] = 9e4
    table = followed(ranges)[0]
    assert (table["status"][-100:] == "ok").all() and errors(table)[-100:].max() < 0.6


def test_only_so_many_rows_are_kept(monkeypatch):
    monkeypatch.setattr(strand, "KEPT", 100)
    table, tracker = followed(WALK.ranges, cuts=range(20, 300, 20))
    assert all(len(each.kept) < 200 for each in tracker._strands.values())
    assert rmse(table) < 0.2


@pytest.mark.long
def test_nodes_that_range_to_each_other_stay_honest():
    log = simulated_log(3, movers=3, rate=30, seconds=60)
    table = followed(log.ranges, anchors=log.anchors)[0]
    found = table.merge(log.truth, on=["time", "id"], suffixes=("", "_true"))[200:]
    assert 0.6 < np.std((found["x"] - found["x_true"]) / np.sqrt(found["cov_xx"])) < 1.2
    assert rmse(table, log.truth) < 0.2


def test_the_command_skips_garbled_lines(fgraph, monkeypatch, whole):
    WALK.anchors.to_csv("a.csv", index=False)
    lines = WALK.ranges[:60].to_csv(index=False).encode().splitlines(keepends=True)
    given = b"".join([*lines[:30], b"\xff\x00 3,T\n", *lines[30:]])
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(given)))
    done = fgraph("track", "-", "--live", "--anchors", "a.csv")
    table = pd.DataFrame(map(json.loads, done.out.splitlines()))
    assert done.code == 0 and "Skipped 1 row" in done.err
    assert list(table) == list(whole)
    np.testing.assert_allclose(table[["x", "y"]], whole[["x", "y"]][:60], atol=1e-6)


@pytest.mark.slow
def test_a_position_comes_before_the_pipe_closes(tmp_path):
    WALK.anchors.to_csv(tmp_path / "a.csv", index=False)
    command = [sys.executable, "-m", "fgraph", "track", "-", "--live", "--no-cache"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": ROOT, "text": True}
    with subprocess.Popen([*command, "--anchors", tmp_path / "a.csv"], **pipes) as process:
        print("time,a,b,range", file=process.stdin)
        for row in WALK.ranges[:5].itertuples(index=False):
            print(*row, sep=",", file=process.stdin, flush=True)
            assert json.loads(process.stdout.readline())["time"] == pytest.approx(row.time)
    assert process.returncode == 0
