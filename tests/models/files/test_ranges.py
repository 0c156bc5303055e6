import gzip

import numpy as np
import pandas as pd
import pytest

from fgraph.errors import InputError
from fgraph.models.kinds.registry import read_measurements

CLEAN = "a,b,range\nTür,B1,4.5\n007,B2,1225.091\n"
LINKS = [("Tür", "B1", 4.5), ("007", "B2", 1225.091)]


def links(frame, value="range"):
    return list(zip(frame["a"], frame["b"], frame[value], strict=True))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
        gzip.compress(CLEAN.encode(), mtime=0),
        *(CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", ",\n", "\n\n", "\n,,\n"]),
        *(CLEAN.replace(",", separator) for separator in [";", "\t", "|", ", ", "   "]),
        CLEAN.replace("ü", "u\u0308"),
        CLEAN.replace("B1", "B1\0"),
        CLEAN.replace("4.5", "\uff14.\uff15"),
        CLEAN.replace("1225.091", '"1,225.091"'),
        CLEAN.replace("\n007", "\n# moved, again\na,b,range\n007"),
        f"Survey, hall 3\nUnit: whatever\n\n{CLEAN}Total,,1229.591\n",
        f"```csv\n{CLEAN}```\n",
        f"# {CLEAN}",
        "sep=;\na;b;range\nTür;B1;4,5\n007;B2;1.225,091",
        "a;b;range\nTür;B1;4,5\n007;B2;1\u00a0225,091",
        " Distance (cm) ,From,TO,note\n450,Tür,B1,x\n122509.1,007,B2,\n",
        "id,tag_id,Anchor ID,range_mm\n1,Tür,B1,4500\n2,007,B2,1225091\n",
        "a,b,range\n,,[mm]\nTür,B1,4500\n007,B2,1225091\n",
        CLEAN.replace("range\n", "range\n,,-\n"),
        "a,b,range,unit\nTür,B1,4.5,m\n007,B2,1225091,mm\n",
    ],
    ids=lambda content: ascii(content)[:40],
)
def test_a_file_reads_the_same_however_it_was_saved(saved, content):
    frame = read_measurements(saved(content))
    assert [link[:2] for link in links(frame)] == [link[:2] for link in LINKS]
    assert frame["range"].tolist() == pytest.approx([4.5, 1225.091], rel=1e-15)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("a,b,range\n", "no rows"),
        ("1,2,3.5\n1,3,4.5\n", "header row"),
        ("a,b,length\n1,2,3\n", "no column for 'range'"),
        ("time,a,b,length\n0.5,1,2,3.5\n", "no column for 'range'"),
        ("tag,other,range\n1,2,3\n", "no column for 'b'"),
        ("id,x,y,z\n1,2,3,4\n", "no column for"),
        ("a,b,range,Range\n1,2,3,4\n", "could each be 'range'"),
        ("a,b,range\n1,2,3\n1,2,3,5\n", "row 3: 4 cells.*decimal comma"),
        ('a,b,range\n"1,2,3\n1,2,3\n4",2,3\n', "row 2: a quotation mark"),
        ("a,b,range\n1,2,3\n1;2;3\n", "row 3: the cells are not separated"),
        ("a b range sd\n1 2 0.1\n", "row 2: 3 cells"),
        ("a,b,range\n1,2,far\n1,2,near\n1,2,3\n", "row 2, column 'range': 'far'"),
        ("a,b,range\n1,2,\n", "not one measured value"),
        ("a,b,range\n1,,3\n", "column 'b': there are no ids"),
        ('a,b,range\n1,2,"1,234"\n', "decimals or for thousands"),
        ("a;b;range\n1;2;1.234\n1;2;987,5\n", "decimals or for thousands"),
        ("a,b,range (ticks)\n1,2,3\n", "'ticks' is not a unit of length"),
        ("a,b,rss (mW)\n1,2,3\n", "must be in dB"),
        ("a,b,range,nlos\n1,2,3,0.7\n", "row 2, column 'nlos'"),
        ("a,b,range\nBäé,2,3\n".encode() + b"B\xe4,2,3\n", "row 3: the byte 0xE4"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "old"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_a_mistake_is_named(saved, content, cause):
    with pytest.raises(InputError, match=f"table.csv.*{cause}"):
        read_measurements(saved(content))


def test_what_is_no_table_is_refused(tmp_path):
    for source in [tmp_path, tmp_path / "absent.csv", "nul\0", None, [1, 2]]:
        with pytest.raises(InputError):
            read_measurements(source)


def test_ids_stay_as_written(saved):
    ids = ["007", "7", "1E3", "NA", "=1+1", "<b>", "#1", "nan"]
    frame = read_measurements(saved("a,b,range\n" + "".join(f" {name} ,7,1\n" for name in ids)))
    assert frame["a"].tolist() == ids
    assert frame["a"].cat.categories is frame["b"].cat.categories


@pytest.mark.parametrize(("text", "encoding"), [("Рави Дедезо", "cp1251"), ("基站北门", "gbk")])
def test_a_guessed_encoding_is_noted(saved, text, encoding):
    frame = read_measurements(saved(f"a,b,range\n{text},B,1\n".encode(encoding)))
    assert "not UTF-8" in frame.attrs["notes"][0]


def test_bad_rows_are_kept_under_their_row_numbers(saved):
    cells = ["3.2", "-0.2", "0", "-4500", "65535", "nan", "", "ERR", "1_0"]
    text = "Title\n\na,b,range\n" + "".join(f"1,2,{cell}\n" for cell in cells) + "\n,2,3\n1\n"
    frame = read_measurements(saved(text))
    expected = [3.2, -0.2, 0, -4500, 65535, np.nan, np.nan, np.nan, np.nan, 3, np.nan]
    np.testing.assert_array_equal(frame["range"], expected)
    assert frame["row"].tolist() == [*range(4, 13), 14, 15]
    assert frame["a"].isna().tolist() == [False] * 9 + [True, False]
    assert "'ERR' in row 11" in frame.attrs["notes"][-1]


@pytest.mark.parametrize("flaw", ["", "1,2,ERR\n", "\n", ",,\n", "a,b,range\n", "1,2\n"])
def test_a_large_file_reads_like_a_small_one(saved, flaw):
    body = "007,NA,1.25\n" * 50_000
    frame = read_measurements(saved(f"a,b,range\n{body}{flaw}{body}7,NA,2.5\n"))
    assert links(frame.iloc[[0, -1]]) == [("007", "NA", 1.25), ("7", "NA", 2.5)]
    assert frame["row"].iloc[-1] == 100_002 + bool(flaw)
    assert len(frame) == 100_001 + flaw.startswith("1")


def test_stated_columns_and_unit(saved):
    path = saved("p,q,raw,range,sigma\n1,2,4721,9,30\n")
    frame = read_measurements(
        path, columns={"a": "P", "b": "q", "range": "raw"}, unit="millimetres"
    )
    assert links(frame) == [("1", "2", 4.721)]
    assert frame["sd"].tolist() == [0.03]
    for options, cause in [
        ({"columns": {"a": "tag"}}, "no column 'tag'"),
        ({"columns": {"tag": "a"}}, "the names are a, b"),
        ({"columns": {"a": "p", "b": "p"}}, "two names"),
        ({"unit": "parsec"}, "not a unit"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_measurements(path, **options)
    with pytest.raises(InputError, match="header says mm"):
        read_measurements(saved("a,b,range_mm\n1,2,3\n"), unit="cm")


def test_optional_columns(saved):
    frame = read_measurements(
        saved("tx,rx,RSSI (dBm),dist_cm,std,LOS\n1,2,-50,300,10,no\n1,3,,1,,\n")
    )
    assert frame.iloc[0].tolist() == ["1", "2", 3.0, -50.0, 0.1, True, 2]
    assert not frame["nlos"][1]
    assert read_measurements(saved("a,b,rss,sd\n1,2,-50,4\n"), unit="mm")["sd"][0] == 4


def test_a_data_frame_is_read_and_left_alone():
    source = pd.DataFrame(
        {"from": [1, 2, None], "to": ["1", " x", "y"], "range_cm": [50, 25, None]}
    )
    before = source.copy()
    frame = read_measurements(source)
    assert links(frame[:2]) == [("1", "1", 0.5), ("2", "x", 0.25)]
    pd.testing.assert_frame_equal(source, before)
    pd.testing.assert_frame_equal(read_measurements(frame), frame)
    pd.testing.assert_frame_equal(read_measurements(source.set_index(["from", "to"])), frame)


@pytest.mark.parametrize(
    ("header", "cell", "seconds", "is_date"),
    [
        ("time", "12.5", 12.5, False),
        ("time", "45365.125", 45365.125, False),
        ("t [ms]", "12500", 12.5, False),
        ("timestamp", "1706695200500", 1706695200.5, False),
        ("time", "1:00:01.5 PM", 46801.5, False),
        ("time", "2024-01-31T10:00:00.5", 1706695200.5, True),
        ("time", "2024-01-31 11:00:00+01:00", 1706695200, True),
        ("time", "31/01/2024 10:00", 1706695200, True),
        ("time", "1/31/24 10:00:00 AM", 1706695200, True),
        ("time", "01.02.2024 10:00", 1706781600, True),
        ("time", "31 Jan 2024 10:00", 1706695200, True),
        ("date,time", "2024-01-31,10:00:00", 1706695200, True),
    ],
)
def test_times(saved, header, cell, seconds, is_date):
    frame = read_measurements(saved(f"{header},a,b,range\n{cell},1,2,3\n"))
    assert frame["time"].tolist() == [seconds]
    assert frame.attrs["time_is_date"] is is_date


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["01/02/2024 10:00"], "day or the month first"),
        (["45322.41667", "45322.41668"], "count of days"),
        (["45365.4166666667", "45366.5416898148"], "count of days"),
        (["23:59:59", "00:00:01"], "past midnight"),
        (["noon"], "not a number"),
    ],
)
def test_doubtful_times_are_refused(saved, cells, cause):
    with pytest.raises(InputError, match=cause):
        read_measurements(saved("time,a,b,range\n" + "".join(f"{cell},1,2,3\n" for cell in cells)))
