"""A track in words, the same for the terminal and the report."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from fgraph.models.network import AXES
from fgraph.workflows.locating import advice

if TYPE_CHECKING:
    from fgraph.workflows.tracking.result import Track

NOISE_KEY = (
    "A range reads scale * distance + offset, with noise of sd sigma; a link's rows count as one "
    "in every so many repeats. Acceleration is the sd of a velocity's change in one second."
)


def last_position_cells(track: "Track") -> dict[str, list[str]]:
    last = track.table.drop_duplicates("id", keep="last").sort_values("id")
    axes = [axis for axis in AXES if axis in last]
    numbers = {axis: last[axis] for axis in axes}
    numbers |= {f"sd {axis}": np.sqrt(last[f"cov_{axis}{axis}"]) for axis in axes}
    decimals = advice.decimals_for(numbers["sd x"].to_numpy())
    cells = {name: [advice.fixed(x, decimals) for x in column] for name, column in numbers.items()}
    times = [advice.fixed(each, 3) for each in last["time"]]
    return {
        "id": last["id"].tolist(),
        "last time": times,
        **cells,
        "status": last["status"].tolist(),
    }


def noise_cells(track: "Track") -> dict[str, list[str]]:
    formats: dict[str, Callable[..., str]] = {
        "id": str,
        "scale": "{:.4f}".format,
        "outliers": "{:.1%}".format,
    }
    return {
        str(name).replace("_", " "): list(map(formats.get(str(name), _number), column))
        for name, column in track.noise.items()
    }


def set_aside(track: "Track") -> str:
    reasons = track.set_aside.items()
    return ", ".join(f"{advice.counted(len(rows), 'row')} ({why})" for why, rows in reasons)


def _number(value: float) -> str:
    return "" if np.isnan(value) else advice.brief(round(value, 7))
