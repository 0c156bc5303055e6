"""Telling a range of 0 that means "no reply" from one between two nodes at the same place."""

import numpy as np
import pandas as pd

from fgraph.models.log import Log

_MOST_WITNESSES = 12
# A lone zero is believed unless other ranges differ by this share from what it implies.
_LONE_SHARE = 0.3


def unanswered_zeros(log: Log, links: pd.DataFrame, slack: float) -> np.ndarray:
    """A mask of the rows that read 0 although their two nodes are apart.

    Args:
        links: a, b, value and sd, of the rows that are not 0, with a below b.
        slack: how far noise may move a range.
    """
    a, b, value = (log.rows[name].to_numpy() for name in ("a", "b", "value"))
    zeros = (value == 0) & (a >= 0) & (b >= 0) & (a != b)
    ends = pd.DataFrame({"a": np.minimum(a, b)[zeros], "b": np.maximum(a, b)[zeros]})
    pairs, is_lone = ends.drop_duplicates(ignore_index=True), len(ends) == 1
    own = pairs.merge(links, how="left")
    is_repeated = own["value"].notna().to_numpy()
    # One zero among good repeats shows no habit of the device: it is a stray like any other.
    noise = np.where(own["sd"] > 0, 7 * own["sd"] * np.sqrt(own["count"]), np.inf)
    by_repeats = (own["value"].abs().to_numpy() > np.minimum(noise, slack)) & (not is_lone)
    against = _share_against(log, pairs, links, slack, _LONE_SHARE * is_lone)
    is_apart = np.where(is_repeated, by_repeats, against >= 0.5)
    # With no witness, a zero means what the others do, and no node is on top of two more.
    is_unwitnessed = ~is_repeated & np.isnan(against)
    nodes = pairs[is_unwitnessed].to_numpy().ravel()
    is_apart |= is_unwitnessed & (is_apart.any() or len(np.unique(nodes)) < len(nodes))
    zeros[zeros] = ends.merge(pairs.assign(apart=is_apart), how="left")["apart"].to_numpy(bool)
    return zeros


def _share_against(
    log: Log, pairs: pd.DataFrame, links: pd.DataFrame, slack: float, share: float
) -> np.ndarray:
    """Two nodes at one place are equally far from any third. NaN where no third one tells."""
    lengths = _both_ways(links[["a", "b", "value"]])
    thirds = lengths.groupby("a").head(_MOST_WITNESSES).set_axis(["a", "third", "from_a"], axis=1)
    trios = _both_ways(pairs.assign(pair=pairs.index)).merge(thirds)
    trios = trios.merge(lengths.set_axis(["b", "third", "from_b"], axis=1), how="left")
    exact = np.where(log.sd[:, None] == 0, log.positions, np.nan)
    surveyed = np.linalg.norm(exact[trios["b"]] - exact[trios["third"]], axis=1)
    from_b = np.where(np.isnan(surveyed), trios["from_b"], surveyed)
    excess = ((trios["from_a"] - from_b).abs() - slack - share * from_b).dropna()
    against = (excess > 0).groupby(trios["pair"]).mean().reindex(pairs.index).to_numpy(float)
    apart = np.linalg.norm(exact[pairs["a"]] - exact[pairs["b"]], axis=1)
    return np.where(np.isnan(apart), against, apart > slack)


def _both_ways(table: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([table, table.rename(columns={"a": "b", "b": "a"})], ignore_index=True)
