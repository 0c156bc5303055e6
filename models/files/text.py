"""From a path to its bytes, and from any usual encoding to UTF-8 with plain line ends."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from fgraph.errors import InputError
from fgraph.models.files import limits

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


def read_bytes(path: Path) -> bytes:
    """The content of a file or a pipe, unpacked if it is gzipped."""
    try:
        limits.check_limit(str(path), path.stat().st_size, limits.MAX_FILE_BYTES, "bytes")
        with path.open("rb") as file:
            data = file.read() if path.is_file() else _read_stream(file, str(path))
        if data.startswith(b"\x1f\x8b"):
            return _read_stream(gzip.GzipFile(fileobj=io.BytesIO(data)), str(path))
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {cause}") from error
    return data


def _read_stream(stream: io.BufferedIOBase, name: str) -> bytes:
    content = io.BytesIO()
    while block := stream.read(1 << 24):
        content.write(block)
        limits.check_limit(name, content.tell(), limits.MAX_FILE_BYTES, "bytes")
    return content.getvalue()


def to_utf8(data: bytes, name: str, notes: list[str]) -> bytes:
    """Valid UTF-8 without a byte-order mark or NULs, whose lines end in a line feed."""
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{name} is {kind}; save it as CSV or as a plain .xlsx")
    if encoding := _wide_encoding(data):
        data = _recode(data, encoding, name)
    if b"\0" in data:  # padding from fixed-width exports and serial ports
        data = data.replace(b"\0", b"")
    sample = data[:_SAMPLE_BYTES]
    if len(re.findall(rb"[\x01-\x07\x0e-\x19]", sample)) > max(2, len(sample) // 25):
        raise InputError(f"{name} is not a text file or an .xlsx workbook")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if data.isascii():
        return data
    try:
        data.decode()
    except UnicodeDecodeError as error:
        encoding = _guess_code_page(data, error.start, name)
        notes.append(f"The file is not UTF-8 and was read as {encoding}; check the ids' letters.")
        return _recode(data, encoding, name)
    return data.replace(codecs.BOM_UTF8, b"")  # joined files have marks in the middle too


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:_SAMPLE_BYTES:2].count(0), data[1:_SAMPLE_BYTES:2].count(0)
    if abs(even - odd) > min(len(data), _SAMPLE_BYTES) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _recode(data: bytes, encoding: str, name: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeError as error:
        raise InputError(f"{name} is not valid {encoding} text; save it as UTF-8") from error


def _guess_code_page(data: bytes, first_bad: int, name: str) -> str:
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
    row = data.count(b"\n", 0, first_bad) + 1
    raise InputError(
        f"{name}, row {row}: the byte 0x{data[first_bad]:02X} is not UTF-8, and the encoding "
        "is mixed or unknown; save the file as UTF-8"
    )
