"""Differences, arrival times, angles and mixed logs, read from logs of known geometry."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fgraph.errors import InputError
from fgraph.models import Network
from fgraph.models.files.stream import RowStream
from fgraph.workflows.tracking.live import LiveTracker

LIGHT = 299_792_458
ANCHORS = {"A": (0, 0, 3.0), "B": (20, 1, 2.0), "C": (18, 15, 4.0), "D": (-1, 12, 2.5)}
FLAT = {name: place[:2] for name, place in ANCHORS.items()}
TAGS = {"t": (5, 4, 1.0), "u": (14, 9, 0.5), "v": (9, 12, 1.2), "w": (15, 3, 0.2)}
PAIRS = [(tag, anchor) for tag in TAGS for anchor in ANCHORS]
EPOCH = 1_700_000_000 * 10**9


def ray(tag, anchor):
    return np.subtract(TAGS[tag], ANCHORS[anchor])


def far(tag, anchor):
    return float(np.hypot(*ray(tag, anchor)[:2]))


def named(network):
    ids = np.array([*network.ids, None])
    return network.rows.assign(**{x: ids[network.rows[x]] for x in "abc" if x in network.rows})


def assert_differences(rows, count, name="value", error=1e-6):
    wanted = [far(a, b) - far(a, c) for a, b, c in rows[["a", "b", "c"]].to_numpy()]
    assert len(rows) == count
    np.testing.assert_allclose(rows[name], wanted, atol=error)


def differences(per=1.0):
    rows = [(t, x, "A", (far(t, x) - far(t, "A")) / per) for t, x in PAIRS if x != "A"]
    return pd.DataFrame(rows, columns=["a", "b", "c", "tdoa"])


def arrivals():
    """Picoseconds as exact decimals of seconds. The second signal misses C and D, the third A."""
    rows = [
        (
            t,
            x,
            seq,
            (Decimal(EPOCH) * 1000 + seq * 10**11 + round(far(t, x) / LIGHT * 1e12)) / 10**12,
        )
        for seq in range(6)
        for x in {2: "AB", 3: "CD"}.get(seq, "ABCD")
        for t in TAGS
    ]
    return pd.DataFrame(rows, columns=["a", "b", "seq", "toa"])


def angles():
    rays = np.array([ray(*pair) for pair in PAIRS])
    rows = pd.DataFrame(PAIRS, columns=["b", "a"])
    rows["azimuth"] = np.arctan2(rays[:, 1], rays[:, 0])
    return rows.assign(elevation=np.arcsin(rays[:, 2] / np.linalg.norm(rays, axis=1)))


def assert_angles(network, error=1e-9):
    found = named(network)
    for kind in network.kinds:
        own = found[found["kind"] == kind] if "kind" in found else found
        both = own.merge(angles(), on=["a", "b"])
        assert len(both) == len(PAIRS)
        np.testing.assert_allclose(np.exp(1j * both["value"]), np.exp(1j * both[kind]), atol=error)


def streamed(text, size):
    stream, data = RowStream(), text.encode()
    frames = [stream.feed(data[at : at + size]) for at in range(0, len(data), size)]
    frames = [each for each in (*frames, stream.close()) if each is not None]
    assert not stream.skipped
    return pd.concat(frames, ignore_index=True)


@settings(max_examples=15, deadline=None)
@given(
    st.sampled_from(
        ["a b c", "tag anchor anchor2", "Tag Anchor1 Anchor2", "tag idB idA", "tx rx ref"]
    ),
    st.sampled_from(
        [("", 1), ("_mm", 1e-3), (" (ns)", LIGHT / 1e9), ("_ps", LIGHT / 1e12), ("", LIGHT)]
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_differences_as_people_save_them(tmp_path_factory, ends, unit, marks, encoding):
    path = tmp_path_factory.mktemp("log") / "log.csv"
    rows = differences(unit[1]).set_axis([*ends.split(), f"TDoA{unit[0]}"], axis=1)
    rows.to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding, index=False)
    network = Network.from_files(path, FLAT)
    assert_differences(named(network), 12)
    assert not any("sign" in note or "anchor '" in note for note in network.notes)


def test_differences_are_held_against_the_anchors():
    sound = differences(0.343)
    assert_differences(named(Network.from_files(sound, FLAT, unit="ms", speed="sound")), 12)
    with pytest.raises(InputError, match=r"--unit.*--speed"):
        Network.from_files(sound, FLAT, unit="ms")
    assert "exceed" in Network.from_files(differences(LIGHT / 1e9), FLAT).notes[-1]
    assert "other sign" in Network.from_files(differences(-1), FLAT).notes[-1]


@pytest.mark.parametrize("by", ["nothing", "seq", "time"])
@pytest.mark.parametrize("form", ["text", "integers"])
def test_shuffled_arrivals_keep_their_digits(saved, by, form):
    rows = arrivals().sample(frac=1, random_state=0)
    if by == "time":
        rows["time_s"] = rows["seq"] / 10 + np.linspace(0, 0.004, len(rows))
    rows = rows if by == "seq" else rows.drop(columns="seq")
    if form == "integers":
        rows["toa"] = [int(each * 10**9) for each in rows["toa"]]
    found = named(
        Network.from_files(saved(rows.to_csv(index=False)) if form == "text" else rows, FLAT)
    )
    assert_differences(found, 56, error=1e-3 if form == "text" else 0.3)
    assert (found["value"] >= 0).all()
    assert found.groupby("a")["time"].nunique().tolist() == [6] * 4


@pytest.mark.parametrize("labels", [[], ["seq"], ["time"]])
def test_arrivals_that_count_anew_in_each_event(labels):
    rng = np.random.default_rng(0)
    rows = [(t, x, n, n, far(t, x) + 1e-4 * rng.random()) for n in range(9) for t, x in PAIRS]
    rows = pd.DataFrame(rows, columns=["a", "b", "seq", "time", "toa"]).assign(sd=0.1)
    found = named(Network.from_files(rows[["a", "b", "toa", "sd", *labels]], FLAT))
    assert_differences(found, 108, error=1e-3)
    np.testing.assert_allclose(found["sd"], np.hypot(0.1, 0.1))


def test_a_column_for_each_anchor():
    rows = arrivals().pivot(index=["a", "seq"], columns="b", values="toa").add_prefix("toa_")
    rows = rows.reset_index().rename(columns={"a": "tag"}).drop(columns="seq")
    assert_differences(named(Network.from_files(rows, FLAT)), 56, error=1e-3)
    rows = np.degrees(angles().pivot(index="b", columns="a", values="azimuth"))
    assert_angles(Network.from_files(rows.add_prefix("aoa_").rename_axis("tag"), FLAT))


def test_lone_arrivals_are_counted():
    rows = pd.concat([arrivals(), arrivals()[:1].assign(a="lone")])
    assert any(
        "no second receiver" in x and "(1 in" in x for x in Network.from_files(rows, FLAT).notes
    )


def test_streamed_arrivals_do_not_depend_on_the_cuts():
    text = arrivals().drop(columns="seq").to_csv(index=False)
    whole = streamed(text, len(text))
    assert_differences(whole, 56, "toa", 1e-3)
    pd.testing.assert_frame_equal(streamed(text, 97), whole, check_dtype=False)


@pytest.mark.parametrize(
    ("written", "words"),
    [
        (lambda x: x, None),
        (lambda x: 90 - x, "like a compass"),
        (lambda x: x + 180, "from -x"),
        (lambda x: -x, "clockwise from the x axis"),
        (lambda x: x - 90, "counterclockwise from the y axis"),
    ],
)
def test_a_convention_is_noticed(written, words):
    rows = angles().drop(columns="elevation")
    noisy = np.degrees(rows["azimuth"]) + np.random.default_rng(0).normal(0, 2, len(rows))
    rows["azimuth"] = written(noisy) % 360
    network = Network.from_files(rows, FLAT)
    assert_angles(network, 0.1)
    assert words in network.notes[-1] if words else "meet" not in "".join(network.notes)
    stated = Network.from_files(rows, FLAT, compass=True)
    np.testing.assert_allclose(np.sin(stated.rows["value"]), np.cos(np.radians(rows["azimuth"])))
    assert ("meet far better" in stated.notes[-1]) == (words != "like a compass")


def test_angles_at_the_anchor_in_rows_that_name_the_tag_first():
    rows = angles().rename(columns={"a": "anchor", "b": "tag"})
    assert_angles(Network.from_files(rows, ANCHORS))


@pytest.mark.parametrize("written", [np.negative, lambda x: np.pi / 2 - x])
def test_a_convention_of_elevations_is_noticed(written):
    rows = angles().assign(elevation=lambda x: written(x["elevation"]))
    assert_angles(Network.from_files(rows, ANCHORS))


def test_arrays_on_walls_and_ceilings():
    anchors = pd.DataFrame([(x, *at) for x, at in ANCHORS.items()], columns=["id", *"xyz"])
    anchors = anchors.assign(yaw=[90, 0, 0, 180], pitch=[0, 0, 90, 0], roll=[0, 180, 0, 0])
    # Each array's own x, y and z, in the map's axes.
    axes = {
        "A": [(0, 1, 0), (-1, 0, 0), (0, 0, 1)],
        "B": [(1, 0, 0), (0, -1, 0), (0, 0, -1)],
        "C": [(0, 0, -1), (0, 1, 0), (1, 0, 0)],
        "D": [(-1, 0, 0), (0, -1, 0), (0, 0, 1)],
    }
    x, y, z = np.array([axes[anchor] @ ray(tag, anchor) for tag, anchor in PAIRS]).T
    rows = angles().assign(azimuth=np.arctan2(y, x), elevation=np.arctan2(z, np.hypot(x, y)))
    assert_angles(Network.from_files(rows, anchors))
    live = pd.DataFrame(LiveTracker(anchors)._arrivals(rows.assign(time=0.0)))
    np.testing.assert_allclose(live["value"], angles()[["azimuth", "elevation"]].stack())


@pytest.mark.parametrize(
    "header", ["c", "ref", "angle", "elevation", "toa", "tdoa", "type", "rssi"]
)
def test_ranges_beside_other_columns_read_as_ever(header):
    rows = pd.DataFrame([(t, x, far(t, x)) for t, x in PAIRS], columns=["a", "b", "range"])
    network = Network.from_files(rows.assign(**{header: -1.0}), FLAT)
    pd.testing.assert_frame_equal(network.rows, Network.from_files(rows, FLAT).rows)


MIXED = [
    "time,a,b,range_cm,azimuth_deg,rss,sd,azimuth_sd\n0,A,t,640,45,,10,2\n1,B,t,,,-60,4,\n",
    "time,a,b,type,value,unit,sd\n0,A,t,range,640,cm,10\n0,A,t,aoa,45,deg,2\n1,B,t,RSSI,-60,dBm,4\n",
]


@pytest.mark.parametrize("text", MIXED)
def test_mixed_rows(saved, text):
    wanted = [[6.4, 0.1], np.radians([45, 2]), [-60, 4]]
    live = pd.DataFrame(LiveTracker(FLAT)._arrivals(streamed(text, 7)))
    for rows in (Network.from_files(saved(text), FLAT).rows, live):
        assert rows["kind"].tolist() == ["range", "azimuth", "rss"]
        np.testing.assert_allclose(rows[["value", "sd"]], wanted)


def test_several_files(saved):
    first = saved(angles().drop(columns="elevation").to_csv(index=False), "angles.csv")
    second = saved(differences(1e-3).assign(sd=100).to_csv(index=False), "tdoa.csv")
    network = Network.from_files([first, second], FLAT, unit="mm")
    assert network.kinds == ["tdoa", "azimuth"]
    assert_differences(named(network.only("tdoa")), 12)
    assert_angles(network.only("azimuth"))
    assert network.only("tdoa").rows[["row", "sd"]].iloc[0].tolist() == [2002, 0.1]
    assert (network.only("azimuth").rows["c"] == -1).all()


def test_live_rows_keep_their_ends_and_skip_what_cannot_be_used():
    tracker = LiveTracker(FLAT, compass=True)
    rows = {"time": 0, "a": "t", "b": "B", "c": "A", "tdoa": 1, "azimuth": 0, "elevation": 0.1}
    difference, azimuth = tracker._arrivals(pd.DataFrame([rows]))
    assert difference.link == (4, 1, 0, "tdoa")
    assert (azimuth.link, azimuth.value) == ((4, 1, -1, "azimuth"), np.pi / 2)
    assert tracker.skipped == {"elevations without heights": 1}


def test_an_end_that_no_second_array_confirms_gets_a_note():
    rows = pd.DataFrame({"time": [0], "anchor": "A", "tag": "t", "range": 5, "aoa_deg": 30})
    array = pd.DataFrame({"id": ["A"], "x": 0, "y": 0})
    for anchors, is_doubted in ((array, True), (array.assign(orientation_deg=0), False)):
        network, tracker = Network.from_files(rows, anchors), LiveTracker(anchors)
        list(tracker._arrivals(streamed(rows.to_csv(index=False), 100)))
        assert named(network.only("azimuth"))["a"].tolist() == ["t" if is_doubted else "A"]
        for notes in (network.notes, tracker.notes):
            assert any("measured by the tag" in note for note in notes) == is_doubted
    assert "2 range and azimuth rows" in repr(network)


def test_differences_in_json_need_no_sender(saved):
    rows = differences().query("a == 't'").drop(columns="a")
    network = Network.from_files(saved(rows.to_json(orient="records", lines=True)), FLAT)
    assert_differences(named(network).assign(a="t"), 3)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_wrong_sign_is_noticed_amid_a_box_of_anchors(sign):
    rng = np.random.default_rng(0)
    corners = (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5) * [7, 8, 3]
    lengths = np.linalg.norm(rng.uniform(-1, 1, (60, 1, 3)) * [2, 2, 1] - corners, axis=2)
    lengths += rng.normal(0, 0.1, lengths.shape)
    rows = [
        (f"t{tag}", f"A{b}", "A0", sign * (own[b] - own[0]))
        for tag, own in enumerate(lengths)
        for b in range(1, 8)
    ]
    anchors = {f"A{at}": place for at, place in enumerate(corners)}
    notes = Network.from_files(pd.DataFrame(rows, columns=[*"abc", "tdoa_m"]), anchors).notes
    assert any("other sign" in note for note in notes) == (sign < 0)
