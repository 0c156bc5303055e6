"""`fgraph locate`."""

from pathlib import Path
from typing import Annotated

from fgraph.workflows.cli.cache import compile_cache
from fgraph.workflows.cli.options import (
    AsJson,
    Inputs,
    Method,
    Model,
    NoCache,
    Report,
    Seed,
    Settings,
    Truth,
    backend,
    option,
)
from fgraph.workflows.cli.output import print_json, tell
from fgraph.workflows.cli.running import check_outputs, progress


def locate(
    inputs: Inputs,
    model: Model,
    truth: Truth = None,
    out: Annotated[
        Path | None,
        option("Output", "Write the positions: .csv, .geojson or .json.", metavar="FILE"),
    ] = None,
    report: Report = None,
    plot: Annotated[
        Path | None, option("Output", "Draw the map: .png, .svg or .pdf.", metavar="FILE")
    ] = None,
    as_json: AsJson = False,
    method: Method = "auto",
    settings: Settings = None,
    seed: Seed = 0,
    no_cache: NoCache = False,
) -> None:
    """Find positions and their uncertainty from ranges or signal strengths."""
    from fgraph.workflows.cli import summary
    from fgraph.workflows.locating import locate as locating
    from fgraph.workflows.results import saving

    assumptions = model.assumptions()
    check_outputs([out, report, plot], [inputs.ranges, inputs.anchors, truth])
    if plot is not None:
        saving.check_picture(plot)
    chosen = backend(method, settings)
    network, truths = inputs.read(truth)
    if out is not None:
        saving.check_ending(out, network.local_frame)
    if "time" in network.rows:
        tell("note", "Times are not used: for nodes that move, run `fgraph track`.")

    with compile_cache(not no_cache), progress("Locating") as advance:
        location = locating.locate(
            network, method=chosen, seed=seed, progress=advance, **assumptions
        )
    for warning in location.warnings:
        tell("warning", warning)
    with progress("Writing"):
        if out is not None:
            location.save(out, truths)
        if report is not None:
            saving.write_report(location, report, truths)
        if plot is not None:
            saving.write_picture(location, plot, truths)

    if as_json:
        print_json(location.to_dict(truths))
        return
    score = None if truths is None else location.score(truths)
    summary.print_positions(location, score)
    summary.print_findings(location)
    summary.print_summary(location, score)
