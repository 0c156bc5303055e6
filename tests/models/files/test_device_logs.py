"""JSON, serial lines, units in cells and carried positions give the rows of the plain table."""

import json

import pandas as pd
import pytest
from hypothesis import given

from fgraph.errors import InputError
from fgraph.models import Network
from fgraph.models.files import read_anchors, read_truth
from fgraph.models.kinds.registry import read_measurements
from tests.models.files.test_stream import cuts, quick, streamed

PLAIN = pd.DataFrame({"tag": "007", "anchor": ["A0", "A1"], "distance": [2.5, 4.25]})
ORIENTS = ("records", "columns", "index", "split", "table")
DOCUMENTS = [
    *(PLAIN.to_json(orient=orient, indent=indent) for orient in ORIENTS for indent in (0, 2)),
    json.dumps(PLAIN.to_dict("list")),
    json.dumps({"site": {"floor": 2}, "data": PLAIN.to_dict("records")}),
    '{"007": {"A0": 2.5, "A1": 4.25}}',
    '{"id": "007", "links": [{"id": "A0", "range": 2.5}, {"id": "A1", "range": 4.25}]}',
    '{"tag": {"id": "007"}, "anchors": {"A0": {"dist": 2.5}, "A1": {"dist": 4.25}}}',
    '{"tag": "007", "anchors": ["A0", "A1"], "distances_mm": [2500, 4250]}',
    '{"v": 1, "tag": "007", "ranges": [{"id": "A0", "value": 2.5}, {"id": "A1", "value": 4.25}]}',
    '{"tag": "007", "ranges": [4.25, 2.5], "anchors": [{"id": "A1"}, {"id": "A0"}]}',
    '{"id": "007", "range": [2.5, 4.25, 0]}',
]
LINES = [
    PLAIN.to_json(orient="records", lines=True),
    '{"tag":"007","links":[{"A":"A0","R":"2.5"},{"A":"A1","R":"4.25"}]}\n{"tag":"0\n',
    'boot\nuwb/hall {"tag": "007", "ranges": {"A0": 2.5, "A1": 4.25}}\n',
    "{'tag': '007', 'anchor': {'id': 'A0'}, 'range': {'value': 250, 'unit': 'cm'}}\n"
    "{'tag': '007', 'anchor': {'id': 'A1'}, 'range': {'value': 4.25, 'unit': 'm'}}\n",
    "Range from tag to anchor\ntag=007,anchor=A0,dist=2.5\ntag=007,anchor=A1,dist=4.25\n",
    "uwb: tag: 007 anchor: A0 range: 2,5 m anchor: A1 range: 425cm\n",
    "tag: 007 A0: 2.5 A1: 4.25\n",
    "tag: 007, Distance to A0: 2.5 m\ntag: 007, Distance to A1: 4.25 m\n",
    "tag,anchor,distance\n007,A0,2500mm\n007,A1,4.25 m\n",
    "tag;A0;A1\n007;2,5 m;425 cm\n",
]
SERIAL = (
    b"ets Jun  8 2016 00:22:57\r\nrst:0x1 (POWERON_RESET),boot:0x13\r\n"
    b"23:59:59.500 -> from: A0\t Range: 2.50 m\t RX power: -71.30 dBm\r\n"
    b"23:59:59.600 -> from: A1\t Ra\xff\x02ge: 9.00 m\t RX power: -71.30 dBm\r\n"
    b"23:59:59.700 -> from: A0\t Range: 2.from: A1\t Range: 9.00 m\t RX power: -1 dBm\r\n"
    b"00:00:00.500 -> from: A1\t Range: 4.25 m\t RX power: -80.00 dBm\r\n"
)
AT = "AT+RANGE=tid:1,mask:07,seq:0,range:(250,0,425,0),ancid:(0,2,1,-1)\n"


def links(rows):
    return list(zip(rows["a"], rows["b"], rows["range"], strict=True))


def expected(tag="007"):
    return [(tag, "A0", 2.5), (tag, "A1", 4.25)]


@pytest.mark.parametrize("text", DOCUMENTS + LINES)
def test_each_form_gives_the_plain_rows(saved, text):
    assert sorted(links(read_measurements(saved(text)))) == expected()


@pytest.mark.parametrize("text", LINES)
@quick
@given(cuts)
def test_lines_stream_in_any_cuts(text, shares):
    assert links(streamed(text.encode(), shares)[0]) == expected()


def test_serial_lines_with_stamps_chatter_and_noise(saved):
    rows, (live, stream) = read_measurements(saved(SERIAL)), streamed(SERIAL, [0.3, 0.6])
    for frame in (rows, live):
        assert links(frame) == expected("tag")
        assert frame["rss"].tolist() == [-71.3, -80]
        assert frame["time"].tolist() == [86399.5, 86400.5]
    assert "(4 in all, first row 1)" in rows.attrs["notes"][0]
    assert sum(stream.skipped.values()) == 4


def test_at_range(saved):
    text = "OK\n" + AT + AT[:48] + "\n" + AT[:30] + AT
    rows = read_measurements(saved(text))
    assert links(rows) == links(streamed(text.encode())[0]) == expected("T1")
    assert "centimetres" in " ".join(rows.attrs["notes"])


@pytest.mark.parametrize("end", ["anchor", "from", "id", "mac"])
def test_one_end(saved, end):
    text = f"{end},distance\nA0,2.5\nA1,4.25\n"
    assert links(read_measurements(saved(text))) == expected("tag")
    assert links(streamed(text.encode())[0]) == expected("tag")


def test_topics_keep_tags_apart(saved):
    text = "".join(f'{at} uwb/{at}/A0 {{"anchor": "A0", "range": 1}}\n' for at in "12")
    rows = read_measurements(saved(text))
    assert (list(rows["a"]), list(rows["time"])) == (["uwb/1", "uwb/2"], [1, 2])


def test_stated_columns_and_long_ids(saved):
    text = '[{"who": 12345678901234567891, "heard": 7, "raw": "250 cm"}]'
    rows = read_measurements(saved(text), columns={"a": "who", "b": "heard", "range": "raw"})
    assert links(rows) == [("12345678901234567891", "7", 2.5)]


@pytest.mark.parametrize(
    "text",
    [
        "x,y,distance\n" + "0,0,2.5\n6,0,4.25\n" * 2,
        "id,x,y,distance\n" + "A,0,0,2.5\nB,6,0,4.25\n" * 2,
        "tag,anchor,x,y,anchor_x,anchor_y,range\nt,A,2,1,0,0,2.5\nt,B,2,1,600cm,0,4.25\n".replace(
            ",0,0,", ",0cm,0,"
        ),
        '{"anchors": [{"id": "A", "pos": [0, 0], "d": 2.5}, {"id": "B", "pos": [6, 0], "d": 4.2}]}',
    ],
)
def test_rows_carry_their_anchors(saved, text):
    assert Network.from_files(saved(text)).positions[:2].tolist() == [[0, 0], [6, 0]]
    assert streamed(text.encode())[1].anchors[["x", "y"]].to_numpy().tolist() == [[0, 0], [6, 0]]


@pytest.mark.parametrize("places", [["2,1"] * 4, ["1,1", "2,1", "3,1", "4,1"]])
def test_the_tags_own_position_is_no_anchor(saved, places):
    rows = [f"t,{anchor},3,{place}\n" for anchor, place in zip("ABAB", places, strict=True)]
    text = "".join(["tag,anchor,range,x,y\n", *rows])
    assert "anchors" not in read_measurements(saved(text)).attrs
    assert streamed(text.encode())[1].anchors is None


@pytest.mark.parametrize(
    "text",
    [
        '{"A": [0, 0], "B": [6, 0.5]}',
        '{"anchors": {"A": {"x": 0, "y": 0}, "B": {"x": 6, "y": 0.5}}}',
        '{"x": {"A": 0, "B": 6}, "y": {"A": 0, "B": 0.5}}',
        '[{"id": "A", "position": [0, 0]}, {"id": "B", "position": {"x": 6, "y": 0.5}}]',
        '{"id": "A", "x": 0, "y": 0}\n{"id": "B", "x": 6, "y": 0.5}\n',
        "id,x,y\nA,0,0 m\nB,6000mm,50 cm\n",
    ],
)
def test_positions(saved, text):
    for read in (read_anchors, read_truth):
        assert read(saved(text))[["id", "x", "y"]].to_numpy().tolist() == [
            ["A", 0, 0],
            ["B", 6, 0.5],
        ]


def test_no_line_of_anchors_is_skipped(saved):
    with pytest.raises(InputError, match="row 2"):
        read_anchors(saved('{"id": "A", "x": 0, "y": 0}\n{"id": "B", "x": 6\n'))
    with pytest.raises(InputError, match="'B' has no position"):
        read_anchors(saved('{"A": [0, 0], "B": [6]}'))


def test_any_word_is_an_anchors_name(saved):
    text = '{"unit": "cm", "anchors": {"north": [0, 900], "anchor1": [0, 0], "door": [50, 0]}}'
    anchors = read_anchors(saved(text))
    assert anchors[["id", "y"]].to_numpy().tolist() == [["north", 9], ["anchor1", 0], ["door", 0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<?xml version="1.0"?>\n<r tag="t" anchor="A" range="2"/>\n', "is XML"),
        (bytes(range(1, 32)) * 9, "binary"),
        ('[{"range": 2.5}, {"range": 3}]', "JSON without ids"),
        ('{"temperature": 20}', "JSON without a record.*'temperature'"),
        ('{"volts": 3}\n{"volts": 4}\n', "JSON Lines"),
        ('[\n {"tag": "t",\n  "range": }\n]', "broken JSON.*line 3"),
        ("[" * 50 + "]" * 50, "levels of nesting"),
        ("[" * 50_000, "nested too deeply"),
        ("volts: 3 amps: 1\nvolts: 4 amps: 2\n", "key: value.*'volts'"),
        ("who,anchor,range\nt1,A,2\nt2,A,3\n", "no column for 'a'"),
        ("tag,anchor,range\nt,A,2 dBm\n", "not a unit of length"),
    ],
    ids=lambda it: str(it)[:20],
)
def test_refusals_name_the_form(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_measurements(saved(text))


def test_a_title_with_fields_leaves_a_table_a_table(saved):
    text = "anchor: A9, range: 30 m\n" + PLAIN.to_csv(index=False)
    assert links(read_measurements(saved(text))) == links(streamed(text.encode())[0]) == expected()
