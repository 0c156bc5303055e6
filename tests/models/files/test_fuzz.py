"""Any input gives a result or an InputError."""

import contextlib
import io
import json
import unicodedata

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fgraph.errors import InputError
from fgraph.models.files import (
    LocalFrame,
    check_consistency,
    read_anchors,
    read_truth,
    write_csv,
)
from fgraph.models.files.stream import RowStream
from fgraph.models.kinds.registry import read_measurements
from tests.models.files.test_device_logs import AT, DOCUMENTS, LINES, SERIAL

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
quick = settings(
    max_examples=100,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

HEADERS = [
    "a,b,range",
    "time,a,b,range_mm,sd,nlos",
    "date,time,tag,anchor,rssi,unit",
    "id,x,y,z,sd",
    "time,id,lat,lon",
    "id,x,y,unit",
    "time,tag,A,B",
    ",A,B",
    "x,y,distance",
    "anchor,range,anchor_x,anchor_y,anchor_z",
]
SAMPLES = [
    b"time,a,b,range,nlos\n2024-01-31 10:00:00,T,A,1.5,0\n2024-01-31 10:00:01,T,B,2.5,1\n",
    b"id;x;y;sd\nA;0;0,5;0\nB;1.234,5;2;1\n",
    b",A,B\nA,0,1\nB,1,0\n",
    b"dwm> les\n1A2B[0.00,0.00,2.10]=3.41 0C3D[5.00,0.00,2.10]=2.87 le_us=2600\n",
    b"DIST,1,AN0,1A2B,0.00,0.00,2.10,3.41,POS,2.84,1.52,1.00,80\n",
    "a\tb\trange\nT\tA\t1\n".encode("utf-16"),
]
ODD_CELLS = ["", "A", "B", "1", "2.5", "1,234", "1.234", "-0", "1e308", "inf", "nan", '"', "mm"]
ODD_CELLS += ["2 m", "1,234mm", "1e999ft", "-3dBm"]
ODD_TIMES = ["10:00:00", "2024-01-31", "31/12/99", "0001-01-01", "9 May 9999", "2024-13-45T99"]
cells = st.sampled_from(ODD_CELLS + ODD_TIMES) | st.integers(0, 9).map(str) | st.text(max_size=4)
objects = cells | st.none() | st.floats() | st.integers() | st.booleans() | st.datetimes()


@st.composite
def tables(draw, cell):
    header = draw(st.sampled_from(HEADERS)).split(",")
    row = st.lists(cell, min_size=len(header), max_size=len(header))
    return header, draw(st.lists(row, max_size=3))


def read_every_way(source):
    with contextlib.suppress(InputError):
        ranges = read_measurements(source)
        assert ranges["a"].dtype == ranges["b"].dtype
        anchors = pd.DataFrame({"id": ["A", "B"], "x": [0, 1], "y": 0, "sd": 0})
        check_consistency(ranges, anchors)
    with contextlib.suppress(InputError):
        read = read_anchors(source)
        assert read[["id", "sd"]].notna().all(axis=None)
        assert read.filter(["x", "y", "z"]).notna().any(axis=1).all()
    with contextlib.suppress(InputError):
        assert read_truth(source, local_frame=LocalFrame(2, 2)).notna().all(axis=None)


@quick
@given(tables(cells), st.sampled_from(",;\t "))
def test_any_cells(saved, table, separator):
    header, rows = table
    read_every_way(saved("\n".join(separator.join(row) for row in [header, *rows])))


@quick
@given(tables(objects | st.just([1, 2])))
def test_any_data_frame(table):
    header, rows = table
    read_every_way(pd.DataFrame(rows, columns=header, dtype=object))


@quick
@given(st.sampled_from(SAMPLES), st.integers(0, 90), st.integers(0, 20), st.binary(max_size=8))
def test_any_damage_to_text(saved, sample, start, length, patch):
    read_every_way(saved(sample[:start] + patch + sample[start + length :]))


def read_and_stream(saved, data):
    read_every_way(saved(data))
    with contextlib.suppress(InputError):
        stream = RowStream()
        stream.feed(data)
        stream.close()


KEYS = "tag anchor anchors id range ranges rssi time x y pos A R A0 0 value unit columns data"
documents = st.recursive(
    cells | st.none() | st.integers() | st.floats() | st.booleans(),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from([*KEYS.split(), ""]), inner, max_size=5)
    ),
    max_leaves=12,
)
LOGS = [SERIAL, *(text.encode() for text in [AT * 2, *DOCUMENTS, *LINES])]


@pytest.mark.slow
@quick
@given(st.lists(documents, min_size=1, max_size=2))
def test_any_json(saved, values):
    read_and_stream(saved, "\n".join(map(json.dumps, values)).encode())


@pytest.mark.slow
@quick
@given(st.sampled_from(LOGS), st.integers(0, 130), st.integers(0, 20), st.binary(max_size=4))
def test_any_damage_to_a_devices_log(saved, sample, start, length, patch):
    read_and_stream(saved, sample[:start] + patch + sample[start + length :])


@pytest.fixture(scope="module")
def workbook():
    content = io.BytesIO()
    pd.DataFrame({"a": ["T"], "b": ["A"], "range": [1.5]}).to_excel(content, index=False)
    return content.getvalue()


@settings(quick, max_examples=20)
@given(st.integers(0, 4800), st.binary(min_size=1, max_size=8))
def test_any_damage_to_a_workbook(saved, workbook, start, patch):
    read_every_way(saved(workbook[:start] + patch + workbook[start + len(patch) :]))


letters = st.characters(exclude_categories=["Cc", "Cs", "Cf"]) | st.sampled_from("'\"=+-@#,; 1")
ids = st.text(letters, max_size=6).map(lambda text: unicodedata.normalize("NFC", text).strip())


@quick
@given(st.lists(ids.filter(bool), min_size=1, max_size=4, unique=True), st.floats(-1e300, 1e300))
def test_what_is_written_reads_back(tmp_path, names, number):
    frame = pd.DataFrame({"id": names, "x": number, "y": 1.234})
    write_csv(frame, tmp_path / "out.csv")
    assert read_truth(tmp_path / "out.csv").to_dict("list") == frame.to_dict("list")
