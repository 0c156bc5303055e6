"""The result of `locate`."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fgraph.models.files import json_values
from fgraph.models.network import Network, Source
from fgraph.posterior import Posterior
from fgraph.workflows.locating import advice
from fgraph.workflows.locating.solution import Solution
from fgraph.workflows.locating.suggestions import suggest
from fgraph.workflows.results import saving, scoring, tables, words

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Location:
    """Where a network's nodes are, how sure that is, and what would make it surer."""

    network: Network
    _solution: Solution

    @property
    def posterior(self) -> Posterior:
        """Its variables are named by the nodes' ids; with a stated height they are (x, y)."""
        return self._solution.posterior

    @property
    def table(self) -> pd.DataFrame:
        """A row for each node that is not exact: mean, covariance, status and heaviest mode.

        In a frame that fgraph chose the exact nodes have rows too, so it can serve as anchors.
        """
        return self._solution.table

    @cached_property
    def modes(self) -> pd.DataFrame:
        """A row for each mode of each doubtful node: its `weight`, mean and covariance."""
        return tables.mode_table(self._solution.estimates, self.network.local_frame)

    @property
    def links(self) -> pd.DataFrame:
        """A row for each link: what was `measured` and `expected`, and if it is `distrusted`.

        `expected` holds the biases that were learned, and `sd` is of the error that remains.
        """
        return self._solution.links

    @property
    def noise(self) -> dict[str, tuple[float, float]]:
        """What was learned about the noise: an estimate and its sd (or NaN) for each name."""
        return self._solution.noise

    @property
    def set_aside(self) -> dict[str, np.ndarray]:
        """For each reason, the numbers of the rows that were not used."""
        return self._solution.survey.links.set_aside

    @property
    def notes(self) -> tuple[str, ...]:
        """What reading and modelling the log assumed."""
        return self._solution.network.notes + self._solution.survey.notes

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the result."""
        return self._solution.warnings

    def suggestions(self, most: int = 50) -> pd.DataFrame:
        """The further measurement that would tell most, for the `most` worst doubtful nodes.

        Inconsistent nodes get none: what they need is a check of the data that they have.

        Returns:
            `id`; the node to `measure_to`, or None where only a new anchor helps; the place
            `x`, `y`, `z` of either; the expected information in `bits`; `sd_now` and the
            `sd_after` a reading; and the `chance` that the two are in reach of each other.
        """
        return suggest(self._solution, most)

    def score(self, truth: Source) -> scoring.Score:
        """Compare with true positions, from a file or a DataFrame. A chosen frame is aligned."""
        return scoring.score(self._solution.estimates, scoring.true_positions(truth, self.network))

    def plot(self, truth: Source | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the anchors, the links and the 95% regions from above."""
        from fgraph.workflows.locating.map_plot import plot_map

        return plot_map(self._solution, None if truth is None else self.score(truth), ax)

    def to_dict(self, truth: Source | None = None) -> dict[str, Any]:
        """The whole result as JSON values."""
        frame = self.network.frame
        return json_values(
            {
                "nodes": self.table,
                "modes": self.modes,
                "suggestions": self.suggestions(),
                "links": len(self.links),
                "distrusted_links": self.links[self.links["distrusted"]],
                "noise": {
                    name: {"estimate": value, "sd": sd} for name, (value, sd) in self.noise.items()
                },
                "set_aside": self.set_aside,
                "frame": frame and [self.network.ids[node] for node in frame.nodes],
                "notes": self.notes,
                "warnings": self.warnings,
                "diagnostics": dataclasses.asdict(self.posterior.diagnostics),
                "score": None if truth is None else self.score(truth).to_dict(),
            }
        )

    def save(self, path: saving.Destination, truth: Source | None = None) -> None:
        """Write what the ending of `path` asks for. An existing file stays whole if this fails.

        `.geojson`: the table as points. `.json`: `to_dict`. `.html`: the report. `.png`, `.svg`
        or `.pdf`: the plot. `.nc`: the posterior. Anything else: the table as CSV.
        """
        if saving.check_ending(path, self.network.local_frame) == ".nc":
            self.posterior.save(path)
        else:
            saving.save(self, path, truth, report_of, self.network.local_frame)

    def __repr__(self) -> str:
        return advice.headline(self._solution)

    def _repr_html_(self) -> str:
        return words.notebook_html(repr(self), self.table)


def solution_of(location: Location) -> Solution:
    return location._solution


def report_of(location: Location, truth: Source | None) -> str:
    from fgraph.workflows.locating.report import location_page

    return location_page(location._solution, None if truth is None else location.score(truth))
