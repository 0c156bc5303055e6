"""What `compare` returns."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fgraph.posterior import Posterior

LEVEL = 0.95


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Methods side by side. It prints as one table; docs/validation.md defines the columns.

    Attributes:
        by_method: a row for each method, the reference first. `note` says why a method failed,
            or what it warned about.
        by_variable: a row for each method and variable.
        posteriors: by label, for the methods that did not fail and the reference.
        failures: by label, the reason of each one that did.
        reference_label: the reference's label; None if none was asked for.
        warnings: reasons not to take the reference for the true posterior.
        truth: the flattened true values that were scored against.
    """

    by_method: pd.DataFrame
    by_variable: pd.DataFrame
    posteriors: dict[str, Posterior]
    failures: dict[str, str]
    reference_label: str | None
    warnings: tuple[str, ...]
    truth: dict[str, np.ndarray]

    @property
    def reference(self) -> Posterior | None:
        """The reference's posterior, unless it failed."""
        return None if self.reference_label is None else self.posteriors.get(self.reference_label)

    @property
    def reference_trusted(self) -> bool:
        """Whether the reference ran and mixed, with nothing to warn about."""
        return self.reference is not None and not self.warnings

    @property
    def variables(self) -> list[str]:
        """The variables that the posteriors share, which are the ones compared."""
        return list(self.by_variable.index.unique("variable"))

    def __repr__(self) -> str:
        table = self._cells().rename_axis(None).to_string()
        above = [textwrap.fill(f"WARNING: {each}", 100) for each in self.warnings]
        below = [textwrap.fill(each, 100, subsequent_indent="  ") for each in self._notes()]
        return "\n".join([*above, table, *below])

    def _repr_html_(self) -> str:
        above = (f"<p><strong>Warning:</strong> {html.escape(each)}</p>" for each in self.warnings)
        below = (f"<p>{html.escape(each)}</p>" for each in self._notes())
        return "".join([*above, self._cells().to_html(), *below])

    def _cells(self) -> pd.DataFrame:
        figures = self.by_method.drop(columns=["outcome", "note"]).astype(float)
        cells = figures.map(_cell)
        cells["outcome"] = self.by_method["outcome"]
        return cells

    def _notes(self) -> list[str]:
        notes = self.by_method["note"].items()
        return [
            f"{label}: {note}" for label, note in notes if note and label != self.reference_label
        ]


def _cell(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.3g}"


def summary(rows: pd.DataFrame) -> dict[str, float]:
    """One method's figures from those of its variables."""
    figures: dict[str, float] = {}
    if "mean_error" in rows:
        with np.errstate(divide="ignore"):
            spread = np.exp(np.log(rows["spread_ratio"]).mean())
        figures |= {
            "mean_error": rows["mean_error"].mean(),
            "spread_ratio": spread,
            "wasserstein": rows["wasserstein"].mean(),
            "floor": rows["floor"].mean(),
            "missed_modes": rows["missed_modes"].sum(min_count=1),
        }
    if "error" in rows:
        figures |= {
            "rmse": np.sqrt(np.square(rows["error"]).mean()),
            "coverage": (rows["level"].dropna() <= LEVEL).mean(),
            "nees": rows["nees"].mean(),
        }
    return figures
