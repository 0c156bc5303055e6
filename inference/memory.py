"""Refusing a run that would not fit in memory, before it starts."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from fgraph.errors import InferenceError

_PROCESS = Path("/proc/self")
_USABLE_SHARE = 0.8


def usable_bytes() -> float:
    """Most of the least that the machine, a control group or a Dask worker allows this process."""
    return _USABLE_SHARE * min([psutil.virtual_memory().total, *_cgroup_limits(), *_dask_limits()])


def require_memory(method: str, needed: float, advice: str = "") -> None:
    """Raise unless `needed` bytes fit. `advice` says which option would lower them."""
    usable = usable_bytes()
    if needed > usable:
        other = "plbp, which needs a few kilobytes a variable, would fit"
        raise InferenceError(
            f"{method} would need about {needed / 1e9:,.1f} GB of memory, and {usable / 1e9:,.1f} "
            f"GB is usable here. {advice.rstrip('.') + '; ' if advice else ''}{other}"
        )


def _cgroup_limits() -> Iterator[int]:
    """Containers, Slurm and systemd may set a limit on any group above the process's own."""
    for folder in _cgroup_folders():
        lines = _lines(folder / "memory.max") + _lines(folder / "memory.limit_in_bytes")
        # Version 1 also tells of the groups that a container hides.
        for line in _lines(folder / "memory.stat"):
            lines.append(line.removeprefix("hierarchical_memory_limit "))
        yield from (int(line) for line in lines if line.isdigit())


def _cgroup_folders() -> Iterator[Path]:
    groups = {}
    for line in _lines(_PROCESS / "cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in _lines(_PROCESS / "mountinfo"):
        mount, _, source = line.partition(" - ")
        kind, *_, options = source.split(" ")
        if kind not in groups or (kind == "cgroup" and "memory" not in options.split(",")):
            continue
        # A container mounts its own group, the `root`, in place of the whole tree.
        root, top = (each.replace(r"\040", " ") for each in mount.split(" ")[3:5])
        is_below = groups[kind].is_relative_to(root) and ".." not in groups[kind].parts
        own = groups[kind].relative_to(root) if is_below else PurePosixPath()
        yield from (Path(top, each) for each in (own, *own.parents))


def _dask_limits() -> Iterator[int]:
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):  # this is no worker
            if limit := distributed.get_worker().memory_manager.memory_limit:
                yield limit


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []
