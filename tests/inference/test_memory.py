"""The memory guard, on copies of what Linux shows of control groups."""

import os
from types import SimpleNamespace

import psutil
import pytest

from fgraph import InferenceError
from fgraph.inference import memory

MACHINE, UNLIMITED = 64 * 10**9, 9223372036854771712
V1, V2 = "cgroup cgroup rw,memory", "cgroup2 cgroup2 rw,nsdelegate"


@pytest.fixture
def system(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=MACHINE))

    def lay_out(groups, root, kind, files):
        top = tmp_path / "control groups"
        mounted = str(top).replace(" ", r"\040")
        (tmp_path / "cgroup").write_text(groups + "\n")
        (tmp_path / "mountinfo").write_text(
            "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
            f"30 22 0:26 {root} {mounted} rw,nosuid shared:4 - {kind}\n"
        )
        for name, content in files.items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(f"{content}\n")

    return lay_out


LAYOUTS = {
    "container": ("0::/", "/", V2, {"memory.max": 10**9}),
    "systemd slice": (
        "0::/user.slice/run.scope",
        "/",
        V2,
        {
            "user.slice/run.scope/memory.max": "max",
            "user.slice/memory.max": 10**9,
            "system.slice/memory.max": 10**6,
        },
    ),
    "slurm job": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/",
        "/",
        V1,
        {
            "memory.limit_in_bytes": UNLIMITED,
            "other/memory.limit_in_bytes": 10**6,
            "slurm/job_7/memory.limit_in_bytes": 10**9,
            "slurm/job_7/step_0/memory.limit_in_bytes": 4 * 10**9,
        },
    ),
    "group in a container": (
        "4:memory:/docker/abc/job",
        "/docker/abc",
        V1,
        {"memory.limit_in_bytes": UNLIMITED, "job/memory.limit_in_bytes": 10**9},
    ),
    "hidden parent": (
        "4:memory:/pod/abc",
        "/pod/abc",
        V1,
        {"memory.stat": f"cache 4096\nhierarchical_memory_limit {10**9}"},
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_tightest_group_above_the_process_counts(system, name):
    system(*LAYOUTS[name])
    memory.require_memory("nbp", 0.7e9)
    with pytest.raises(InferenceError, match=r"nbp would need about 3.0 GB.* 0.8 GB.*Fewer.*plbp"):
        memory.require_memory("nbp", 3e9, "Fewer particles would help")


def test_the_machine_counts_without_proc_and_sysconf_as_on_windows(system, monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    assert memory.usable_bytes() == 0.8 * MACHINE
