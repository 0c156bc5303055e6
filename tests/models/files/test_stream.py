"""A stream gives the rows of the same file, however it is cut."""

import gzip
import io
import sys
import tracemalloc
from itertools import pairwise

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fgraph.errors import InputError
from fgraph.models import Network
from fgraph.models.files.stream import RowStream
from fgraph.models.kinds.registry import read_measurements
from tests.models.files.test_layouts import LEC, LES

HEADER, ROW = b"time,tag,anchor,range\n", b"1.5,cart,A0,3.25\n"
FILES = {
    "plain": "t,a,b,range,sd,nlos\n0,007,7,1.5,,0\n0.5,é,NA,2,0.1,yes\n1,007,7,1.234,0.2,",
    "commas": "\ufeffHall 3\r\n\r\nt [ms];tag;to;dist\r\n0;x;A;5\r\n10;x;B;1,234\r\n20;x;A;2,5\r\n",
    "held": "a\tb\trange\nx\tA\t1,234\nx\tB\t2,500\nx\tA\t2,5\nx\tB\t3,125\n",
    "units": "time|a|b|range\nms|||mm\n5|x|A|1200\n# paused\ntime|a|b|range\n9|x|B|1300\n",
    "unit column": "a,b,range,unit\nx,A,120,cm\nx,B,3,m\n",
    "spaces": "# t a b rssi\r1741083300250  x A -50\r 1741083300750 x  B -61.5 \r",
    "quotes": '"a","b","range"\r\r\n"x, y","A","1,5"\r\r\n"x, y",B,"2,25"\r\r\n',
    "wide": "time,A,B,C\n0.1,5.0,,6.41\n0.2,5.02,6.68,\n0.3,,6.35,8.25\n",
    "dates": "t,a,b,range\n01/02/2024 10:00,x,A,1\n13/02/2024 10:00,x,A,2\n02/03/2024 9:00,x,B,3\n",
    "days": "date,time,a,b,range\n2025-03-04,23:59:59.5,x,A,1\n2025-03-05,00:00:01,x,A,2\n",
    "colours": "\x1b[32mtime,a,b,range\x1b[0m\n\0\x1b[1m10:15:00.4,x,A,1\x1b[m\n10:15:01,x,B,2\n",
    "les": f"dwm> les\r\n{LES}\r\n\r\n{LES[:15]}{LES}\r\ndwm> {LES}\r\n{LES}",
    "lec": f"23:59:59.750 -> {LEC}\n00:00:00.250 -> {LEC}\n00:00:00.750 -> {LEC}\n",
    "counts": "".join(f"{1741083300250 + 100 * at},{LEC}\n" for at in range(4)),
    "stamps": f"[2025-03-04 10:15:00.400] {LES}\n[2025-03-04 10:15:00.900] {LES}\n",
}
quick = settings(
    max_examples=8, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
cuts = st.lists(st.floats(0, 1), max_size=30)


def streamed(data, shares=(), **options):
    stream = RowStream(**options)
    ends = [0, *sorted(int(share * len(data)) for share in shares), len(data)]
    frames = [*(stream.feed(data[start:end]) for start, end in pairwise(ends)), stream.close()]
    return pd.concat(frames, ignore_index=True), stream


def assert_same_rows(frame, file):
    expected = file.assign(a=file["a"].tolist(), b=file["b"].tolist())
    pd.testing.assert_frame_equal(frame, expected, check_exact=True, check_dtype=False)


@pytest.mark.parametrize("name", FILES)
@quick
@given(shares=cuts, encoding=st.sampled_from(["utf-8", "utf-16"]))
def test_any_cuts_give_the_rows_of_the_file(saved, name, shares, encoding):
    data = FILES[name].encode(encoding)
    frame, stream = streamed(data, shares, rate=4)
    file = read_measurements(saved(data), rate=4)
    assert_same_rows(frame, file)
    assert frame.attrs["time_is_date"] == file.attrs["time_is_date"]
    if "anchors" in file.attrs:
        pd.testing.assert_frame_equal(stream.anchors, file.attrs["anchors"])
    else:
        assert stream.anchors is None


@pytest.mark.parametrize("name", FILES)
def test_a_byte_at_a_time(saved, name):
    data, stream = FILES[name].encode(), RowStream(rate=4)
    frames = [*(stream.feed(bytes([byte])) for byte in data), stream.close()]
    assert_same_rows(pd.concat(frames, ignore_index=True), read_measurements(saved(data), rate=4))


@pytest.mark.parametrize("name", ["plain", "commas", "wide", "dates", "days", "lec"])
@quick
@given(shares=cuts, noise=st.lists(st.tuples(st.floats(0, 1), st.binary(max_size=6)), max_size=5))
def test_noise_never_raises_and_cuts_change_nothing(name, shares, noise):
    start = FILES[name].encode() + b"\n"
    tail = start * 3
    for share, burst in noise:
        at = int(share * len(tail))
        tail = tail[:at] + burst + tail[at + 2 :]
    whole, first = streamed(start + tail, rate=4)
    cut, second = streamed(start + tail, shares, rate=4)
    pd.testing.assert_frame_equal(whole, cut, check_exact=True)
    assert (first.skipped, set(first.notes)) == (second.skipped, set(second.notes))


@pytest.mark.parametrize(
    "start",
    [HEADER + ROW, b"t;P;Q\r0;1,5;2\r", f"{LEC}\r".encode(), f"[10:15:00.4] {LES}\n".encode()],
)
def test_the_first_row_comes_as_its_line_ends(start):
    stream = RowStream()
    assert stream.feed(start[:-1]) is None
    assert stream.feed(start[-1:]) is not None
    assert stream.close() is None


@pytest.mark.parametrize("rows_before", [0, 1])
@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (b"1.5,cart,A0", "wrong field count"),
        (b"1.5,cart,A1.5,cart,A0,3.25", "wrong field count"),
        (b'1.5,cart,A0,"3.2', "wrong field count"),
        (b"1.5,ca\xe9t,A0,3.25", "bad bytes"),
        (b"1.5,cart,A\x020,3.25", "bad bytes"),
        (b"1.5,cart,A0,3.x5", "unreadable range"),
        (b"10:15:xx,cart,A0,3.25", "unreadable time"),
        (b"1.5,,A0,3.25", "no id, value or time"),
        (HEADER.strip(), "repeated header"),
        pytest.param(b"x" * 300_000, "too long", id="long"),
    ],
)
def test_a_garbled_line_is_counted(rows_before, line, reason):
    frame, stream = streamed(HEADER + ROW * rows_before + line + b"\n" + ROW, [0.3, 0.6, 0.9])
    assert frame["row"].tolist() == [2] * rows_before + [3 + rows_before]
    assert stream.skipped == {reason: 1}


def test_junk_before_the_header():
    junk = b"\xff\xfe\x81\x05\nA0,3.1\nrange from tag to anchor\nboot time 12 ms\n\x03\xf8"
    frame, stream = streamed(junk + HEADER + ROW)
    assert frame.to_numpy().tolist() == [["cart", "A0", 3.25, 1.5, 6]]
    assert stream.skipped == {"before the header": 4}


@pytest.mark.parametrize("tail", ["10:15:00.100", "100", "25-03-04 10:15:00.100"])
def test_a_log_joined_within_a_stamp(tail):
    lines = [tail, *(f"2025-03-04 10:15:0{second}.000" for second in (1, 2, 3))]
    frame, _ = streamed("".join(f"{stamp} {LEC}\n" for stamp in lines).encode())
    assert frame["time"].unique().tolist() == [1741083301, 1741083302, 1741083303]


def test_a_late_row_at_midnight():
    clocks = ["23:59:58", "00:00:01", "23:59:59", "00:00:02"]
    frame, _ = streamed(HEADER + "".join(f"{at},x,A,1\n" for at in clocks).encode(), [0.5, 0.8])
    assert (frame["time"] - 86400).tolist() == [-2, 1, -1, 2]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (HEADER, "no rows of data"),
        (HEADER + b"1,2\n" * 300, "wrong field count"),
        (ROW * 300, "no column for"),
        (b"a,b,range (furlong)\n" + b"x,A,1\n" * 30, "not a unit of length"),
        (HEADER + b"01/02/2024,x,A,1\n" * 30, "day or the month"),
        (HEADER + b"1,T\xfcr,A,1\n" * 30, "--encoding"),
        (b"POS,2.84,1.52,1.00,80\n" * 300, "no ranges"),
        (b"\xf8\x80\x03\n" * 300, "baud rate"),
        (b"x" * 1_100_000, "no row in its first"),
        (gzip.compress(HEADER + ROW), "gzipped"),
    ],
    ids=lambda it: it if isinstance(it, str) else "",
)
def test_a_start_that_cannot_be_read(data, cause):
    with pytest.raises(InputError, match=cause):
        streamed(data)


def test_stated_columns_units_and_encoding():
    options = {"columns": {"a": "кто"}, "unit": "cm", "time_unit": "ms", "encoding": "cp1251"}
    frame, _ = streamed("t,кто,b,range\n500,Я,A,150\n".encode("cp1251"), **options)
    assert frame.to_numpy().tolist() == [["Я", "A", 1.5, 0.5, 2]]


def test_rows_without_times_get_their_arrival():
    stream = RowStream(clock=iter([10.0, 11.0, 12.0]).__next__)
    assert stream.feed(b"a\tb\trange\nx\tA\t1,234\n") is None
    assert stream.feed(b"x\tA\t1,5\n")["time"].tolist() == [10, 11]
    assert stream.feed(b"x\tA\t1,5\n")["time"].tolist() == [12]
    assert sum("arrival" in note for note in stream.notes) == 1


def test_anchors_grow_and_outvote_a_garbled_position():
    stream = RowStream()
    stream.feed(f"{LES.replace('5.00', '6.00')}\n".encode())
    assert stream.anchors["x"].tolist() == [0, 6]
    stream.feed(f"{LES}\n{LES}\n0E0F[1.00,4.00,2.10]=3.00\n".encode())
    assert stream.anchors[["id", "x"]].to_numpy().tolist() == [
        ["1A2B", 0],
        ["0C3D", 5],
        ["0E0F", 1],
    ]


def test_memory_does_not_grow():
    stream, sizes = RowStream(), []
    stream.feed(HEADER + ROW)
    tracemalloc.start()
    for block in range(12):
        rows = (f"{block}.{at},n{block}_{at},A,{'x' * (at % 2)}{at}\n" for at in range(500))
        stream.feed("".join(rows).encode())
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[3] < 60_000


def test_a_rate_gives_a_file_times(saved):
    path = saved(f"dwm> lec\n{LEC}\n\n{LEC}\n{LEC[:30]}\n{LEC}\n")
    assert Network.from_files(path, rate=2).rows["time"].tolist() == [0, 0, 0.5, 0.5, 1.5, 1.5]
    timed = read_measurements(saved(HEADER + ROW), rate=2)
    assert timed["time"].tolist() == [1.5]
    assert "not used" in timed.attrs["notes"][-1]
    for wrong in (0, -1, float("nan"), float("inf"), "fast"):
        with pytest.raises(InputError, match="lines a second"):
            read_measurements(path, rate=wrong)


def test_a_dash_is_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(HEADER + ROW))))
    assert read_measurements("-")["range"].tolist() == [3.25]
    with pytest.raises(InputError, match="standard input is empty"):
        read_measurements("-")
