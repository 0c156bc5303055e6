"""A kind of measurement that the package has never heard of, from its file to the report."""

import numpy as np
import pandas as pd
import pytest

from fgraph import ModelError
from fgraph.models import Kind, Network, Prediction, distance, register_kind
from fgraph.models.kinds.registry import KINDS
from fgraph.workflows import locate

LIGHT = 0.299792458  # metres in a nanosecond
ANCHORS = {"A": (0, 0), "B": (10, 0), "C": (10, 8), "D": (0, 8), "E": (5, 9), "F": (5, -1)}


def round_trip(a, b, rise):
    return 2 * (distance(a, b) ** 2 + rise**2) ** 0.5 / LIGHT


class RoundTrip(Kind):
    name, unit, spellings = "rtt", "ns", "roundtrip"

    def prediction(self, draft):
        return Prediction(round_trip, data=[draft.rise])

    def lengths(self, values, known):
        return values * LIGHT / 2

    def usual_error(self, scene):
        return 1.0


@pytest.fixture
def registered():
    register_kind(RoundTrip)
    yield
    del KINDS["rtt"]


@pytest.mark.parametrize(
    "options", [pytest.param({}, marks=pytest.mark.slow), {"method": "laplace"}]
)
def test_locate_reads_and_solves_a_new_kind(registered, tmp_path, options):
    times = 2 * np.linalg.norm(np.array(list(ANCHORS.values())) - [3, 4], axis=1) / LIGHT
    times += np.random.default_rng(0).normal(0, 0.3, 6) + 40 * np.eye(6)[2]
    rows = "".join(f"t,{anchor},{time}\n" for anchor, time in zip(ANCHORS, times, strict=True))
    (tmp_path / "log.csv").write_text("tag,anchor,Round trip (ns)\n" + rows)
    location = locate(tmp_path / "log.csv", ANCHORS, **options)
    assert location.posterior.mean("t") == pytest.approx([3, 4], abs=0.25)
    assert location.links.loc[location.links["distrusted"], "b"].tolist() == ["C"]
    location.save(tmp_path / "report.html")
    assert "ns is expected" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_new_kind_is_cleaned_and_outranks_signal_strength(registered):
    times = np.repeat([30.0, 45, 60, 38, 41, 52], 5) + np.random.default_rng(0).normal(0, 0.3, 30)
    times[7] = 65535
    log = pd.DataFrame({"a": "t", "b": np.repeat(list(ANCHORS), 5), "rtt": times, "rssi": -60})
    network = Network.from_frames(log, ANCHORS)
    assert network.kind == "rtt"
    assert network.links(sigma=1.0).set_aside["impossible"].tolist() == [7]


@pytest.mark.parametrize("name", ["range", "time"])
def test_a_built_in_column_keeps_its_name(name):
    with pytest.raises(ModelError, match="built-in column"):
        register_kind(type("Taken", (RoundTrip,), {"name": name}))
