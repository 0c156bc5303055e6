"""The files that a command writes its result to."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from fgraph.models.network import Network
from fgraph.workflows.cli.output import tell
from fgraph.workflows.cli.running import check_outputs, progress
from fgraph.workflows.results import saving


class Files(NamedTuple):
    out: Path | None
    report: Path | None
    plot: Path | None

    def check(self, *inputs: Path | None) -> None:
        """Before anything is read."""
        check_outputs(self, inputs)
        if self.plot is not None:
            saving.check_picture(self.plot)

    def check_for(self, network: Network) -> None:
        if self.out is not None:
            saving.check_ending(self.out, network.local_frame)

    def write(
        self, result: saving.Result, truth: pd.DataFrame | None, page: saving.Reporter
    ) -> None:
        """After printing the result's warnings."""
        for warning in result.warnings:
            tell("warning", warning)
        with progress("Writing"):
            for path in filter(None, (self.out, self.plot)):
                result.save(path, truth)
            if self.report is not None:
                saving.write_text(page(result, truth), self.report)
