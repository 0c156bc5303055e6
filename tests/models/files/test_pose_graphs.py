import codecs
import gzip
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from fgraph import InputError
from fgraph.models import PoseGraph
from fgraph.models.g2o import g2o_text
from tests.pose_files import Drive, placed

STEP = "EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n"
UNIT = " ".join(map(str, np.eye(6)[np.triu_indices(6)]))
STEP_3D = f"EDGE_SE3:QUAT 0 1 1 0 0 0 0 0 1 {UNIT}\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("graphs")

    def run(text, name="graph.g2o"):
        (folder / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return PoseGraph.from_file(folder / name)

    return run


def assert_alike(first, second):
    for one, other in zip(first.edges, second.edges, strict=True):
        assert one.kind == other.kind
        for field in ("a", "b", "values", "covs", "is_odometry"):
            np.testing.assert_allclose(getattr(one, field), getattr(other, field), atol=1e-9)


@pytest.mark.parametrize("dim", [2, 3])
def test_pyfg_g2o_and_the_written_file_say_the_same(read, dim):
    g2o = read(Drive(dim).text(landmark=True))
    pyfg = read(Drive(dim).text(is_pyfg=True, landmark=True), "unnamed.txt")
    assert (pyfg.poses[9:], pyfg.landmarks) == (["A9", "A10", "A11"], ["L99"])
    assert g2o.edges[0].is_odometry.tolist() == [True] * 11 + [False] * 6
    assert_alike(g2o, pyfg)
    assert_alike(g2o, read(g2o_text(pyfg, np.zeros((13, g2o.space.size)), ())))


@pytest.mark.parametrize("blank", ["", " 0 0 0 0 0 0 0", " nan" * 7, " 9 9 9 1 0 0 0"])
def test_vertex_values_change_nothing(read, blank):
    text = Drive(3).text()
    whole, blanked = read(text), read(re.sub(r"(VERTEX\S+ \d+).*", rf"\g<1>{blank}", text))
    assert_alike(whole, blanked)
    assert list(blanked.fixed) == ["0"] and not blanked.fixed["0"].any()


def test_packing_and_line_ends_change_nothing(read):
    text = Drive().text()
    odd = codecs.BOM_UTF8 + ("# caf\xe9\n\n" + text).replace("\n", " \r\n").encode("cp1252")
    assert_alike(read(text), read(gzip.compress(odd), "graph.g2o.gz"))


def test_a_position_s_noise_is_in_the_axes_of_the_measured_pose(read):
    graph = read(f"EDGE_SE2 0 1 1 0 {np.pi / 2} 100 0 0 1 0 1").graph()
    peak, along_y = (graph.log_density({"1": [1.0, y, np.pi / 2]}) for y in (0.0, 0.3))
    assert peak - along_y == pytest.approx(100 * 0.3**2 / 2)


@pytest.mark.long
@pytest.mark.parametrize("dim", [2, 3])
def test_the_factors_and_the_cost_follow_the_file_s_noise(read, dim):
    drive = Drive(dim, count=60)
    source, truth = read(drive.text(landmark=True)), drive.values()
    cost, entries = placed(source, truth).cost, sum(each.values.size for each in source.edges)
    assert 0.001 < stats.chi2.cdf(2 * cost, entries) < 0.999
    peak = sum(np.linalg.slogdet(2 * np.pi * each.covs)[1].sum() for each in source.edges) / -2
    del truth["0"]
    peak += sum(map(len, truth.values())) * stats.norm.logpdf(0, scale=1e8)
    assert peak - source.graph().log_density(truth) == pytest.approx(cost, rel=0.01)


def test_fix_and_priors_set_the_frame(read):
    held = read("VERTEX_SE2 1 3 4 0.5\nFIX 1\n" + STEP)
    assert held.fixed["1"].tolist() == [3, 4, 0.5] and "FIX ('1')" in held.notes[-1]
    assert not read("FIX 1\n" + STEP).fixed["1"].any()
    given = read(STEP + "EDGE_PRIOR_SE2 0 3 4 3.1 4 0 0 4 0 4")
    assert not given.fixed and "priors" in given.notes[-1]
    there = np.array([3 + np.cos(3.1), 4 + np.sin(3.1), 3.1])
    at = [{"0": np.array([3, 4, 3.1 - turns * 2 * np.pi]), "1": there} for turns in (0, 1)]
    assert placed(given, at[1]).cost == pytest.approx(0, abs=1e-12)
    assert given.graph().log_density(at[0]) == pytest.approx(given.graph().log_density(at[1]))
    few = read(STEP + "EDGE_PRIOR_SE2_XY 1 3 4 1 0 1")
    assert list(few.fixed) == ["0"] and "unused" in few.notes[-1]


def test_the_other_dialects(read):
    wanted = read("EDGE_SE2 0 1 1 0 0 4 1 0 5 0 6")
    assert_alike(wanted, read("EDGE2 0 1 1 0 0 4 1 5 6 0 0\nEQUIV 0 1"))
    assert_alike(wanted, read("EDGE2 0 1 1 0 0 4 1 0 5 0 6"))
    assert_alike(read("EDGE_SE2 0 1 1 0 0 4 0 0 5 0 2"), read("ODOMETRY 0 1 1 0 0 .25 0 0 .2 0 .5"))
    rolled_then_yawed = read(f"EDGE3 0 1 1 0 0 {np.pi / 2} 0 {np.pi / 2} {UNIT}")
    assert_alike(rolled_then_yawed, read(f"EDGE_SE3:QUAT 0 1 1 0 0 .5 .5 .5 .5 {UNIT}"))
    seen = "PARAMS_SE3OFFSET 7 {}\nEDGE_SE3_TRACKXYZ 1 5 7 {}"
    mounted = read(STEP_3D + seen.format("1 0 0 .5 .5 .5 .5", "2 0 0 1 0 0 2 0 4"))
    assert_alike(mounted, read(STEP_3D + seen.format("0 0 0 0 0 0 1", "1 2 0 4 0 0 1 0 2")))


def test_what_is_left_out_or_renamed_is_noted(read):
    source = read(STEP + "VERTEX_SE2 7\n" + STEP.replace("0 1 1", "1 1 1") + "BR 1 0 0.1 2 0.1 0.2")
    assert source.ids == ["0", "1", "l0"]
    for word in ("l in front", "itself were left out (1 in all, first row 3)", "'7'"):
        assert word in " ".join(source.notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no poses"),
        ("VERTEX_SE2 0 0 0 0", "no edges"),
        (STEP + "EDGE_SE2_WHAT 1 2", "row 2: 'EDGE_SE2_WHAT' is not a tag"),
        (STEP + "\nEDGE_SE2 1 2 1 0", "row 3: EDGE_SE2 needs 11 fields after the tag, but has 4"),
        (STEP + "EDGE_SE2 1 2 1,5 0 0 1 0 0 1 0 1", "row 2: EDGE_SE2 has '1,5'"),
        (STEP + "EDGE_SE2 1 2 nan 0 0 1 0 0 1 0 1", "row 2: .* NaN"),
        (STEP + "EDGE_SE2 1 2 1 0 0 1 2 0 1 0 1", "row 2: .* not positive definite"),
        (STEP + "BR 1 2 1 1 0 1", "row 2: .* sd"),
        (STEP + STEP_3D, "row 1 is 2-D and row 2 3-D"),
        (f"EDGE_SE3:QUAT 0 1 1 0 0 0 0 0 0 {UNIT}", "row 1: .* quaternion"),
        (STEP_3D + "EDGE_SE3_TRACKXYZ 1 5 0 1 1 1 1 0 0 1 0 1", "row 2: .* missing"),
        (STEP + "EDGE_SE2 2 3 1 0 0 1 0 0 1 0 1", "row 2: no chain of edges ties '2', '3'"),
        (STEP + "FIX 5", "row 2: FIX names '5'"),
        (STEP + "FIX 0 1", "row 2: FIX holds '0', which has no value"),
        (STEP + "VERTEX_SE2 0\nVERTEX_SE2 0", "row 3: .* twice"),
    ],
)
def test_bad_input_is_refused_with_its_row(read, text, message):
    with pytest.raises(InputError, match=f"graph.g2o.*{message}"):
        read(text)


FILES = [
    (Drive(dim, count=4).text(is_pyfg, landmark=True) + "FIX 1" * (not is_pyfg), ending)
    for dim in (2, 3)
    for is_pyfg, ending in ((False, "g2o"), (True, "pyfg"))
]
WORDS = st.sampled_from(
    [
        "",
        "0",
        "1",
        "99",
        "A1",
        "L99",
        "-1",
        "nan",
        "inf",
        "1e29",
        "1e-300",
        "#",
        "\n",
        "FIX",
        "9" * 20,
    ]
) | st.text(max_size=3)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(FILES), st.lists(st.tuples(*[st.integers(0, 30)] * 2, WORDS), max_size=3))
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_damaged_file_is_read_or_refused(read, file, changes):
    lines = [each.split() for each in file[0].splitlines()]
    for row, column, word in changes:
        fields = lines[row % len(lines)]
        fields[column % len(fields)] = word
    try:
        source = read("\n".join(map(" ".join, lines)), f"graph.{file[1]}")
    except InputError as error:
        assert f"graph.{file[1]}" in str(error)
        return
    assert all(np.isfinite(np.linalg.cholesky(each.covs)).all() for each in source.edges)
    again = read(g2o_text(source, np.zeros((len(source.ids), source.space.size)), ()))
    assert repr(again) == repr(source)
