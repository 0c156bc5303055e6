"""Refusing a run that would not fit in memory, before it starts."""

import contextlib
import math
import os
from pathlib import Path

from fgraph.errors import InferenceError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_USABLE_SHARE = 0.8


def usable_bytes() -> float:
    """Most of the machine's memory, or of its container's; infinite where neither is known."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return _USABLE_SHARE * min(limits)


def require_memory(method: str, needed: float, advice: str = "") -> None:
    """Raise unless `needed` bytes fit. `advice` says which option would lower them."""
    usable = usable_bytes()
    if needed > usable:
        other = "plbp, which needs a few kilobytes a variable, would fit"
        raise InferenceError(
            f"{method} would need about {needed / 1e9:,.1f} GB of memory, and {usable / 1e9:,.1f} "
            f"GB is usable here. {advice.rstrip('.') + '; ' if advice else ''}{other}"
        )
