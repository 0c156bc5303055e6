from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from fgraph.errors import InputError
from fgraph.models import Network
from fgraph.models.kinds.registry import read_measurements
from fgraph.workflows.results.scoring import true_track

TEN = datetime(2024, 7, 1, 10, tzinfo=UTC).timestamp()
CORNERS = {"A": (0, 0), "B": (12, 0), "C": (12, 9), "D": (0, 9)}


def times(**columns):
    return read_measurements(pd.DataFrame(columns).assign(a="t", b="A", range=1.0))["time"].tolist()


@pytest.mark.parametrize(
    "stamp",
    [
        "Mon Jul 01 2024 12:00:00 GMT+0200",
        "Mon Jul 01 2024 12:00:00 GMT+0200 (Central European Summer Time)",
        "Mon Jul 01 06:00:00 GMT-04:00 2024",
        "2024-07-01 15:30:00 UTC+5:30",
        "2024-07-01 15:30:00 utc+0530",
        "July 1, 2024 7:00:00 AM GMT-3",
        "2024-07-01 12:00:00 +0200 CEST",
        "01.07.2024 21:00:00GMT+11",
        "Mon, 01 Jul 2024 10:00:00 GMT",
    ],
)
def test_an_offset_is_east_of_greenwich(stamp):
    assert times(time=[stamp, "2024-07-01T10:00:01Z"]) == [TEN, TEN + 1]


@pytest.mark.parametrize(
    ("dates", "clocks", "seconds"),
    [
        (["2024-07-01"] * 2, ["10:00:00", "10:00:02"], [0, 2]),
        (["2024-07-01 00:00:00"] * 2, ["10:00:00", "10:00:02"], [0, 2]),
        (["2024-07-01T00:00:00+02:00"] * 2, ["12:00:00", "12:00:02"], [0, 2]),
        (["2024-07-01 10:00:00", "2024-07-01 10:00:02"], ["10:00:00", "10:00:02"], [0, 2]),
        (["2024-07-01 10:00"] * 2, ["10:00:00.5", "10:00:02"], [0.5, 2]),
        (["2024-07-01 10:00:00.25", "2024-07-01 10:00:00.5"], ["10:00:00"] * 2, [0.25, 0.5]),
        (["2024-07-01T10:00:00Z", "2024-07-01T10:00:02Z"], ["12:00:00", "12:00:02"], [0, 2]),
        (["2024-07-01 09:41:07"] * 2, ["10:00:00", "10:00:02"], [0, 2]),
        (["2024-07-01T01:00:00+02:00"] * 2, ["12:00:00", "12:05:00"], [0, 300]),
        (
            pd.to_datetime(["2024-07-01 10:00", "2024-07-01 10:01"]),
            ["10:00:00", "10:01:00"],
            [0, 60],
        ),
    ],
)
def test_a_clock_beside_a_date_counts_once(dates, clocks, seconds):
    assert times(date=dates, time=clocks) == pytest.approx(np.add(TEN, seconds), rel=0, abs=1e-6)


def walk(ticks_per_second, speed=1.2, header="timestamp"):
    rng, seconds = np.random.default_rng(0), np.arange(400) * 0.04
    angle = speed * seconds / 3
    at = np.column_stack([6 + 3 * np.cos(angle), 4 + 3 * np.sin(angle)])
    ranges = np.linalg.norm(at - np.resize(list(CORNERS.values()), at.shape), axis=1)
    ranges += rng.normal(0, 0.1, 400) + 20 * (rng.random(400) < 0.1)
    columns = {"a": "t", "b": np.resize(list(CORNERS), 400), "range": ranges}
    return pd.DataFrame({header: (7 + seconds) * ticks_per_second, **columns})


def notes(rows, **options):
    return " ".join(Network.from_files(rows, CORNERS, **options).notes)


@pytest.mark.parametrize(
    ("ticks", "advice"),
    [(1e3, "slow.*unit ms"), (1e6, "slow.*unit us"), (1e9, "slow.*unit ns"), (1 / 3600, "fast")],
)
def test_an_unlikely_speed_puts_the_seconds_in_doubt(ticks, advice):
    assert pd.Series([notes(walk(ticks))]).str.contains(advice).all()


@pytest.mark.parametrize("speed", [0, 0.3, 1.2, 10])
def test_assumed_seconds_are_stated_and_not_doubted_in_vain(speed):
    assert "read as seconds" in notes(walk(1, speed))
    assert "m/s" not in notes(walk(1, speed))


def test_a_stated_unit_of_time():
    assert not notes(walk(1e3), time_unit="s")
    assert not notes(walk(1e3, header="time_s"))
    assert "overrules" in notes(walk(1, header="time_s"), time_unit="ms")
    network = Network.from_files(walk(1e3), CORNERS, time_unit="milliseconds")
    np.testing.assert_allclose(network.rows["time"], walk(1)["timestamp"])
    truth = pd.DataFrame({"id": "t", "x": 0, "y": 0, "time": [7000, 8000]})
    assert true_track(truth, network)["time"].tolist() == [7, 8]
    wide = pd.DataFrame({"time": [500], "A": 1.5, "B": 2.5})
    assert read_measurements(wide, time_unit="ms")["time"].tolist() == [0.5, 0.5]
    with pytest.raises(InputError, match="not a unit of time"):
        notes(walk(1), time_unit="mm")
