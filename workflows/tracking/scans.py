"""Running a compiled scan over a log in chunks of one length, so one program serves any log."""

from collections.abc import Iterator
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

CHUNK = 256


def _quick_options() -> dict[str, Any]:
    """Where XLA still has its older emitters, they compile these scans in half the time."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


compiled = partial(jax.jit, compiler_options=_quick_options())


def chunks(rows: T, size: int = CHUNK) -> Iterator[T]:
    """Slices of one length of a tuple of arrays; zeros pad the last."""
    count = len(jax.tree.leaves(rows)[0])

    def cut(start: int, array: np.ndarray) -> np.ndarray:
        part = array[start : start + size]
        if len(part) == size:
            return part
        return np.concatenate([part, np.zeros((size - len(part), *part.shape[1:]), part.dtype)])

    return (jax.tree.map(partial(cut, start), rows) for start in range(0, count, size))


def joined(parts: list[T], count: int) -> T:
    """The results for `chunks` as one, without the padding."""
    return jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)
