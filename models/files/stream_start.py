"""Settling the form of a stream from as few lines as will do."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from fgraph.errors import InputError
from fgraph.models.files import device_logs, dwm1001, line_noise
from fgraph.models.files.dialect import LINES_SEARCHED, SEPARATORS, likely_header
from fgraph.models.files.headers import Schema
from fgraph.models.files.stream_forms import BAD_BYTES, NamedFields, Separated, ShellLog
from fgraph.models.files.stream_lines import Line
from fgraph.models.files.table import StreamState
from fgraph.models.files.text import STANDARD_INPUT

_ROWS_HELD = 20  # in the hope that a later one settles a doubt
_DOUBTFUL_HEADERS = 8  # tried at a time


@dataclass
class Reading:
    """A stream as read in one form."""

    form: Separated | NamedFields | ShellLog
    state: StreamState = field(default_factory=StreamState)
    skipped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    anchors: pd.DataFrame | None = None  # those that the rows have carried


class Start(NamedTuple):
    reading: Reading
    frame: pd.DataFrame


class StartFinder:
    """Holds the first lines, and has `read` try each form that they could have."""

    def __init__(
        self, schema: Schema, read: Callable[[Reading, list[Line]], pd.DataFrame | None]
    ) -> None:
        self._schema, self._read = schema, read
        self._lines: list[Line] = []
        self._tries: dict[Separated, int] = {}
        self._log: list[dwm1001.LogLine] = []
        self._records = 0  # lines of named fields
        self._faults: dict[bool, InputError] = {}  # by whether the header is sure

    def add(self, line: Line) -> Start | None:
        self._lines.append(line)
        is_known = any(form.is_sure and self._fits(form, line) for form in self._tries)
        if not is_known and (logged := dwm1001.read_line(line.row, line.text)).readings:
            self._log.append(logged)
            start = self._as_log(is_final=len(self._log) >= _ROWS_HELD)
        elif self._is_record(line):
            self._records += 1
            start = self._as_records(is_final=self._records >= _ROWS_HELD)
        else:
            start = self._below_a_header(line)
        if start is None and len(self._lines) >= LINES_SEARCHED + _ROWS_HELD:
            return self.finish()
        return start

    def finish(self) -> Start:
        """The start, when no more lines can be waited for."""
        if self._log and (start := self._as_log(is_final=True)):
            return start
        for form in self._forms():
            if start := self._as_separated(form, is_final=True):
                return start
        if self._records and (start := self._as_records(is_final=True)):
            return start
        raise self._cause()

    def _is_record(self, line: Line) -> bool:
        """A row that fits a header is none, unless that header may be a sentence."""
        forms = (it for it in self._tries if it.is_sure and it.header.separator != " ")
        if any(self._fits(form, line) for form in forms):
            return False
        return NamedFields(self._schema).table([line], Counter()) is not None

    def _as_records(self, is_final: bool) -> Start | None:
        if self._lines[0].text.strip() in ("{", "["):
            raise _spread_json()
        # One line of pairs may be a title, or the tail of a line that lost its first fields.
        is_whole = self._lines[-1].text.startswith(("{", "AT+"))
        if self._records < 2 and not (is_whole or is_final):
            return None
        start = self._attempt(Reading(NamedFields(self._schema)), self._lines, is_final)
        if start is None and is_final:
            raise self._cause()
        return start

    def _forms(self) -> list[Separated]:
        return sorted(self._tries, key=lambda form: not form.is_sure)

    @staticmethod
    def _fits(form: Separated, line: Line) -> bool:
        return form.table([line], Counter()) is not None

    def _below_a_header(self, line: Line) -> Start | None:
        for form in self._forms():
            if form.takes_units(line) or not self._fits(form, line):
                continue
            self._tries[form] += 1
            is_final = self._tries[form] >= _ROWS_HELD
            if start := self._as_separated(form, is_final):
                return start
            if is_final and form.is_sure:
                raise self._cause()
            if is_final:
                del self._tries[form]
        new = Separated.below(line, self._schema)
        if new and all(new.header.line != form.header.line for form in self._tries):
            doubtful = [form for form in self._tries if not form.is_sure]
            if len(doubtful) >= _DOUBTFUL_HEADERS:
                del self._tries[min(doubtful, key=self._tries.__getitem__)]
            self._tries[new] = 0
        return None

    def _as_separated(self, form: Separated, is_final: bool) -> Start | None:
        reading = Reading(form)
        lines = [line for line in self._lines if line.row > form.header.row]
        above = len(self._lines) - len(lines) - 1 - form.has_units
        if above:
            reading.skipped["before the header"] = above
        return self._attempt(reading, lines, is_final, form.is_sure)

    def _as_log(self, is_final: bool) -> Start | None:
        if self._schema.stated:
            raise InputError(f"{STANDARD_INPUT} is a DWM1001 log, which has no columns to state")
        first, lines, skipped = self._log[0], self._lines, Counter[str]()
        # A port that is opened in mid-line gives the tail of a stamp or of a reading.
        may_be_cut = first.row == 1 and bool(first.stamp) and not lines[0].text.startswith("[")
        if not is_final and len(self._log) < (3 if first.has_count else 1 + may_be_cut):
            return None
        if may_be_cut and len(self._log) > 1 and _is_cut(first, self._log[1]):
            lines, skipped = lines[1:], Counter(["prompt or broken line"])
        is_stamped = dwm1001.are_stamped([it for it in self._log if it.row >= lines[0].row])
        start = self._attempt(
            Reading(ShellLog(is_stamped), skipped=skipped.copy()), lines, is_final
        )
        if start is None and is_final and is_stamped:
            note = f"The times in front of the lines were left out: {self._cause()}."
            return self._attempt(
                Reading(ShellLog(False), skipped=skipped, notes=[note]), lines, True
            )
        return start

    def _attempt(
        self, reading: Reading, lines: list[Line], is_final: bool, is_sure: bool = True
    ) -> Start | None:
        try:
            frame = self._read(reading, lines)
        except InputError as error:
            self._faults[is_sure] = error
            return None
        if frame is not None:
            return Start(reading, frame) if is_final or not reading.state.wants_more else None
        if fault := reading.state.first_fault:
            self._faults[is_sure] = fault
        elif isinstance(reading.form, Separated):
            self._faults.setdefault(is_sure, _no_rows(reading.form, reading.skipped))
        return None

    def _cause(self) -> InputError:
        texts = [line.text for line in self._lines]
        if True in self._faults:
            return self._faults[True]
        if dwm1001.is_log(texts):
            return dwm1001.no_ranges(STANDARD_INPUT)
        if 2 * sum(not text or line_noise.has_noise(text) for text in texts) > len(texts):
            return InputError(
                f"{STANDARD_INPUT} is not lines of text; check the port's baud rate, or state "
                "the --encoding"
            )
        if len(texts) > 1 and device_logs.is_document(texts):
            return _spread_json()
        device_logs.refuse_other_forms(texts, self._schema, STANDARD_INPUT)
        if self._faults:
            return self._faults[False]
        header = likely_header(
            [line_noise.as_header(it) for it in texts], SEPARATORS, STANDARD_INPUT
        )
        return self._schema.incomplete(header.cells, STANDARD_INPUT)


def _spread_json() -> InputError:
    return InputError(
        f"{STANDARD_INPUT} is JSON that spans lines, but a stream needs one record on each line"
    )


def _is_cut(first: dwm1001.LogLine, second: dwm1001.LogLine) -> bool:
    """Whether the first stamp, up to its fraction, is too short to be of the second's kind."""
    one, two = (len(re.sub(r"[.,][0-9]+(?![0-9.])", "", it.stamp)) for it in (first, second))
    if first.has_count and second.has_count:
        return one < two and two >= 10  # a count since 1970 gains no digit
    return one < two


def _no_rows(form: Separated, skipped: Counter[str]) -> InputError:
    counts = ", ".join(f"{reason}: {count}" for reason, count in skipped.items())
    return InputError(
        f"{STANDARD_INPUT} has a header in row {form.header.row} but no rows of data"
        + (f" ({counts})" if counts else "")
        + ("; if those bytes are letters, state the --encoding" if BAD_BYTES in skipped else "")
    )
