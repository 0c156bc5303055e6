import zipfile
from datetime import datetime

import openpyxl
import pandas as pd
import pytest

from fgraph.errors import InputError
from fgraph.models.files import limits, read_anchors
from fgraph.models.kinds.registry import read_measurements

LES = "1A2B[0.00,0.00,2.10]=3.41 0C3D[5.00,0.00,2.10]=2.87 le_us=2600 est[2.84,1.52,1.00,80]"
LEC = "DIST,2,AN0,1A2B,0.00,0.00,2.10,3.41,AN1,0C3D,5.00,0.00,2.10,2.87,POS,2.84,1.52,1.00,80"


def links(frame, value="range"):
    return list(zip(frame["a"], frame["b"], frame[value], strict=True))


@pytest.mark.parametrize(
    "header",
    ["tag,A,B", ",A,B", "id,A (m),B (m)", "tag,range_A,range_B", "node,A distance,B distance"],
)
def test_a_column_for_each_anchor(saved, header):
    frame = read_measurements(saved(f"{header}\n007,1.5,2.5\n7,,3.5\n"))
    assert links(frame) == [("007", "A", 1.5), ("007", "B", 2.5), ("7", "B", 3.5)]
    assert frame["row"].tolist() == [2, 2, 3]


def test_wide_with_times_and_no_tag(saved):
    frame = read_measurements(saved("time;x;AP1 RSS (dBm);AP2 RSS (dBm)\n0,5;1;-50;-60,5\n"))
    assert links(frame, "rss") == [("tag", "AP1", -50), ("tag", "AP2", -60.5)]
    assert frame["time"].tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,d\na,0,3,4\nb,3,0,\nd,4,,0\n",
        "from/to,a,b,d\na,0,3,4\nb,0,0,0\nd,0,0,0\n",
        "Title\n\n;a;b;d\nd;4;;\na;;3;4\nb;3;;\n",
    ],
)
def test_a_matrix_counts_each_link_once(saved, text):
    assert links(read_measurements(saved(text))) == [("a", "b", 3), ("a", "d", 4)]


def test_a_matrix_keeps_both_directions_where_they_differ():
    frame = read_measurements(pd.DataFrame([[0, 3.0], [3.1, 0]]))
    assert links(frame) == [("0", "1", 3.0), ("1", "0", 3.1)]


@pytest.mark.parametrize("line", [LES, LEC])
def test_a_dwm1001_log(saved, line):
    cut = line[: line.index("2.87") + 3]
    path = saved(f"dwm> les\r\n{line}\r\n{line[:15]}{line}\r\ndwm> {line}\r\n{cut}")
    frame = read_measurements(path)
    assert links(frame) == [("tag", "1A2B", 3.41), ("tag", "0C3D", 2.87)] * 2
    assert frame["row"].tolist() == [2, 2, 4, 4]
    assert frame.attrs["anchors"].to_numpy().tolist() == [
        ["1A2B", 0, 0, 2.1, 0],
        ["0C3D", 5, 0, 2.1, 0],
    ]
    pd.testing.assert_frame_equal(read_anchors(path), frame.attrs["anchors"])


@pytest.mark.parametrize(
    ("log", "reason"),
    [
        ("1A2B[0.00,0.00,0.00]=3.41 0C3D[0.00,0.00,0.00]=2.87", "all at 0,0,0"),
        (f"{LES}\n{LES.replace('5.00', '6.00')}", "0C3D changes"),
    ],
)
def test_a_log_without_usable_anchors(saved, log, reason):
    frame = read_measurements(saved(log))
    assert "anchors" not in frame.attrs
    assert reason in frame.attrs["notes"][-1]


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook(tmp_path):
    when = datetime(2024, 1, 31, 10)
    path = save_workbook(
        tmp_path / "site.xlsx",
        log=[
            ["Hall"],
            [],
            ["time", "a", "b", "range"],
            [when, "007", 7, 1.234],
            [when, "NA", 7, 2],
        ],
        truth=[["id", "x", "y"], ["007", 5, 5]],
        anchors=[["id", "x", "y"], [7, 0, 1]],
    )
    frame = read_measurements(path)
    assert links(frame) == [("007", "7", 1.234), ("NA", "7", 2)]
    assert frame["row"].tolist() == [4, 5]
    assert frame["time"][0] == 1706695200
    assert read_anchors(path)["id"].tolist() == ["7"]


def test_doubt_between_sheets_is_refused(tmp_path):
    rows = [["a", "b", "range"], [1, 2, 3]]
    with pytest.raises(InputError, match="'monday', 'tuesday'"):
        read_measurements(save_workbook(tmp_path / "days.xlsx", monday=rows, tuesday=rows))


def test_an_archive_is_measured_before_it_is_unpacked(tmp_path, monkeypatch):
    path = tmp_path / "bomb.xlsx"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(1_000_000))
    with pytest.raises(InputError, match=r"not an \.xlsx workbook"):
        read_measurements(path)
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 999_999)
    with pytest.raises(InputError, match="too large"):
        read_measurements(path)


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS"])
def test_limits(saved, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match="too large"):
        read_measurements(saved("a,b,range\n" + "1,2,3\n" * 3))


@pytest.mark.parametrize("extra", ["", "a,b,range\n", ",,\n", "\n", "# a note\n"])
def test_plain_rows_keep_their_numbers_beside_a_line_that_is_no_row(saved, extra):
    frame = read_measurements(saved(f"a,b,range\n01,B,1.5\n{extra}a,b,2e0\n"))
    assert links(frame) == [("01", "B", 1.5), ("a", "b", 2.0)]
    assert frame["row"].tolist() == [2, 3 + bool(extra)]
