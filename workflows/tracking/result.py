"""The result of `track`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from fgraph.errors import ModelError
from fgraph.graph import FactorGraph
from fgraph.models.files import json_values
from fgraph.models.network import Source
from fgraph.workflows.results import saving, words
from fgraph.workflows.results.scoring import TrackScore, score_track
from fgraph.workflows.tracking.fitting import Fit
from fgraph.workflows.tracking.log_graph import log_graph
from fgraph.workflows.tracking.record import TrackRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Track(TrackRecord):
    """Where the nodes were over time.

    Attributes:
        table: a row for each node that is not exact and each time at which it has a row: mean,
            covariance, status, velocity, and both places of an ambiguous node. With odometry, also
            `heading` and `var_heading`, in radians.
        noise: what was learned, a row for each moving node.
        residuals: a row for each measurement that was used, against the smoothed track.
        set_aside: for each reason, the numbers of the rows that were not used.
        warnings: reasons to doubt the result.
        outline: the edges (count, 2, 2) of the stated area, on the map.
    """

    _fits: tuple[Fit, ...] = field(default=())

    def score(self, truth: Source, *, after: float = 0.0) -> TrackScore:
        """Compare with true positions, leaving out the log's first `after` seconds."""
        return score_track(self.table, truth, self.network, after)

    def graph(self) -> FactorGraph:
        """The whole log under the learned noise, for `infer` and `compare`.

        The state of "a" at its k-th row of `table` is the variable "a[k]". Outliers are left out.
        """
        if "heading" in self.table:
            raise ModelError("a track with odometry cannot be turned into a graph")
        return log_graph(self._fits, self.network.ids)

    def plot(self, truth: Source | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the anchors, the tracks and some of their 95% regions from above."""
        from fgraph.workflows.tracking.plot import plot_track

        return plot_track(self, None if truth is None else self.score(truth), ax)

    def to_dict(self, truth: Source | None = None) -> dict[str, Any]:
        """The whole result as JSON values."""
        return json_values(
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
        saving.save(self, path, truth, report_of, self.network.local_frame)

    def _repr_html_(self) -> str:
        return words.notebook_html(repr(self), self.table)


def report_of(track: Track, truth: Source | None) -> str:
    from fgraph.workflows.tracking.report import track_page

    return track_page(track, None if truth is None else track.score(truth))
