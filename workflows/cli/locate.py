"""`fgraph locate`."""

from pathlib import Path
from typing import Annotated

from fgraph.workflows.cli.cache import compile_cache
from fgraph.workflows.cli.options import (
    AsJson,
    Dim,
    FrameNodes,
    Inputs,
    MapPlot,
    Method,
    Model,
    NoCache,
    Report,
    Seed,
    Settings,
    Truth,
    backend,
    option,
    tell_unit_doubt,
)
from fgraph.workflows.cli.output import print_json, tell
from fgraph.workflows.cli.running import progress


def locate(
    inputs: Inputs,
    model: Model,
    frame: FrameNodes = None,
    dim: Dim = None,
    truth: Truth = None,
    out: Annotated[
        Path | None,
        option("Output", "Write the positions: .csv, .geojson or .json.", metavar="FILE"),
    ] = None,
    report: Report = None,
    plot: MapPlot = None,
    as_json: AsJson = False,
    method: Method = "auto",
    settings: Settings = None,
    seed: Seed = 0,
    no_cache: NoCache = False,
) -> None:
    """Find positions and their uncertainty from ranges, angles and other measurements."""
    from fgraph.workflows.cli import summary
    from fgraph.workflows.cli.files import Files
    from fgraph.workflows.locating import locate as locating
    from fgraph.workflows.locating.location import report_of, solution_of
    from fgraph.workflows.results.scoring import true_positions

    assumptions, files = model.assumptions(), Files(out, report, plot)
    files.check(*inputs.ranges, inputs.anchors, truth, model.area_file)
    chosen = backend(method, settings)
    network, truths = inputs.read(truth, true_positions, doubts_unit=False)
    files.check_for(network)
    if "time" in network.rows and not network.rows.attrs.get("time_is_arrival"):
        tell("note", "Times are not used: for nodes that move, run `fgraph track`.")

    try:
        with compile_cache(not no_cache), progress("Locating") as advance:
            location = locating.locate(
                network,
                method=chosen,
                seed=seed,
                progress=advance,
                frame=frame,
                dim=dim,
                **assumptions,
            )
        network = solution_of(location).network
    finally:  # a wrong unit may be why it failed
        tell_unit_doubt(network)
    for note in solution_of(location).survey.notes:
        tell("note", note)
    files.write(location, truths, report_of)
    if as_json:
        print_json(location.to_dict(truths))
    else:
        summary.print_location(location, truths)
