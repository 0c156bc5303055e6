"""The result of every backend."""

import html
import math
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from fgraph.diagnostics import Status
from fgraph.marginals import Marginals

if TYPE_CHECKING:
    import pandas as pd


class Posterior(Marginals):
    """Beliefs about a graph's variables (see `Marginals`), and the ways to export them."""

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each variable: `mean_i`, `sd_i` and `cov_i_j` of its entries, and `status`.

        Discrete variables add `p_k`, the probability of each value.
        """
        import pandas as pd

        sizes = np.array([math.prod(shape) for shape in self.shapes])
        width = range(sizes.max())
        columns: dict[str, Any] = {}
        for i in width:
            columns[f"mean_{i}"] = np.where(i < sizes, self.means[:, i], np.nan)
        for i in width:
            columns[f"sd_{i}"] = np.where(i < sizes, np.sqrt(self.covs[:, i, i]), np.nan)
        for i, j in ((i, j) for i in width for j in width if i < j):
            columns[f"cov_{i}_{j}"] = np.where(j < sizes, self.covs[:, i, j], np.nan)
        found = [self.discrete.get(name, ()) for name in self.names]
        for k in range(max(map(len, found))):
            columns[f"p_{k}"] = [each[k] if k < len(each) else np.nan for each in found]
        flagged = self.diagnostics.flagged()
        columns["status"] = [flagged.get(name, Status.OK).value for name in self.names]
        return pd.DataFrame(columns, index=pd.Index(self.names, name="variable"))

    def to_arviz(
        self,
        variables: Any = None,
        *,
        draws: int = 1000,
        seed: int = 0,
        pointwise: bool | None = None,
    ) -> Any:
        """ArviZ's form of the posterior: an `InferenceData` on ArviZ 0.23, a `DataTree` on 1.x.

        A sampler's chains come as they are. Other beliefs become one chain of `draws`
        independent draws, on which R-hat and ESS say nothing about the method.

        Args:
            variables: the ones to include, in place of all.
            pointwise: with a sampler's draws, add each measurement's log likelihood and
                predictive draws. By default they are added where they take under 1 GB.
        """
        from fgraph.arviz_data import to_arviz

        return to_arviz(self, self.rows_of(variables), draws, seed, pointwise)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file. An existing file stays whole if this fails."""
        from fgraph.storage import save

        save(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Posterior":
        """Read a file that `save` wrote."""
        from fgraph.storage import load

        return load(path, Posterior)

    def __repr__(self) -> str:
        return f"Posterior of {len(self.names):,} variables by {self.diagnostics}"

    def _repr_html_(self) -> str:
        table = self.to_dataframe().to_html(max_rows=12, na_rep="")
        return f"<pre>{html.escape(repr(self))}</pre>{table}"
