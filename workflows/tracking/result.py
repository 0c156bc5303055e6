"""The result of `track`."""

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fgraph.diagnostics import Status
from fgraph.models.files import write_csv, write_geojson
from fgraph.models.network import Network, Source
from fgraph.workflows.locating.advice import counted
from fgraph.workflows.results import saving
from fgraph.workflows.tracking.scoring import TrackScore, score

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Track:
    """Where the nodes were over time.

    Attributes:
        table: a row for each node that is not exact and each time at which it has a range: mean,
            covariance, status, velocity and heaviest mode.
        noise: what was learned, a row for each moving node.
        residuals: a row for each range that was used, against the smoothed track.
        set_aside: for each reason, the numbers of the rows that were not used.
        warnings: reasons to doubt the result.
    """

    network: Network
    smoothed: bool
    table: pd.DataFrame
    noise: pd.DataFrame
    residuals: pd.DataFrame
    set_aside: dict[str, np.ndarray]
    warnings: tuple[str, ...]

    def score(self, truth: Source, *, after: float = 0.0) -> TrackScore:
        """Compare with true positions, leaving out the log's first `after` seconds."""
        return score(self.table, truth, self.network, after)

    def plot(self, truth: Source | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the anchors, the tracks and some of their 95% regions from above."""
        from fgraph.workflows.tracking.plot import plot_track

        return plot_track(self, None if truth is None else self.score(truth), ax)

    def to_dict(self, truth: Source | None = None) -> dict[str, Any]:
        """The whole result as JSON values."""
        return saving.json_values(
            {
                "smoothed": self.smoothed,
                "positions": self.table,
                "noise": self.noise,
                "outliers": self.residuals.loc[self.residuals["outlier"], "row"].to_numpy(),
                "set_aside": self.set_aside,
                "notes": self.network.notes,
                "warnings": self.warnings,
                "score": None if truth is None else self.score(truth).to_dict(),
            }
        )

    def save(self, path: saving.Destination, truth: Source | None = None) -> None:
        """Write what the ending of `path` asks for. An existing file stays whole if this fails.

        `.geojson`: the table as points. `.json`: `to_dict`. `.html`: the report. `.png`, `.svg`
        or `.pdf`: the plot. Anything else: the table as CSV.
        """
        ending = saving.check_ending(path, self.network.local_frame)
        if ending == ".geojson":
            write_geojson(self.table, self.network.local_frame, path)
        elif ending == ".json":
            saving.write_text(saving.json_text(self.to_dict(truth)), path)
        elif ending in (".html", ".htm"):
            from fgraph.workflows.tracking.report import track_page

            saving.write_text(track_page(self, truth), path)
        elif ending in saving.PICTURES:
            from fgraph.workflows.locating.map_plot import blank_figure

            figure = blank_figure()
            self.plot(truth, ax=figure.subplots())
            saving.write_figure(figure, path)
        else:
            write_csv(self.table, path)

    def __repr__(self) -> str:
        counts = {status: int((self.table["status"] == status.value).sum()) for status in Status}
        listed = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
        nodes, ranges = (
            counted(len(self.noise), "moving node"),
            counted(len(self.residuals), "range"),
        )
        return f"{'Smoothed' if self.smoothed else 'Filtered'} {nodes} from {ranges}: {listed}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.table.to_html(max_rows=12, index=False)}"
