"""From a path to its bytes, and from any usual encoding to UTF-8 with plain line ends."""

import codecs
import gzip
import io
import re
import sys
import zlib
from pathlib import Path
from typing import BinaryIO

from fgraph.errors import InputError
from fgraph.models.files import limits, line_noise

_BYTE_ORDER_MARKS = {  # UTF-32 first, as its mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "gb18030", "cp932", "cp949", "big5"]
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"%PDF": "a PDF file",
    b"PAR1\x15": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
    b"MATLAB 5.0": "a MATLAB file",
    b"MATLAB 7.3": "a MATLAB file",
}
_SAMPLE_BYTES = 4096
STANDARD_INPUT = "standard input"
# Colours and cursor moves, window titles, and switches of the character set.
_TERMINAL_CODE = re.compile(rb"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b\n]*(?:\x07|\x1b\\)|\(B)")


def source_name(path: Path) -> str:
    return STANDARD_INPUT if str(path) == "-" else str(path)


def read_bytes(path: Path) -> bytes:
    """The content of a file, a pipe or standard input (`-`), unpacked if it is gzipped."""
    name = source_name(path)
    try:
        if str(path) == "-":
            if sys.stdin is None:
                raise InputError(f"cannot read {name}: it is closed")
            data = _read_stream(sys.stdin.buffer, name)
        else:
            limits.check_limit(name, path.stat().st_size, limits.MAX_FILE_BYTES, "bytes")
            with path.open("rb") as file:
                data = file.read() if path.is_file() else _read_stream(file, name)
        if data.startswith(b"\x1f\x8b"):
            return _read_stream(gzip.GzipFile(fileobj=io.BytesIO(data)), name)
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {name}: {cause}") from error
    return data


def _read_stream(stream: BinaryIO | gzip.GzipFile, name: str) -> bytes:
    content = io.BytesIO()
    while block := stream.read(1 << 24):
        content.write(block)
        limits.check_limit(name, content.tell(), limits.MAX_FILE_BYTES, "bytes")
    return content.getvalue()


def text_encoding(option: object) -> str | None:
    """Check the `encoding` that a caller states."""
    if option is None:
        return None
    try:
        b"a\xff".decode(str(option), "replace")
        return codecs.lookup(str(option)).name
    except (LookupError, ValueError):
        raise InputError(
            f"{option!r} is not an encoding of text; use a name such as cp1251, cp932 or gbk"
        ) from None


def plain_lines(data: bytes, name: str, encoding: str | None, notes: list[str]) -> bytes:
    """Without NULs and terminal codes, with line feeds, and in UTF-8 if the encoding is known."""
    refuse_other_formats(data, name)
    if wide := wide_encoding(data):
        data = _recode(data, wide, name)
    elif encoding and is_utf8_instead(data, encoding):
        notes.append(f"{name} is UTF-8, so it was not read as {encoding}.")
    elif encoding:
        data = _recode(data, encoding, name, "surrogateescape")
    if b"\0" in data:  # padding from fixed-width exports and serial ports
        data = data.replace(b"\0", b"")
    data = without_terminal_codes(data)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.replace(codecs.BOM_UTF8, b"")  # joined files have marks in the middle too


def refuse_other_formats(data: bytes, name: str) -> None:
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{name} is {kind}; save it as CSV or as a plain .xlsx")


def without_terminal_codes(data: bytes) -> bytes:
    return _TERMINAL_CODE.sub(b"", data) if b"\x1b" in data else data


def to_utf8(
    data: bytes, name: str, encoding: str | None, notes: list[str], *, may_be_noisy: bool
) -> bytes:
    """`plain_lines` as valid UTF-8. If it `may_be_noisy`, garbled lines are left blank."""
    if line_noise.has_many_controls(data[:_SAMPLE_BYTES]):
        raise InputError(f"{name} is not a text file or an .xlsx workbook, but binary data")
    skipped: list[int] = []
    if may_be_noisy and _has_odd_bytes(data):
        data, skipped = _without_noise(data)
    guess = None
    if (bad := _first_bad_byte(data)) is not None:
        guess = None if encoding else _guess_code_page(data, bad)
        if guess is None and may_be_noisy:
            data, more = _without_noise(data, undecoded_too=True)
            skipped, bad = skipped + more, _first_bad_byte(data)
    if skipped:
        notes.append(
            f"Lines with bytes of line noise were skipped ({len(skipped):,} in all, first row "
            f"{min(skipped)}). If those are letters, state the file's --encoding."
        )
    if guess:
        notes.append(
            f"{name} is not UTF-8 and was read as {guess}, which is a guess. If the ids' letters "
            "are wrong, state the right one with --encoding."
        )
        return _recode(data, guess, name)
    if bad is not None:
        row = data.count(b"\n", 0, bad) + 1
        cause = encoding or "UTF-8, and the encoding is mixed or unknown"
        raise InputError(
            f"{name}, row {row}: the byte 0x{data[bad]:02X} is not {cause}; state the file's "
            "--encoding, or save it as UTF-8"
        )
    return data


def _first_bad_byte(data: bytes) -> int | None:
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError as error:
        return error.start
    return None


def _has_odd_bytes(data: bytes) -> bool:
    signs = [*line_noise.CONTROL_BYTES, *(each.encode() for each in line_noise.STAND_INS)]
    return any(sign in data for sign in signs) or _first_bad_byte(data) is not None


def _without_noise(data: bytes, *, undecoded_too: bool = False) -> tuple[bytes, list[int]]:
    text = data.decode(errors="surrogateescape")
    text, rows = line_noise.without_noise(text, undecoded_too=undecoded_too)
    return text.encode(errors="surrogateescape"), rows


def is_utf8_instead(data: bytes, encoding: str) -> bool:
    """One encoding is stated for several files, and some of those may be UTF-8 all the same.

    A few two-byte letters can be valid UTF-8 by chance, but then they are as many either way.
    """
    if data.isascii() or encoding.startswith("utf-8") or _first_bad_byte(data) is not None:
        return False
    has_longer_letters = bool(re.search(rb"[\xe0-\xf4]", data))
    return has_longer_letters or len(data.decode(encoding, "replace")) > len(data.decode())


def wide_encoding(data: bytes) -> str | None:
    even, odd = data[0:_SAMPLE_BYTES:2].count(0), data[1:_SAMPLE_BYTES:2].count(0)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        # Line noise can look like a mark, but wide text has NULs in its separators and digits.
        if data.startswith(mark) and 20 * (even + odd) >= min(len(data) - len(mark), _SAMPLE_BYTES):
            return encoding
    if abs(even - odd) > min(len(data), _SAMPLE_BYTES) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _recode(data: bytes, encoding: str, name: str, errors: str = "strict") -> bytes:
    try:
        return data.decode(encoding, errors).encode(errors=errors)
    except UnicodeError as error:
        raise InputError(
            f"{name} is not valid {encoding} text; state its --encoding, or save it as UTF-8"
        ) from error


def _guess_code_page(data: bytes, first_bad: int) -> str | None:
    from charset_normalizer import from_bytes

    line_start = data.rfind(b"\n", 0, first_bad) + 1
    sample = data[line_start : line_start + 100_000]
    around = data[max(0, first_bad - 100_000) : first_bad + 100_000].decode(errors="replace")
    invalid = around.count("\ufffd")
    valid = len(re.findall(r"[^\x00-\x7f\ufffd]", around))
    if valid < invalid:
        # Lone accented letters are too little for statistics, and nearly always Western.
        if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
            return "cp1252"
        lines = [line for line in sample.split(b"\n")[:1000] if not line.isascii()]
        if best := from_bytes(b"\n".join(lines), cp_isolation=_CODE_PAGES).best():
            return best.encoding
    return None
