"""What `locate` found: the record that the advice, the plot and the report are made from."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from fgraph.workflows.locating.fitting import Fit
from fgraph.workflows.locating.suggestions import Radio, suggest
from fgraph.workflows.results import tables
from fgraph.workflows.results.estimates import Estimates

_DISTRUSTED_FROM = 0.5


class Solution:
    """A fit, laid over its network's nodes and links. `Location` documents the tables."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.network, self.kind = fit, fit.survey.network, fit.survey.kind
        self.assumptions = fit.survey.assumptions
        self.distrusted = fit.outlier_probability > _DISTRUSTED_FROM
        self.warnings = tuple(dict.fromkeys([*fit.warnings, *fit.posterior.diagnostics.warnings]))

    @cached_property
    def estimates(self) -> Estimates:
        return Estimates.of(self.network, self.fit.posterior, self.assumptions.height)

    @cached_property
    def table(self) -> pd.DataFrame:
        return tables.node_table(self.estimates, self.network.local_frame)

    @cached_property
    def links(self) -> pd.DataFrame:
        fit, links, names = self.fit, self.fit.links, pd.Index(self.network.ids, dtype=object)
        columns = {
            "a": pd.Categorical.from_codes(links.a, names),
            "b": pd.Categorical.from_codes(links.b, names),
            "rows": links.count,
            "measured": links.value,
            "expected": fit.predicted,
            "residual": links.value - fit.predicted,
            "sd": fit.link_sd,
            "outlier_probability": fit.outlier_probability,
            "distrusted": self.distrusted,
        }
        return pd.DataFrame(columns)

    @cached_property
    def neighbours(self) -> sparse.csr_array:
        """(nodes, nodes) and symmetric, with an entry for each linked pair."""
        links, count = self.fit.links, len(self.network.ids)
        pattern = sparse.csr_array((np.ones(len(links), bool), (links.a, links.b)), (count, count))
        return pattern + pattern.T

    @cached_property
    def anchored(self) -> np.ndarray:
        """A mask of the nodes with a path of links to a node whose position was given."""
        groups = sparse.csgraph.connected_components(self.neighbours, directed=False)[1]
        return np.isin(groups, groups[np.isfinite(self.network.sd)])

    def suggestions(self, most: int) -> pd.DataFrame:
        radio = Radio.of(self.estimates, self.fit)
        return suggest(self.estimates, self.neighbours, radio, self.estimates.doubtful[:most])
