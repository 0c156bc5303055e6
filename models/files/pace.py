"""Telling from how fast the ranges change whether their times can be seconds."""

import numpy as np
import pandas as pd

# In m/s. Milliseconds read as seconds put anything up to a car in town below the first.
_SLOWEST, _FASTEST = 0.02, 1000.0
_ROWS_SAMPLED = 200_000
_FEWEST_CHANGES = 8


def check_pace(ranges: pd.DataFrame) -> list[str]:
    """Warn if the times, which were assumed to be seconds, give the nodes an unlikely speed."""
    speed = _range_rate(ranges.iloc[:_ROWS_SAMPLED]) if "range" in ranges else None
    if speed is None or _SLOWEST <= speed <= _FASTEST:
        return []
    if speed > _FASTEST:
        doubt, unit = "fast. Are they minutes, hours or days?", "min"
    else:
        unit = "ms" if speed > _SLOWEST / 1e3 else "us" if speed > _SLOWEST / 1e6 else "ns"
        factor = {"ms": 1e3, "us": 1e6, "ns": 1e9}[unit]
        doubt = f"slow. If they are {unit}, that is {speed * factor:.2g} m/s."
    return [
        f"With times in seconds the ranges change by {speed:.2g} m/s, which is very {doubt} "
        f"State their unit, as with --time-unit {unit}."
    ]


@np.errstate(over="ignore", invalid="ignore")
def _range_rate(ranges: pd.DataFrame) -> float | None:
    """Over the shortest span in which the ranges change by more than noise, if they ever do."""
    rows = ranges[np.isfinite(ranges["range"]) & (ranges["range"] > 0)]
    values = rows.groupby(["a", "b", "time"], observed=True)["range"].median().reset_index()
    link = values.groupby(["a", "b"], observed=True).ngroup().to_numpy()
    time, length = values["time"].to_numpy(), values["range"].to_numpy()
    bends = np.abs(np.diff(length, 2))[link[2:] == link[:-2]]
    if len(bends) < _FEWEST_CHANGES:
        return None
    clear, lag = max(5 * np.median(bends), 0.05 * np.median(length)), 1
    while (same := link[lag:] == link[:-lag]).sum() >= _FEWEST_CHANGES:
        changes = np.abs(length[lag:] - length[:-lag])[same]
        # Most must change, so that outliers do not pass for motion.
        if (moved := changes > clear).mean() > 0.5:
            return float(np.median((changes / (time[lag:] - time[:-lag])[same])[moved]))
        lag *= 2
    return None
