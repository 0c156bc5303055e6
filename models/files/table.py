"""A table as its source holds it, before its cells are given a meaning."""

from collections.abc import Callable, Hashable, Sized
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fgraph.errors import InputError

T = TypeVar("T")


@dataclass
class StreamState:
    """What the tables that one stream is cut into share, so that the cuts change nothing."""

    settled: dict[Hashable, Any] = field(default_factory=dict)
    garbled: dict[int, str] = field(default_factory=dict)  # the reason for each row
    first_fault: InputError | None = None
    wants_more: bool = False  # further rows could overturn what was settled
    is_starting: bool = True  # its first table, which is the same however the bytes are cut


@dataclass
class Table:
    """Columns by position. Each holds text, or numbers or dates where all its cells are such."""

    name: str
    headers: list[str]
    columns: list[pd.Series]
    rows: NDArray[np.int64]  # of each data row, as the user's editor numbers them
    notes: list[str] = field(default_factory=list)
    separator: str | None = None  # None for a DataFrame or a workbook
    attrs: dict[str, Any] = field(default_factory=dict)
    is_chronological: bool = False  # so that a clock that jumps back has passed midnight
    blank_rows: list[int] = field(default_factory=list)  # only where they were asked for
    stream: StreamState | None = None
    form: str | None = None  # what to call a source of records, such as JSON

    def settle(self, question: Hashable, answer: Callable[[], T]) -> T:
        """An answer that depends on all the rows. A stream keeps that of its first rows."""
        settled = {} if self.stream is None else self.stream.settled
        if question not in settled:
            settled[question] = answer()
        return cast(T, settled[question])

    def settled_by(self, values: Sized, question: Hashable, answer: Callable[[], T]) -> T | None:
        """`settle`, which is put off while there are no `values` to go by."""
        if len(values) or (self.stream and question in self.stream.settled):
            return self.settle(question, answer)
        return None

    def with_part(self, column: int, chosen: NDArray[np.bool_], header: str | None = None) -> int:
        """Add a column that has only the chosen cells of another, and return its place."""
        cells = self.columns[column]
        cells = cells.astype(object) if cells.dtype.kind in "iu" else cells  # floats lose digits
        self.headers = [*self.headers, header or self.headers[column]]
        self.columns = [*self.columns, cells.where(chosen)]
        return len(self.columns) - 1

    def error(self, cause: str, column: int | None = None, index: int | None = None) -> InputError:
        """An error that names the source and, where given, a column and the row at `index`."""
        row = "" if index is None else f", row {self.rows[index]}"
        header = "" if column is None else f", column {self.headers[column]!r}"
        return InputError(f"{self.name}{row}{header}: {cause}")

    def cell(self, column: int, index: int) -> str:
        """A cell, quoted for a message."""
        value = self.columns[column].iloc[index]
        return "an empty cell" if pd.isna(value) is True else repr(str(value)[:60])

    def refuse(self, wrong: NDArray[np.bool_], column: int, cause: str) -> None:
        """Raise for the first of the `wrong` cells of a column. A stream marks their rows."""
        if not wrong.any():
            return
        index = int(wrong.argmax())
        error = self.error(f"{self.cell(column, index)} {cause}", column, index)
        if self.stream is None:
            raise error
        self.stream.first_fault = self.stream.first_fault or error
        for row in self.rows[wrong].tolist():
            self.stream.garbled.setdefault(row, f"unreadable {self.headers[column]}")

    def distinct(
        self, column: int, spell: Callable[[Any], str] = str
    ) -> tuple[NDArray[np.intp], list[str]]:
        """Codes and trimmed texts, such that `texts[codes[i]]` is cell i; the last text is empty.

        Working on each distinct cell once is what keeps millions of rows fast.
        """
        try:
            codes, values = pd.factorize(self.columns[column])
        except TypeError as error:
            raise self.error("cells must be single values, not lists", column) from error
        return codes, [*(spell(value).strip() for value in values.tolist()), ""]

    def forget_empty(self, found: dict[str, int], *names: str) -> None:
        """Take optional columns that nobody filled in out of `found`."""
        for name in names:
            if name in found and self._is_empty(found[name]):
                self.notes.append(f"The column {self.headers[found.pop(name)]!r} is empty.")
                if self.stream:
                    self.stream.wants_more = True

    def _is_empty(self, column: int) -> bool:
        cells = self.columns[column]
        return self.settle(("empty", column), lambda: bool(len(cells) and cells.isna().all()))

    def result(self, columns: dict[str, Any]) -> pd.DataFrame:
        """The frame that a reader returns."""
        frame = pd.DataFrame(columns, copy=False)
        frame.attrs = self.attrs | {"source": self.name, "notes": list(dict.fromkeys(self.notes))}
        return frame
