"""`fgraph demo`."""

from pathlib import Path
from typing import Annotated

from fgraph.workflows.cli.cache import compile_cache
from fgraph.workflows.cli.options import Method, NoCache, Report, Seed, option
from fgraph.workflows.cli.output import say
from fgraph.workflows.cli.running import progress

_SIGMA, _RADIO_RANGE = 0.5, 20.0


def demo(
    plot: Annotated[
        Path, option("Output", "Where to draw the map.", "--plot", "--out", metavar="FILE")
    ] = Path("fgraph-demo.png"),
    report: Report = None,
    method: Method = "auto",
    seed: Seed = 0,
    no_cache: NoCache = False,
) -> None:
    """Simulate a network, locate it, print the error and draw a map."""
    from fgraph.models.scenarios import cooperative_scenario
    from fgraph.workflows.cli import summary
    from fgraph.workflows.cli.files import Files
    from fgraph.workflows.locating.locate import locate
    from fgraph.workflows.locating.location import report_of

    files = Files(None, report, plot)
    files.check()
    scenario = cooperative_scenario(seed, sigma=_SIGMA, radio_range=_RADIO_RANGE)
    network, known = scenario.network, scenario.assumptions | {"radio_range": _RADIO_RANGE}
    say(
        f"Simulated {len(network.agents)} nodes and {len(scenario.anchors)} anchors in "
        f"100 x 100 m. Those within {_RADIO_RANGE:g} m measure ranges with an sd of {_SIGMA} m."
    )
    say()
    with compile_cache(not no_cache), progress("Locating") as advance:
        location = locate(
            network, method=method, seed=seed, progress=advance, frame=None, dim=None, **known
        )
    files.write(location, scenario.truth, report_of)
    summary.print_location(location, scenario.truth, positions=False)
    say(f"The map is in {plot}")
