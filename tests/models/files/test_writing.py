import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fgraph.errors import InputError
from fgraph.models.files import LocalFrame, read_truth, write_csv, write_geojson

IDS = ["007", "7", "1E3", "NA", "-1", "<b>", "=1+1", "'=1+1", "@A1", "-1+A1", 'a,"b"', "é"]


@pytest.mark.parametrize("dtype", [str, "category"])
def test_csv_keeps_ids_and_digits_and_holds_no_formula(tmp_path, dtype):
    x, y = np.random.default_rng(0).normal(size=(2, len(IDS))) + np.array([[0], [5572094]])
    frame = pd.DataFrame({"id": pd.Series(IDS, dtype=dtype), "x": x, "y": y})
    write_csv(frame, tmp_path / "out.csv")
    written = [line.split(",")[0] for line in (tmp_path / "out.csv").read_text("utf-8").split()]
    assert written[1:11] == [*IDS[:6], "'=1+1", "''=1+1", "'@A1", "'-1+A1"]
    assert read_truth(tmp_path / "out.csv").to_dict("list") == frame.to_dict("list")


def test_a_failed_write_leaves_the_old_file(saved, tmp_path):
    class Unprintable:
        def __str__(self):
            raise KeyboardInterrupt

    path = saved("old")
    with pytest.raises(KeyboardInterrupt):
        write_csv(pd.DataFrame({"id": [Unprintable()]}), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    with pytest.raises(InputError, match="does not exist"):
        write_csv(pd.DataFrame({"id": ["A"]}), tmp_path / "absent" / "out.csv")


def test_geojson(tmp_path):
    path = tmp_path / "out.geojson"
    frame = pd.DataFrame({"id": ["007", "B"], "x": [0, np.nan], "y": 0, "z": 2, "sd": [1, np.inf]})
    write_geojson(frame, LocalFrame(47.37, 8.54), path)
    placed, lost = json.loads(path.read_text())["features"]
    assert placed["geometry"]["coordinates"] == pytest.approx([8.54, 47.37])
    assert placed["properties"] == {"id": "007", "z": 2, "sd": 1}
    assert lost["geometry"] is None
    assert lost["properties"]["sd"] is None


def test_heavy_libraries_load_only_when_needed():
    code = (
        "import sys, fgraph.models.files\n"
        "assert not {'jax', 'numpyro', 'pyproj', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[3])
