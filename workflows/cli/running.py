"""What surrounds a command: errors and exit codes, early checks, and progress."""

import functools
import io
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, Protocol

from fgraph.errors import FGraphError, FGraphWarning, InferenceError, InputError
from fgraph.workflows.cli.output import console, tell

_BAD_INPUT, _FAILED, _INTERRUPTED = 2, 1, 128 + signal.SIGINT
_SECONDS_BETWEEN_LINES = 10.0


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Turn whatever ends a command into one message and an exit code."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):  # an id may not fit the terminal's encoding
                stream.reconfigure(errors="backslashreplace")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("default", FGraphWarning)
                warnings.simplefilter("ignore", FutureWarning)  # libraries' news is for programmers
                warnings.showwarning = lambda message, *_, **__: tell("warning", str(message))
                command(**options)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader has seen enough, as `head` does
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except KeyboardInterrupt:
            tell("error", "interrupted")
            sys.exit(_INTERRUPTED)
        except Exception as error:
            if os.environ.get("FGRAPH_DEBUG"):
                raise
            message, code = _explain(error)
            tell("error", message)
            sys.exit(code)

    return run


def _explain(error: Exception) -> tuple[str, int]:
    if isinstance(error, FGraphError):
        return str(error), _FAILED if isinstance(error, InferenceError) else _BAD_INPUT
    if isinstance(error, OSError):
        return str(error), _BAD_INPUT
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "out of memory; --method gbp needs the least", _FAILED
    cause = f"{type(error).__name__}: {error}"
    return f"a fault in fgraph ({cause}). Set FGRAPH_DEBUG=1 to see where", _FAILED


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None] = ()) -> None:
    """Refuse now, not after a long run, a path that cannot or must not be written."""
    taken = {path.resolve(): "an input" for path in inputs if path is not None}
    for path in outputs:
        if path is None or path.is_char_device() or path.is_fifo():
            continue
        target = path.resolve()
        if target in taken:
            raise InputError(f"will not write {path}: it is also {taken[target]}")
        if str(path) == "-":
            raise InputError("cannot write to '-': name a file, or use --json")
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only")
        try:
            tempfile.TemporaryFile(dir=target.parent).close()
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        taken[target] = "another output"


class Advance(Protocol):
    def __call__(self, done: int, total: int, task: str = ...) -> None: ...


def progress(task: str) -> AbstractContextManager[Advance]:
    """Yield a callback for (done, total): a bar on a terminal, and a line now and then in a log."""
    return _bar(task) if sys.stderr.isatty() else _lines(task)


@contextmanager
def _bar(task: str) -> Iterator[Advance]:
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console(stderr=True), transient=True) as bar:
        row = bar.add_task(task, total=None)

        def advance(done: int, total: int, task: str = task) -> None:
            # A full bar would stop the clock, though work follows the last step.
            bar.update(row, description=task, completed=done, total=total + 1)

        yield advance


@contextmanager
def _lines(task: str) -> Iterator[Advance]:
    began, finished, reached = time.monotonic(), threading.Event(), task

    def advance(done: int, total: int, task: str = task) -> None:
        nonlocal reached
        reached = f"{task}: step {done:,} of at most {total:,}"

    def report() -> None:
        while not finished.wait(_SECONDS_BETWEEN_LINES):
            print(f"{reached} ({time.monotonic() - began:.0f} s)", file=sys.stderr)

    threading.Thread(target=report, daemon=True).start()
    try:
        yield advance
    finally:
        finished.set()
