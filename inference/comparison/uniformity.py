"""Testing whether the ranks of simulation-based calibration are uniform."""

import numpy as np
import pandas as pd
from scipy import stats

FIT = "fit"


def quantity_p_values(ranks: pd.DataFrame) -> pd.Series:
    """For each column: Kolmogorov-Smirnov on the ranks for a bias, and folded for the spread."""

    def p_value(column: pd.Series) -> float:
        values = column.dropna().to_numpy()
        found = (stats.ks_1samp(each, stats.uniform.cdf).pvalue for each in (values, _fold(values)))
        return min(1.0, 2 * min(found))

    return ranks.apply(p_value)


def overall_p_value(ranks: pd.DataFrame, of_quantities: pd.Series) -> float:
    """Bonferroni's bound over each quantity's test and two tests that pool the variables.

    The first find one variable that is far off, the second a slight fault that all share. Ranks
    of one run depend on each other, so a run's mean is one observation.
    """
    is_fit = ranks.columns.get_level_values("quantity") == FIT
    pooled = min(_mean_is_half(_fold(ranks.loc[:, ~is_fit])), _mean_is_half(ranks.loc[:, is_fit]))
    return min(1.0, 2 * min(len(of_quantities) * of_quantities.min(), 2 * pooled))


def _fold(ranks: pd.DataFrame | np.ndarray) -> pd.DataFrame | np.ndarray:
    return abs(2 * ranks - 1)


def _mean_is_half(ranks: pd.DataFrame) -> float:
    means = ranks.mean(axis=1).dropna()
    return float(stats.ttest_1samp(means, 0.5).pvalue) if len(means) > 1 else 1.0
