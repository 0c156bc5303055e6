"""From bytes that arrive in any cuts to numbered lines of text."""

import codecs
import re
from typing import NamedTuple

from fgraph.errors import InputError
from fgraph.models.files import limits, text

_OPENING_BYTES = 12  # which show the encoding; no header and row are shorter
_LINE_END = re.compile(rb"\r+\n?|\n")
_PACKED = (b"\x1f\x8b\x08", b"PK\x03\x04")


class Line(NamedTuple):
    row: int  # counted from 1
    turn: int  # the same, without blank lines
    arrival: float
    text: str  # empty if the line is too long; bad bytes are lone surrogates


class LineSplitter:
    """Gives each line that is not blank as soon as it ends."""

    def __init__(self, encoding: str | None, name: str) -> None:
        self._encoding, self._name = encoding, name
        self._opening: bytes | None = b""
        self._wide: codecs.IncrementalDecoder | None = None
        self._partial = b""
        self._follows_return = False
        self._row = self._turn = 0

    def split(self, data: bytes, arrival: float, *, is_last: bool = False) -> list[Line]:
        if self._opening is not None:
            data = self._opening + data
            if len(data) < _OPENING_BYTES and not is_last:
                self._opening = data
                return []
            self._open(data[:_OPENING_BYTES])
        if self._wide:
            data = self._wide.decode(data, is_last).encode(errors="replace")
        lines = []
        for raw in self._ended(data.replace(b"\0", b"") + b"\n" * is_last):
            self._row += 1
            is_long = len(raw) > limits.MAX_LINE_BYTES
            line = "" if is_long else self._decode(raw)
            if is_long or line.strip():
                self._turn += 1
                lines.append(Line(self._row, self._turn, arrival, line))
        return lines

    def _open(self, opening: bytes) -> None:
        text.refuse_other_formats(opening, self._name)
        if opening.startswith(_PACKED):
            raise InputError(f"{self._name} is gzipped or a workbook, but a stream must be text")
        wide = text.wide_encoding(opening)
        if (self._encoding or "").startswith(("utf-16-", "utf-32-")):
            wide = wide or self._encoding
        if wide:
            self._wide = codecs.getincrementaldecoder(wide)("replace")
        if wide or (self._encoding or "").startswith("utf-"):
            self._encoding = None
        self._opening = None

    def _ended(self, data: bytes) -> list[bytes]:
        if not data:
            return []
        # A carriage return ends its line at once, so the rest of that line end may come later.
        *ended, partial = _LINE_END.split((b"\r" if self._follows_return else self._partial) + data)
        del ended[: self._follows_return]
        self._follows_return = data.endswith(b"\r")
        self._partial = partial[: limits.MAX_LINE_BYTES + 1]
        return ended

    def _decode(self, raw: bytes) -> str:
        raw = text.without_terminal_codes(raw).replace(codecs.BOM_UTF8, b"")
        if self._encoding and not text.is_utf8_instead(raw, self._encoding):
            return raw.decode(self._encoding, "replace")
        return raw.decode(errors="surrogateescape")
