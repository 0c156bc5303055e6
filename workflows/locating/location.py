"""The result of `locate`."""

import dataclasses
import html
import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from fgraph.models.assumptions import Assumptions
from fgraph.models.network import Network, Source
from fgraph.posterior import Posterior
from fgraph.workflows.locating import advice
from fgraph.workflows.locating.estimates import Estimates
from fgraph.workflows.locating.suggestions import Radio, suggest
from fgraph.workflows.results import saving, scoring, tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from fgraph.workflows.locating.fitting import Fit


@dataclass(frozen=True, repr=False, eq=False)
class Location:
    """Where a network's nodes are, how sure that is, and what would make it surer."""

    network: Network
    _fit: "Fit"
    _assumptions: Assumptions

    @property
    def posterior(self) -> Posterior:
        """Its variables are named by the nodes' ids; with a stated height they are (x, y)."""
        return self._fit.posterior

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each node that is not exact: mean, covariance, status and heaviest mode."""
        return tables.node_table(self._estimates, self.network.local_frame)

    @cached_property
    def modes(self) -> pd.DataFrame:
        """A row for each mode of each doubtful node: its `weight`, mean and covariance."""
        return tables.mode_table(self._estimates, self.network.local_frame)

    @cached_property
    def links(self) -> pd.DataFrame:
        """A row for each link: what was `measured` and `expected`, and if it is `distrusted`."""
        return tables.link_table(self._fit, self._estimates.ids)

    @property
    def noise(self) -> dict[str, tuple[float, float]]:
        """What was learned about the noise: an estimate and its sd (or NaN) for each name."""
        return self._fit.noise

    @property
    def set_aside(self) -> dict[str, np.ndarray]:
        """For each reason, the numbers of the rows that were not used."""
        return self._fit.links.set_aside

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the result."""
        return tuple(dict.fromkeys([*self._fit.warnings, *self.posterior.diagnostics.warnings]))

    def suggestions(self, most: int = 50) -> pd.DataFrame:
        """The further measurement that would tell most, for the `most` worst doubtful nodes.

        Returns:
            `id`; the node to `measure_to`, or None where only a new anchor helps; the place
            `x`, `y`, `z` of either; the expected information in `bits`; `sd_now` and the
            `sd_after` a reading; and the `chance` that the two are in reach of each other.
        """
        radio = Radio.of(self._estimates, self._fit)
        return suggest(self._estimates, self._neighbours, radio, self._estimates.doubtful[:most])

    def score(self, truth: Source) -> scoring.Score:
        """Compare with true positions, from a file or a DataFrame."""
        return scoring.score(self._estimates, scoring.true_positions(truth, self.network))

    def plot(self, truth: Source | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the anchors, the links and the 95% regions from above."""
        from fgraph.workflows.locating.map_plot import plot_map

        return plot_map(self, None if truth is None else self.score(truth), ax)

    def to_dict(self, truth: Source | None = None) -> dict[str, Any]:
        """The whole result as JSON values."""
        return saving.json_values(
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
                "notes": self.network.notes,
                "warnings": self.warnings,
                "diagnostics": dataclasses.asdict(self.posterior.diagnostics),
                "score": None if truth is None else self.score(truth).to_dict(),
            }
        )

    def save(self, path: str | os.PathLike[str], truth: Source | None = None) -> None:
        """Write what the ending of `path` asks for. An existing file stays whole if this fails.

        `.geojson`: the table as points. `.json`: `to_dict`. `.html`: the report. `.png`, `.svg`
        or `.pdf`: the plot. `.nc`: the posterior. Anything else: the table as CSV.
        """
        saving.save_location(self, path, truth)

    def __repr__(self) -> str:
        return advice.headline(self)

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.table.to_html(max_rows=12, index=False)}"

    @cached_property
    def _estimates(self) -> Estimates:
        return Estimates.of(self.network, self.posterior, self._assumptions.height)

    @cached_property
    def _neighbours(self) -> sparse.csr_array:
        """(nodes, nodes) and symmetric, with an entry for each linked pair."""
        links, count = self._fit.links, len(self.network.ids)
        pattern = sparse.csr_array((np.ones(len(links), bool), (links.a, links.b)), (count, count))
        return pattern + pattern.T

    @cached_property
    def _anchored(self) -> np.ndarray:
        """A mask of the nodes with a path of links to a node whose position was given."""
        groups = sparse.csgraph.connected_components(self._neighbours, directed=False)[1]
        return np.isin(groups, groups[np.isfinite(self.network.sd)])
