"""Offsets, zeros for no reply, drift and a wrong sd column, as cleaning finds them."""

import numpy as np
import pandas as pd
import pytest

from fgraph import ModelError
from fgraph.models import Calibration, Network

ANCHORS = {"A": (0, 0), "B": (9, 0), "C": (9, 7), "D": (0, 7), "E": (4, 8)}
TAGS = {"p": (2, 3), "q": (7.5, 1), "r": (10, 5)}


def log_of(tags=TAGS, repeats=12, seed=0, anchors=ANCHORS):
    """A tag is a place, or a place for each repeat. The noise's sd is 0.03."""
    rng = np.random.default_rng(seed)
    rows = [
        (time, tag, anchor, np.linalg.norm(place - at))
        for tag, path in tags.items()
        for time, place in enumerate(np.broadcast_to(path, (repeats, 2)))
        for anchor, at in anchors.items()
    ]
    log = pd.DataFrame(rows, columns=["time", "a", "b", "range"])
    return log.assign(range=log["range"] + rng.normal(0, 0.03, len(log)))


def links_of(log, anchors=ANCHORS, **stated):
    return Network.from_frames(log, anchors).links(**stated)


def counts(links):
    return {reason: len(rows) for reason, rows in links.set_aside.items()}


def moved(log, **stated):
    network = Network.from_frames(log, ANCHORS)
    return [network.ids[node] for node in np.flatnonzero(network.links(**stated).moved)]


@pytest.mark.parametrize("offset", [-12.0, -4.0, 0.8, 154.0])
def test_a_shared_offset_is_found_before_rows_are_set_aside(offset):
    log = log_of()
    log["range"] += offset + 30.0 * ((log["a"] == "p") & (log["b"] == "C"))
    links = links_of(log)
    assert links.offset == pytest.approx(offset, abs=0.1)
    assert not links.set_aside


def test_links_between_anchors_show_an_offset():
    log = log_of({"A": ANCHORS["A"], "B": ANCHORS["B"]}).query("a != b")
    links = links_of(log.assign(range=log["range"] - 2))
    assert links.offset == pytest.approx(-2, abs=0.1)


@pytest.mark.parametrize("reach", [9, 80])
def test_no_offset_is_seen_in_biased_or_blocked_links(reach):
    found = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        log = log_of({"t": rng.uniform(0, reach, 2)}, seed=seed)
        errors = rng.normal(0, 0.1, 5) + rng.exponential(2.0, 5) * (rng.random(5) < 0.2)
        found += links_of(log.assign(range=log["range"] + np.tile(errors, 12))).offset != 0
    assert found <= 1


def test_a_stated_offset_saves_negative_rows():
    log = log_of()
    log["range"] -= 4
    assert "impossible" in links_of(log, sigma=0.03).set_aside
    assert not links_of(log, sigma=0.03, offset=-4).set_aside


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ({"scale": 0.0}, "scale must be"),
        ({"offset": np.nan}, "offset must be"),
        ({"offset": 1.0, "calibration": Calibration(sigma=1.0, offset=2.0)}, "calibration"),
    ],
)
def test_a_wrong_offset_or_scale_is_refused(stated, cause):
    with pytest.raises(ModelError, match=cause):
        links_of(log_of(), **stated)


def test_strengths_have_no_offset_but_may_have_zeros():
    log = log_of().drop(columns="range")
    log["rss"] = np.where(log["b"] == "E", 0, -60)
    assert counts(links_of(log)) == {"zero for no reply": 36}
    with pytest.raises(ModelError, match="for ranges"):
        links_of(log, offset=1.0)


@pytest.mark.parametrize("stated", [{}, {"sigma": 0.03}])
@pytest.mark.parametrize("repeats", [1, 12])
@pytest.mark.parametrize("silent", ["C", "BC", "ABCDE"])
def test_zeros_from_silent_anchors_are_set_aside(silent, repeats, stated):
    log = log_of(repeats=repeats)
    log.loc[(log["a"] == "p") & log["b"].isin(list(silent)), "range"] = 0
    assert counts(links_of(log, **stated)) == {"zero for no reply": len(silent) * repeats}


def test_zeros_that_outnumber_a_link_s_replies_are_set_aside():
    log = log_of({"t": (0.3, 0.4)}, repeats=20)
    log.loc[log["time"] % 4 > 0, "range"] = 0
    links = links_of(log)
    assert counts(links) == {"zero for no reply": 75}
    assert links.value[0] == pytest.approx(0.5, abs=0.05)


def test_a_node_on_an_anchor_keeps_its_zero_beside_a_silent_anchor():
    log = log_of({"t": ANCHORS["A"]})
    log.loc[log["b"].isin(["A", "C"]), "range"] = 0
    links = links_of(log)
    assert counts(links) == {"zero for no reply": 12}
    assert (links.value[0], links.count[0]) == (0, 12)


@pytest.mark.parametrize("stated", [{}, {"sigma": 0.03}])
@pytest.mark.parametrize("share", [np.linspace(0, 1, 40), np.arange(40) > 30, np.hanning(40)])
def test_a_node_that_walks_or_is_carried_has_moved(share, stated):
    log = log_of(TAGS | {"p": np.add((2, 3), np.outer(share, (2, 1)))}, repeats=40)
    assert moved(log.sample(frac=1, random_state=0), **stated) == ["p"]
    assert moved(log.drop(columns="time"), **stated) == ["p"]


@pytest.mark.parametrize("repeats", [4, 5, 7])
def test_a_walk_shows_in_a_few_rows(repeats):
    log = log_of(TAGS | {"p": np.linspace((1, 1), (6, 4.3), repeats)}, repeats=repeats)
    assert moved(log) == moved(log, sigma=0.03) == ["p"]


@pytest.mark.parametrize("repeats", [3, 5, 7])
def test_a_few_noisy_or_wild_rows_are_no_walk(repeats):
    rng = np.random.default_rng(0)
    log = log_of({f"t{i}": rng.uniform(1, 7, 2) for i in range(200)}, repeats=repeats)
    wild = rng.exponential(2.0, len(log)) * (rng.random(len(log)) < 0.3)
    assert moved(log.assign(range=log["range"] + wild + rng.normal(0, 0.2, len(log)))) == []


def test_wild_rows_and_one_link_that_gets_blocked_are_no_motion():
    log, rng = log_of(repeats=40), np.random.default_rng(1)
    log["range"] += rng.exponential(2.0, len(log)) * (rng.random(len(log)) < 0.3)
    log["range"] += 1.5 * ((log["b"] == "A") & (log["time"] > 20))
    assert moved(log) == []


def test_an_sd_column_that_the_repeats_contradict_only_weighs():
    log = log_of()
    assert links_of(log.assign(sd=0.03)).stated
    log["sd"] = np.where(log["b"] == "A", 0.015, 0.005)
    links = links_of(log)
    assert not links.stated
    assert list(links.relative_sd[:5]) == pytest.approx([3, 1, 1, 1, 1])
    assert links_of(log, sigma=0.005).stated
