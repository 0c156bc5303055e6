import os
import shlex
import sys
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return DATA


@pytest.fixture(scope="session")
def example_environment(tmp_path_factory):
    """Variables under which examples run this checkout, share compiled code, and touch no home."""
    home = tmp_path_factory.mktemp("examples")
    for name, arguments in (("python", ""), ("fgraph", "-m fgraph")):
        (home / name).write_text(
            f'#!/bin/sh\nexec {shlex.quote(sys.executable)} {arguments} "$@"\n'
        )
        (home / name).chmod(0o755)
    folders = ("XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR", "IPYTHONDIR", "JUPYTER_DATA_DIR")
    return {name: str(home / name.lower()) for name in folders} | {
        "PATH": f"{home}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT),
        "MPLCONFIGDIR": matplotlib.get_cachedir(),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
