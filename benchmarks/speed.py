"""`plbp` and the command line beside GTSAM, on 100 and 10,000 agents."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from benchmarks import rival
from benchmarks.common import publish, seconds
from benchmarks.scale import PAGE, errors_of, workload, write_files
from fgraph import FactorGraph
from fgraph.inference import infer
from fgraph.inference.comparison.scores import rmse
from fgraph.models import Scenario

SMALL_NETWORKS = 10
LARGE_TILES = 10
RIVAL = "GTSAM from the prior means, with marginals"

Result = tuple[float, Any]  # seconds, and each agent's error


def with_own_function(scenario: Scenario) -> FactorGraph:
    network, graph = scenario.network, FactorGraph()
    links = network.links(sigma=1.0)
    x = graph.variables(network.ids, dist.Normal(network.positions, network.sd[:, None]))
    noise = dist.Normal(0.0, links.sd)
    graph.observe(
        lambda a, b: jnp.linalg.norm(a - b), x[links.a], x[links.b], value=links.value, noise=noise
    )
    return graph


def race(scenario: Scenario, repeats: int) -> dict[str, Result]:
    """Every contender on one network. With one repeat, GTSAM's marginals are computed once."""
    network, graph, own = scenario.network, scenario.graph(), with_own_function(scenario)
    plbp, results = partial(infer, method="plbp"), {}
    posterior = plbp(graph)
    if len(network.ids) < 1000:
        good = rival.mds_start(network, sigma=1.0)
    else:  # classical scaling is quadratic
        good = posterior.mean(network.ids)

    def solved(start: np.ndarray, marginals: bool) -> tuple[float, float, Any]:
        runs = [rival.solve(network, start, marginals=marginals, sigma=1.0) for _ in range(repeats)]
        times = np.median([(run.solve_seconds, run.marginals_seconds) for run in runs], axis=0)
        return times[0], times[1], errors_of(scenario, runs[0].ids, runs[0].means)

    solve, marginals, errors = solved(network.positions, marginals=True)
    results[RIVAL] = solve + marginals, errors
    results["GTSAM from the prior means, without"] = solve, errors
    solve, _, errors = solved(good, marginals=False)
    results["GTSAM from a good start, with marginals"] = solve + marginals, errors
    results["GTSAM from a good start, without"] = solve, errors

    repeats *= 3
    errors, theirs = (
        errors_of(scenario, each.names, each.means) for each in (posterior, plbp(own))
    )
    fresh = [scenario.graph() for _ in range(repeats)]
    results["`plbp`, warm"] = seconds(partial(plbp, graph), repeats), errors
    results["`plbp`, warm, a user's distance function"] = (
        seconds(partial(plbp, own), repeats),
        theirs,
    )
    results["`plbp`, first run on a new graph"] = (
        seconds(lambda: plbp(fresh.pop()), repeats),
        errors,
    )
    return results


def summary(races: list[dict[str, Result]]) -> dict[str, str]:
    times = {name: np.mean([each[name][0] for each in races]) for name in races[0]}
    return {
        name: f"{duration(time)}, {times[RIVAL] / time:.1f}x, "
        f"{rmse([each[name][1] for each in races]):.2f} m"
        for name, time in times.items()
    }


def duration(time: float) -> str:
    return f"{1000 * time:.3g} ms" if time < 0.9995 else f"{time:.3g} s"


def set_up(scenario: Scenario) -> dict[str, str]:
    """Call it before anything else has compiled this size."""
    network = scenario.network
    cold, warm = (seconds(lambda: infer(network.graph(sigma=1.0), "plbp")) for _ in range(2))
    return {
        "Building fgraph's graph": duration(seconds(lambda: network.graph(sigma=1.0), 3)),
        "Compiling `plbp`, once for each size": duration(cold - warm),
    }


def processes(
    folder: Path, small: Scenario, large: Scenario, rivals: float
) -> list[dict[str, str]]:
    """Whole runs of the command line, with an empty compile cache and then with a full one."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}

    def timed(*arguments: Any, repeats: int = 1) -> float:
        command = [sys.executable, *map(str, arguments)]
        run = partial(subprocess.run, command, env=environment, check=True, capture_output=True)
        return seconds(run, repeats)

    imports, rows = timed("-c", "import jax, numpyro, pandas", repeats=5), []
    for scenario, method, repeats, label, yardstick in [
        (small, "plbp", 5, "importing JAX, NumPyro and pandas", imports),
        (large, "auto", 1, "GTSAM's solve and marginals", rivals),
    ]:
        ranges, anchors = write_files(scenario, folder)
        command = "-m", "fgraph", "locate", ranges, "--anchors", anchors, "--sigma", 1
        command += "--method", method, "--out", folder / "out.csv"
        first, again = timed(*command), timed(*command, repeats=repeats)
        rows.append(
            {
                "Command": f"`locate --method {method}`",
                **accuracy(scenario, pd.read_csv(folder / "out.csv", dtype={"id": str})),
                "First run": duration(first),
                "From the cache": duration(again),
                "Yardstick": f"{label}: {duration(yardstick)}",
                "Both runs over it": f"{first / yardstick:.2f}, {again / yardstick:.2f}",
            }
        )
    return rows


def accuracy(scenario: Scenario, table: pd.DataFrame) -> dict[str, str]:
    agents = scenario.anchors["id"][scenario.anchors["sd"] > 1]
    table, truth = (each.set_index("id").loc[agents] for each in (table, scenario.truth))
    gaps = (table[["x", "y"]] - truth).to_numpy()
    covs = table[["cov_xx", "cov_xy", "cov_xy", "cov_yy"]].to_numpy().reshape(-1, 2, 2)
    squared = np.einsum("ni,nij,nj->n", gaps, np.linalg.inv(covs), gaps)
    return {
        "Agents": f"{len(agents):,}",
        "RMSE": f"{rmse(np.linalg.norm(gaps, axis=1)):.2f} m",
        "In the 95% ellipse": f"{np.mean(squared <= -2 * np.log(0.05)):.1%}",
    }


def main() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    small, large = [workload(1, seed) for seed in range(SMALL_NETWORKS)], workload(LARGE_TILES)
    preparing = set_up(small[0]), set_up(large)
    races = [race(each, repeats=3) for each in small], [race(large, repeats=1)]
    few, many = (summary(each) | more for each, more in zip(races, preparing, strict=True))
    rows = [{"": name, "100 agents": few[name], "10,000 agents": many[name]} for name in few]
    publish(PAGE, "rival", rows)
    with tempfile.TemporaryDirectory() as folder:
        publish(PAGE, "processes", processes(Path(folder), small[0], large, races[1][0][RIVAL][0]))


if __name__ == "__main__":
    main()
