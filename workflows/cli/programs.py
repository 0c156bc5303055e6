"""Compiled programs in files, named by all that they depend on.

JAX's own cache knows a program by its lowered text, so it traces and lowers it in every run.
These names follow from the arguments' types and the code's version, which takes no time.
"""

import hashlib
import io
import math
import os
import pickle
import platform
import sys
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from fgraph.atomic import atomic_path
from fgraph.source import source_digest
from fgraph.tracing import Trace

# Code whose version is part of every name. A program that calls any other is not kept.
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "scipy")
_KNOWN = {"fgraph", *_LIBRARIES, *sys.stdlib_module_names}
_LEAST_TIME, _LOCK = "jax_persistent_cache_min_compile_time_secs", threading.Lock()
_least_times: list[float] = []


def kept_program(
    folder: Path, name: str, key: Any, structure: Any, lower: Callable[[], jax.stages.Lowered]
) -> jax.stages.Compiled:
    """From `folder`, or else compiled and put there. A file that fails only costs time."""
    try:
        path = folder / f"{name.strip('<>')}-{_digest(key)}.program"
    except Exception:
        return lower().compile()
    with suppress(Exception):
        code, results = pickle.loads(zlib.decompress(path.read_bytes()))  # zlib checks a sum
        _load_lapack()
        return serialize_executable.deserialize_and_load(
            code, structure, results, execution_devices=jax.devices()[:1]
        )
    program = _compiled_anew(lower())
    with suppress(Exception):
        code, _, results = serialize_executable.serialize(program)
        content = zlib.compress(pickle.dumps((code, results)), 1)
        with atomic_path(path) as draft:
            draft.write_bytes(content)
    return program


def _compiled_anew(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Past JAX's own cache, since a program that came from there loses its code when it is saved.

    An option at its default value gives it another name there, and nothing is written meanwhile.
    """
    with _LOCK:
        _least_times.append(jax.config.values[_LEAST_TIME])
        jax.config.update(_LEAST_TIME, math.inf)
    try:
        return lowered.compile({"xla_embed_ir_in_executable": False})
    finally:
        with _LOCK:  # the last to end restores what the first found
            jax.config.update(_LEAST_TIME, _least_times.pop())


class _Describer(pickle.Pickler):
    """Equal keys give equal bytes. Pickle itself refuses a closure or a lambda."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Trace):
            return str, (value.fingerprint(),)
        if isinstance(value, type | FunctionType) and value.__module__.split(".")[0] not in _KNOWN:
            raise pickle.PicklingError(f"{value} may have changed")
        return NotImplemented


def _digest(key: Any) -> str:
    describer = _Describer(content := io.BytesIO(_setting()))
    describer.fast = True  # or the bytes would tell which equal parts are one object
    content.seek(0, io.SEEK_END)
    describer.dump(key)
    return hashlib.sha256(content.getvalue()).hexdigest()[:40]


@cache
def _setting() -> bytes:
    """This code, its libraries, their settings and the processor."""
    versions = [__import__(name).__version__ for name in _LIBRARIES]
    variables = [each for each in os.environ.items() if each[0].startswith(("XLA_", "JAX_"))]
    features = np.show_config(mode="dicts").get("SIMD Extensions")
    machine = platform.machine(), features, jax.devices()[0].device_kind
    return repr((source_digest(), versions, sys.version, sorted(variables), machine)).encode()


@cache
def _load_lapack() -> None:
    """JAX links LAPACK when it lowers a call of it. A loaded program would crash without."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
