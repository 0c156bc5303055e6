"""How tracking time grows with the log, and what a step of the five-sensor scenario costs."""

from functools import partial

from benchmarks.common import publish, seconds
from benchmarks.tracking_logs import simulated_log
from benchmarks.tracking_meyer import PARTICLE_RUNS, SIGMA_POINTS, particle_methods, tracked
from fgraph.models.papers.meyer import meyer_scenario
from fgraph.workflows import track

STEPS = 15


def main() -> None:
    methods, times = {"`spbp`": SIGMA_POINTS}, {}
    for particles in PARTICLE_RUNS:
        methods |= particle_methods(particles)
    for label, method in methods.items():
        tracked(method, [meyer_scenario(steps=2)])
        times[label] = seconds(partial(tracked, method, [meyer_scenario(steps=STEPS)])) / STEPS
    rows = [
        {"Method": x, "ms a step": f"{1e3 * t:.0f}", "Over `spbp`": f"{t / times['`spbp`']:.1f}"}
        for x, t in times.items()
    ]
    publish("tracking.md", "meyer-speed", rows)

    logs, rows = [simulated_log(seconds=length, outliers=0.05) for length in (500, 5000)], []
    for smooth in (False, True):
        runs = [partial(track, log.ranges, log.anchors, smooth=smooth) for log in logs]
        runs[0]()
        short, long = seconds(runs[0], 3), seconds(runs[1])
        rows.append(
            {
                "`track`": "Smoothed" if smooth else "Filtered",
                "5,000 rows (s)": f"{short:.2f}",
                "50,000 rows (s)": f"{long:.2f}",
                "Ratio": f"{long / short:.1f}",
            }
        )
    publish("tracking.md", "length", rows)


if __name__ == "__main__":
    main()
