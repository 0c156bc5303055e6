"""Compiled calls and compiling release the GIL, so independent ones can share the cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from fgraph.numerics.precision import in_float64

T = TypeVar("T")

_MOST_THREADS = 4


def together(*jobs: Callable[[], T]) -> list[T]:
    """Their results, in order. They must not depend on each other."""
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        return list(pool.map(lambda job: in_float64(job)(), jobs))
    finally:
        pool.shutdown(cancel_futures=True)
