import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fgraph import InputError
from fgraph.models import Network

ANCHORS = {"A": (0, 0), "B": (6, 0), "C": (0, 6)}
OTHERS = [("x", "B", 4.0), ("x", "C", 5.0)]


def network_of(rows, columns=("a", "b", "range")):
    return Network.from_frames(pd.DataFrame(rows, columns=columns), ANCHORS)


def repeats(values):
    return network_of([("x", "A", value) for value in values] + OTHERS)


@pytest.mark.parametrize("stated", [{}, {"sigma": 0.1}])
@pytest.mark.parametrize("good", [1, 2, 3, 20])
def test_garbage_among_repeats_is_set_aside_and_counted(tmp_path, stated, good):
    cells = ["3.2"] * good + ["-0.2", "0", "-4500", "65535", "nan", ""]
    lines = ["a,b,range", *(f"x,A,{cell}" for cell in cells), "x,B,4", "x,C,5"]
    (tmp_path / "ranges.csv").write_text("\n".join(lines))
    links = Network.from_files(tmp_path / "ranges.csv", ANCHORS).links(**stated)
    assert list(links.value) == pytest.approx([3.2, 4, 5])
    assert list(links.count) == [good, 1, 1]
    lines_aside = {reason: list(rows - good - 2) for reason, rows in links.set_aside.items()}
    assert lines_aside == {"impossible": [0, 1, 2, 3], "empty": [4, 5]}


@pytest.mark.parametrize("stated", [{}, {"sigma": 0.1}])
@pytest.mark.parametrize("values", [[-0.05], [0.0], [0.12, -0.06, 0.0, 0.05, -0.11]])
def test_a_slightly_negative_range_on_a_short_link_is_noise(values, stated):
    links = repeats(values).links(**stated)
    assert not links.set_aside
    assert links.value[0] == pytest.approx(np.mean(values))


def test_stated_repeats_merge_into_their_weighted_mean():
    rows = [("x", "A", 3.0, 0.1), ("A", "x", 3.3, 0.2), ("x", "B", 4.0, np.nan)]
    network = network_of(rows, ("a", "b", "range", "sd"))
    links = network.links(sigma=0.5)
    assert list(links.value) == pytest.approx([3.06, 4])
    assert list(links.sd) == pytest.approx([125**-0.5, 0.5])
    assert len(network.links(sigma=0.5, directed=True)) == 3


def test_gaussian_repeats_lose_no_row():
    values = np.random.default_rng(0).normal(3.2, 0.1, 5000)
    assert repeats(values).links(sigma=0.1).value[0] == pytest.approx(values.mean())
    links = repeats(values).links()
    assert not links.set_aside
    assert links.sd[0] == pytest.approx(0.1 * np.sqrt(np.pi / 2 / 5000), rel=0.05)


def test_stated_nlos_rows_stay_apart_since_each_has_its_own_excess():
    rows = [("x", "A", value, 1) for value in (3.3, 3.4, 9.0)] + [("x", "B", 4.0, 0)] * 2
    links = network_of(rows, ("a", "b", "range", "nlos")).links(sigma=0.1, nlos_mean=2.0)
    assert list(links.value) == [3.3, 3.4, 9.0, 4.0]
    assert list(links.nlos) == [1, 1, 1, 0]


def test_a_far_node_is_kept_but_a_lone_huge_range_is_not():
    near = [(node, anchor, 4.0) for node in "xyz" for anchor in ANCHORS]
    far = [("far", anchor, 2000.0) for anchor in ANCHORS]
    links = network_of([*near, *far, ("x", "y", 3000.0), ("y", "y", 1.0), (None, "y", 1.0)]).links()
    assert len(links) == 12
    aside = {reason: list(rows) for reason, rows in links.set_aside.items()}
    assert aside == {"impossible": [12], "from a node to itself": [13], "empty": [14]}


def test_impossible_strengths_are_set_aside():
    rows = [("x", "A", value) for value in (-60, -63, -58, 127, -999, 0)]
    links = network_of(rows, ("a", "b", "rss")).links()
    assert (links.value[0], links.count[0]) == (-60, 3)


def test_a_log_with_nothing_usable_says_why():
    with pytest.raises(InputError, match="1 from a node to itself, 1 impossible"):
        network_of([("A", "A", 1.0), ("x", "A", -50.0)]).links()


@settings(max_examples=20)
@given(st.permutations([3.2, 3.25, 3.1, 3.3, 0.0, -0.2, 33.0, 65535.0, np.nan]))
def test_the_order_of_rows_does_not_matter(values):
    links = repeats(values).links()
    assert (links.value[0], links.count[0]) == (pytest.approx(3.225), 4)
