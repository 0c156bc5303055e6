"""Keeping compiled code between runs, since compiling is most of a small run."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

_MOST_BYTES = 500_000_000
_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(\w*)")


@contextmanager
def compile_cache(enabled: bool = True) -> Iterator[None]:
    """Cache what is compiled inside the block. A cache that fails costs time and nothing else."""
    import jax

    from fgraph.numerics.compiling import stored_in
    from fgraph.workflows.cli.programs import kept_program

    enabled = enabled and os.environ.get("FGRAPH_NO_CACHE", "0") in ("", "0")
    folder = _folder(jax.config.values["jax_compilation_cache_dir"]) if enabled else None
    settings = {
        "jax_enable_compilation_cache": folder is not None,
        "jax_compilation_cache_dir": folder and str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        "jax_persistent_cache_min_entry_size_bytes": -1,
    }
    before = {name: jax.config.values[name] for name in settings}
    _configure(settings)
    try:
        programs = stored_in(partial(kept_program, folder)) if folder else nullcontext()
        with _mending(folder), programs:
            yield
    finally:
        _configure(before)


def _configure(settings: dict[str, Any]) -> None:
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX reads the settings only when it first compiles


def _folder(chosen: str | None) -> Path | None:
    """The folder that the user chose for JAX, or our own; None if that cannot be made."""
    from platformdirs import user_cache_path

    if chosen:
        return Path(chosen)
    try:
        folder = user_cache_path("fgraph", appauthor=False) / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # the latter without a home
        return None
    with suppress(OSError):
        _trim(folder)
    return folder


def _trim(folder: Path) -> None:
    """Drop the oldest entries beyond the limit."""
    entries = [(entry.stat(), entry) for entry in folder.iterdir()]
    total = 0
    for stat, entry in sorted(entries, key=lambda each: -each[0].st_mtime):
        total += stat.st_size
        if total > _MOST_BYTES:
            entry.unlink()


@contextmanager
def _mending(folder: Path | None) -> Iterator[None]:
    """JAX warns of a damaged entry and leaves it there. Delete it, so that it is written anew."""
    show = warnings.showwarning

    def mend(message: Warning | str, *place: Any, **more: Any) -> None:
        complaint = _COMPLAINT.match(str(message))
        if complaint is None:
            show(message, *place, **more)
        elif folder is not None and complaint[1] == "reading":
            with suppress(OSError):
                for entry in folder.glob(f"{complaint[2]}-*-cache"):
                    entry.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _COMPLAINT.pattern)
        warnings.showwarning = mend
        yield
