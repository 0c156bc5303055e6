"""What serial lines, terminals and code pages do to a log."""

import numpy as np
import pytest

from fgraph.errors import InputError
from fgraph.models import Network
from fgraph.models.kinds.registry import read_measurements
from fgraph.workflows.results.scoring import true_positions
from tests.models.files.test_layouts import LEC, LES

HEADER, ROWS = b"tag,anchor,range\n", b"cart,A0,3.25\ncart,A1,4.5\n" * 4


@pytest.mark.parametrize(
    "noise",
    [
        b"\xff\xfe\x80\x03\x91",
        b"\xf8\xe0\xfc",
        b"\xff\xffcart,A0,3.25",
        b"ca\xe9t,A0,3.25",
        b"cart,A\xf00,3.25",
        b"cart,A0,3.\xb25",
        b"cart,A0,3\x1225",
        b"\x9c,\xf1cart,A0,3.25",
        b'\x02"cart,A0,3.25',
        "c\ufffdrt,A0,3.25".encode(),
        bytes(range(14, 26)) * 20,
    ],
    ids=ascii,
)
def test_a_garbled_line_is_skipped_and_counted(saved, noise):
    frame = read_measurements(saved(HEADER + ROWS + noise + b"\n" + ROWS))
    assert frame["a"].cat.categories.tolist() == ["cart", "A0", "A1"]
    assert frame["row"].tolist() == [*range(2, 10), *range(11, 19)]
    (note,) = frame.attrs["notes"]
    assert "1 in all, first row 10" in note


@pytest.mark.parametrize("start", [b"\xff\xfe\x81\x05\n", b"\x81\xff\xff\x8d\n", b"\x03"])
def test_noise_at_power_up(saved, start):
    assert len(read_measurements(saved(start + HEADER + ROWS))) == 8


@pytest.mark.parametrize("name", ["Tür", "Ä1", "Büro 2", "é"])
def test_a_rare_accent_is_no_noise(saved, name):
    frame = read_measurements(saved(HEADER + ROWS + f"cart,{name},2.5\n".encode("cp1252")))
    assert frame["b"].iloc[-1] == name


def test_terminal_codes_are_dropped(saved):
    coloured = b"".join(b"\x1b[0;32m" + row + b"\x1b(B\x1b[m\x1b[K\r\n" for row in ROWS.split())
    frame = read_measurements(saved(b"\x1b]0;COM3\x07\x1b[?25l" + HEADER + coloured))
    assert frame.equals(read_measurements(saved(HEADER + ROWS)))


@pytest.mark.parametrize(("name", "encoding"), [("Я", "cp1251"), ("表", "cp932"), ("站", "GBK")])
@pytest.mark.parametrize("others", [None, "utf-8", "utf-16"])
def test_a_stated_encoding(saved, name, encoding, others):
    ranges = saved(f"a,b,range\n{name}t,{name}1,3\n{name}t,B,4\n".encode(encoding))
    anchors = saved(f"id,x,y\n{name}1,0,0\nB,5,0\n".encode(others or encoding), "anchors.csv")
    truth = saved(f"id,x,y\n{name}t,0,3\n".encode(others or encoding), "truth.csv")
    network = Network.from_files(ranges, anchors, encoding=encoding)
    assert network.ids == [f"{name}1", "B", f"{name}t"]
    assert true_positions(truth, network)["id"].tolist() == [f"{name}t"]


def test_a_guessed_or_wrong_encoding_names_the_option(saved):
    path = saved(HEADER + ROWS + "Тележка,A0,1\n".encode("cp1251") * 3)
    assert "--encoding" in read_measurements(path).attrs["notes"][0]
    with pytest.raises(InputError, match="row 10: the byte 0xD2 is not utf-8"):
        read_measurements(path, encoding="utf8")
    for wrong in ("klingon", "hex", "idna", "\0"):
        with pytest.raises(InputError, match="not an encoding"):
            read_measurements(path, encoding=wrong)


@pytest.mark.parametrize("line", [LES, LEC])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("[2025-03-04 10:15:00.400] ", "[2025-03-04 10:15:00.900] dwm> "),
        ("[Tue Mar 04 10:15:00.400 2025] ", "[Tue Mar 04 10:15:00.900 2025] "),
        ("2025-03-04T10:15:00.400Z\t", "2025-03-04T10:15:00.900Z\t"),
        ("10:15:00.400 -> ", "10:15:00.900 -> "),
        ("23:59:59.750 -> ", "00:00:00.250 -> "),
        ("1741083300.25 ", "1741083300.75 "),
        ("1741083300250,", "1741083300750,"),
        ("\x1b[32m[  12.25]\x1b[0m", "[  12.75]"),
    ],
)
def test_a_terminal_gives_a_dwm1001_log_times(saved, line, first, second):
    log = f"{first}dwm> lec\n{first}{line}\n".encode() + b"\xff\x02\x9d" + line.encode()
    frame = read_measurements(saved(log + f"\n{second}{line}\n".encode()))
    assert frame["range"].tolist() == [3.41, 2.87] * 2
    np.testing.assert_allclose(frame["time"] - frame["time"][0], [0, 0, 0.5, 0.5], atol=1e-6)
    assert "2 in all" in frame.attrs["notes"][0]
    assert not any("no times" in note for note in frame.attrs["notes"])


@pytest.mark.parametrize(
    "log",
    [
        f"{LES}\n{LES[21:]}\n{LES}\n",
        f"[COM3] {LEC}\n" * 2,
        f"[03/04/2025 10:15:00] {LEC}\n" * 2,
    ],
)
def test_a_prefix_that_is_no_sure_time_is_left_out(saved, log):
    frame = read_measurements(saved(log))
    assert "time" not in frame
    assert len(frame) == 4


@pytest.mark.parametrize("prefix", ["", "10:15:00.400 -> "])
@pytest.mark.parametrize(
    "line",
    [
        "POS,2.84,1.52,1.00,80",
        "POS,1,0A9F,-2.31,0.27,nan,55,x0C",
        "0) 0A9F[-2.31,0.27,0.90,55,x0C]",
    ],
)
def test_a_log_of_positions_is_refused_as_such(saved, prefix, line):
    log = f"dwm> lep\n{prefix}{line}\n{prefix}{line}\n"
    with pytest.raises(InputError, match=r"positions.*no ranges.*`lec` or `les`"):
        read_measurements(saved(log))
    assert len(read_measurements(saved(log * 100 + LEC))) == 2
