"""Running a study's runs on Dask workers."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from fgraph.errors import InferenceError, InputError, ModelError
from fgraph.inference.comparison.compare import failure_reason
from fgraph.workflows.studies.plan import Run
from fgraph.workflows.studies.trial import Record

_SECONDS_TO_CONNECT = 10


def on_cluster(
    client: Any, tasks: Mapping[Run, Callable[[], Record]]
) -> Iterator[tuple[Run, Record, bool]]:
    """Each run as it ends: its record, and whether that is final or the cluster's own failure.

    The scheduler gives the runs of a lost worker to another. A task holds its own arguments,
    since Dask would look inside plain ones for tasks and keys of its own.
    """
    distributed = _distributed()
    with _connected(client) as connected:
        waiting = {}
        try:
            for place, (run, task) in enumerate(tasks.items()):
                waiting[connected.submit(task, pure=False, priority=-place)] = run
            for future in distributed.as_completed(list(waiting), loop=connected.loop):
                yield waiting.pop(future), *_outcome(future)
                future.release()
        finally:
            if waiting and connected.status == "running":
                connected.cancel(list(waiting))


def _outcome(future: Any) -> tuple[Record, bool]:
    try:
        return future.result(), True
    except _distributed().KilledWorker:
        return {"reason": "each worker that tried it died, perhaps out of memory"}, False
    except CancelledError:
        raise InferenceError("the scheduler went away, or cancelled the study") from None
    except Exception as error:
        return {"reason": f"the worker could not start it: {failure_reason(error)}"}, False


def _connected(client: Any) -> AbstractContextManager[Any]:
    """Only a client that is made here is closed afterwards."""
    distributed = _distributed()
    if isinstance(client, distributed.Client):
        return nullcontext(client)
    if not isinstance(client, str) or not client.strip():
        raise ModelError(f"client must be a Dask Client or a scheduler's address, not {client!r}")
    try:
        return distributed.Client(client, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {client}: {error}") from None


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a study on a scheduler needs Dask: run pip install '.[dask]' in fgraph's clone"
        ) from None
    return distributed
