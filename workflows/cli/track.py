"""`fgraph track`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from fgraph.workflows.cli.cache import compile_cache
from fgraph.workflows.cli.options import AsJson, Inputs, NoCache, Report, Truth, option
from fgraph.workflows.cli.output import print_json, print_table, say
from fgraph.workflows.cli.running import progress


@dataclass(frozen=True)
class Model:
    """What the user states about the log."""

    sigma: Annotated[
        float | None,
        option("Model", "The noise's sd. Without it, noise and scale are learned.", metavar="S"),
    ] = None
    nlos_mean: Annotated[
        float | None, option("Model", "The mean excess of rows marked nlos.", metavar="M")
    ] = None
    acceleration: Annotated[
        float | None,
        option("Model", "The sd of a velocity's change in 1 s; else learned.", metavar="A"),
    ] = None
    height: Annotated[
        float | None, option("Model", "The height of the moving nodes.", metavar="Z")
    ] = None


def track(
    inputs: Inputs,
    model: Model,
    moving: Annotated[
        list[str] | None,
        option("Model", "A node that moves, though the anchors give its start.", metavar="ID"),
    ] = None,
    smooth: Annotated[
        bool, option("Run", "Let each position use the later ranges too.", "--smooth")
    ] = False,
    truth: Truth = None,
    out: Annotated[
        Path | None, option("Output", "Write the tracks: .csv, .geojson or .json.", metavar="FILE")
    ] = None,
    report: Report = None,
    plot: Annotated[
        Path | None, option("Output", "Draw the tracks: .png, .svg or .pdf.", metavar="FILE")
    ] = None,
    as_json: AsJson = False,
    seed: Annotated[int, option("Run", "Ignored: tracking draws nothing.", hidden=True)] = 0,
    no_cache: NoCache = False,
) -> None:
    """Follow moving nodes through a log of ranges with times."""
    from fgraph.workflows.cli.files import Files
    from fgraph.workflows.results.scoring import true_track
    from fgraph.workflows.tracking import record, tracking
    from fgraph.workflows.tracking.result import report_of

    files = Files(out, report, plot)
    files.check(inputs.ranges, inputs.anchors, truth)
    network, truths = inputs.read(truth, true_track)
    files.check_for(network)

    with compile_cache(not no_cache), progress("Tracking") as advance:
        result = tracking.track(
            network, smooth=smooth, moving=moving or (), progress=advance, **vars(model)
        )
    files.write(result, truths, report_of)
    if as_json:
        print_json(result.to_dict(truths))
        return
    for cells in (record.last_position_cells(result), record.noise_cells(result)):
        print_table(cells, left=("id", "status"))
        say()
    say(repr(result), "bold")
    if rows := record.set_aside(result):
        say(f"Set aside {rows}")
    if truths is not None:
        say(repr(result.score(truths)), "bold")
    if out is None:
        say("--out FILE.csv writes every position", "dim")
