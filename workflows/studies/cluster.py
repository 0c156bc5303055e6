"""Running a study's runs on Dask workers."""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from fgraph.errors import InferenceError, InputError, ModelError
from fgraph.inference.comparison.compare import failure_reason
from fgraph.workflows.studies.plan import Run
from fgraph.workflows.studies.trial import Record, trial

_SECONDS_TO_CONNECT = 10


def on_cluster(
    client: Any, runs: list[Run], arguments: Callable[[Run], tuple[Any, ...]]
) -> Iterator[tuple[Run, Record, bool]]:
    """Each run as it ends: its record, and whether that is final or the cluster's own failure.

    The scheduler gives the runs of a lost worker to another.
    """
    distributed = _distributed()
    with _connected(client) as connected:
        waiting = {}
        try:
            for place, run in enumerate(runs):
                # Dask would look inside a plain argument for tasks and keys of its own.
                task = _Task(arguments(run))
                waiting[connected.submit(task, pure=False, priority=-place)] = run
            for future in distributed.as_completed(list(waiting), loop=connected.loop):
                yield waiting.pop(future), *_outcome(future)
                future.release()
        finally:
            if waiting and connected.status == "running":
                connected.cancel(list(waiting))


class _Task:
    __name__ = "run"

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self._arguments = arguments

    def __call__(self) -> Record:
        return trial(*self._arguments)


def _outcome(future: Any) -> tuple[Record, bool]:
    try:
        return future.result(), True
    except _distributed().KilledWorker:
        return {"reason": "each worker that tried it died, perhaps out of memory"}, False
    except CancelledError:
        raise InferenceError("the scheduler went away, or cancelled the study") from None
    except Exception as error:
        return {"reason": f"the worker could not start it: {failure_reason(error)}"}, False


@contextmanager
def _connected(client: Any) -> Iterator[Any]:
    distributed = _distributed()
    if isinstance(client, distributed.Client):
        yield client
        return
    if not isinstance(client, str) or not client.strip():
        raise ModelError(f"client must be a Dask Client or a scheduler's address, not {client!r}")
    try:
        own = distributed.Client(client, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {client}: {error}") from None
    with own:
        yield own


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a study on a scheduler needs Dask: run pip install '.[dask]' in fgraph's clone"
        ) from None
    return distributed
