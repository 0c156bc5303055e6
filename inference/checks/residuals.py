"""Whether the measurements are plausible at the answer, under the noise that the graph states.

Chi-squared tests of the summed misfits: one over each variable's own measurements, and one over
each connected part of the graph, which finds a strain that is spread too thinly for the first.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse, special
from scipy.sparse import csgraph

from fgraph.diagnostics import Status
from fgraph.errors import name_some
from fgraph.flat import FlatGraph
from fgraph.inference.backend import Beliefs
from fgraph.inference.checks.misfits import as_chi_squared, deviances, least_deviances
from fgraph.inference.checks.surprises import least_surprises, surprises
from fgraph.inference.poses.ties import pose_ties
from fgraph.moments import is_gaussian
from fgraph.numerics.gaussians import variances
from fgraph.numerics.shapes import RowMask

# The false discovery rate: about this share of sound graphs gets a flag, whatever their size.
FALSE_ALARMS = 0.005
_SUSPICIOUS, _LEAST_SPARE = 0.1, 2.5
# With many measurements a slight excess is significant, yet harmless below this ratio of variances.
_HARMLESS = 1.5
# One entry's misfit counts up to this in a whole part, so that one outlier does not condemn it.
_MOST_POOLED = 16.0
# Draws tell the effective number of parameters only roughly; this share of it is counted.
_SURE_SHARE = 0.9
_STATE_COUNTS, _MOST_MISFITS = (8, 32, 128), 1_000_000
_IMPOSSIBLE = 1e12
_NAMED = 3
# A closure as rare as this counts as false.
_LET_GO = 0.02


class Misfits(NamedTuple):
    """Of all measurements, group after group.

    Attributes:
        squares: at the means, and then at some of a sampler's draws.
        sizes: the entries of each measured value.
        touches: (rows, factors), 1 where a variable is among the function's arguments.
    """

    squares: Float[np.ndarray, "states factors"]
    sizes: Float[np.ndarray, " factors"]
    touches: sparse.csr_array


def with_misfits(graph: FlatGraph, beliefs: Beliefs) -> Beliefs:
    groups = {i: x for i, x in enumerate(graph.arrays.factors) if x.kind.is_observed}
    if not groups:
        return beliefs
    is_learned = any(group.kind.noise_program for group in groups.values())
    noises = graph.noise_moments_at(beliefs.means) if is_learned else graph.noise_moments
    counts = [len(graph.factor_numbers(index)) for index in groups]
    parts = [_deviances(graph, beliefs, i, noises[i], sum(counts)) for i in groups]
    sizes = np.repeat([float(group.value.shape[1]) for group in groups.values()], counts)
    misfits = Misfits(np.maximum(np.hstack(parts), 0), sizes, _touches(graph, list(groups)))
    if not (rows := _contradicted(graph, beliefs, misfits)).any():
        return beliefs
    if graph.copies > 1:  # each of these graphs is judged again, alone
        return beliefs.flagging(Status.INCONSISTENT, rows)
    # A heavy tail makes a deviance less rare than it seems. That is slow to work out.
    for place, (index, group) in enumerate(groups.items()):
        if (noise := noises[index]) and group.kind.noise and not is_gaussian(group.kind.noise):
            parts[place] = as_chi_squared(group, noise, beliefs.means, parts[place])
        elif group.kind.likelihood:
            parts[place] = _deviances(graph, beliefs, index, None, sum(counts), thorough=True)
    misfits = misfits._replace(squares=np.hstack(parts))
    rows = _contradicted(graph, beliefs, _without_false_closures(graph, misfits, list(groups)))

    squares = misfits.squares.min(axis=0) * (misfits.touches.T @ rows > 0)
    worst = np.argsort(-squares)[:_NAMED]
    firsts, named = np.cumsum([0, *counts]), []
    for factor in worst[squares[worst] > 0]:
        place = np.searchsorted(firsts, factor, side="right") - 1
        what = graph.describe(list(groups)[place], factor - firsts[place])
        how = (
            "impossible" if squares[factor] >= _IMPOSSIBLE else f"{squares[factor] ** 0.5:.3g} sds"
        )
        named.append(f"{what} ({how})")
    return beliefs.flagging(
        Status.INCONSISTENT,
        rows,
        f"the measurements of {name_some(graph.names_of(rows))} do not fit the answer; worst are "
        f"{'; '.join(named)}. The noise may be stated too small, a measurement or a constant may "
        "be wrong, or the method may have stopped in a wrong mode",
    )


def _without_false_closures(graph: FlatGraph, misfits: Misfits, groups: list[int]) -> Misfits:
    """Relative poses that a heavy tail has let go strain nothing, if most closures hold."""
    if (ties := graph.derived(pose_ties)) is None:
        return misfits
    robust = [i in ties.groups and graph.arrays.factors[i].kind.is_heavy_tailed for i in groups]
    is_robust = np.repeat(robust, [len(graph.factor_numbers(i)) for i in groups])
    let_go = is_robust & (misfits.squares.min(axis=0) > special.chdtri(ties.space.size, _LET_GO))
    if 2 * let_go.sum() >= len(ties.edges.first) - (ties.poses & graph.free).sum():
        return misfits
    return misfits._replace(squares=np.where(let_go, misfits.sizes, misfits.squares))


def _deviances(
    graph: FlatGraph,
    beliefs: Beliefs,
    index: int,
    noise: object,
    total: int,
    thorough: bool = False,
) -> Float[np.ndarray, "states factors"]:
    group = graph.arrays.factors[index]
    if beliefs.is_joint:
        count = max(x for x in _STATE_COUNTS if x == _STATE_COUNTS[0] or x * total < _MOST_MISFITS)
        tables = np.concatenate([beliefs.means[None], beliefs.states(count)])
        if group.kind.likelihood:
            found = surprises(group, [tables[:, end] for end in group.ends], thorough=thorough)
        else:
            found = deviances(group, noise, tables)
    elif group.kind.likelihood:
        found = least_surprises(group, beliefs.means, beliefs.covs, thorough=thorough)[None]
    else:
        # A plain Gaussian's mean is the best fit. Any other may lie off it, by its own spread.
        is_plain = group.kind.noise is not None and is_gaussian(group.kind.noise)
        off_peak = beliefs.flagged | beliefs.sampled | (not is_plain)
        covs = beliefs.covs * off_peak[:, None, None]
        found = np.asarray(least_deviances(group, noise, beliefs.means, covs))[None]
    return np.fmin(np.asarray(found)[:, : len(graph.factor_numbers(index))], _IMPOSSIBLE)


def _touches(graph: FlatGraph, groups: list[int]) -> sparse.csr_array:
    ends = [np.column_stack(graph.ends(i)[: graph.arrays.factors[i].kind.arity]) for i in groups]
    rows = np.concatenate([each.ravel() for each in ends])
    starts = np.cumsum(np.concatenate([[0], *(np.full(len(x), x.shape[1]) for x in ends)]))
    parts = graph.free[rows].astype(float), rows, starts
    touches = sparse.csc_array(parts, shape=(len(graph.free), len(starts) - 1))
    touches.eliminate_zeros()
    return touches


def _contradicted(graph: FlatGraph, beliefs: Beliefs, misfits: Misfits) -> RowMask:
    squares, sizes, touches = misfits
    # What the data have taken from a prior's variance, they have spent on fitting.
    with np.errstate(invalid="ignore", divide="ignore"):
        kept = np.minimum(variances(beliefs.covs) / variances(graph.prior_cov), 1)
    spent = np.where(graph.unknown, 1 - kept, 0.0).sum(axis=1)
    own = _tail(touches @ squares.T, touches @ sizes, spent)

    count, part = csgraph.connected_components(touches @ touches.T, directed=False)
    members = sparse.csr_array((np.ones(len(part)), (part, np.arange(len(part)))))
    within = (members @ touches).sign()
    capped = np.minimum(squares, _MOST_POOLED * sizes)
    pooled = _tail(within @ capped.T, within @ sizes, members @ spent)

    tests = np.concatenate([own[graph.free], pooled[np.bincount(part, minlength=count) > 1]])
    # The procedure of Benjamini and Hochberg.
    limits = FALSE_ALARMS * np.arange(1, len(tests) + 1) / len(tests)
    limit = limits[np.sort(tests) <= limits].max(initial=-1.0)
    if graph.copies > 1:  # the most that any one graph's limit can be
        limit = FALSE_ALARMS
    found = graph.free & (np.minimum(own, pooled[part]) <= limit)
    # Next to a fault less proof is needed, and none of a variable that nothing else checks.
    beside = touches @ (touches.T @ found) > 0
    return found | (beside & ((own < _SUSPICIOUS) | (touches @ sizes - spent < _LEAST_SPARE)))


def _tail(
    sums: Float[np.ndarray, "tests states"], entries: np.ndarray, spent: np.ndarray
) -> Float[np.ndarray, " tests"]:
    """The chance of so large a least misfit. A fit has `spent` some of its degrees of freedom."""
    least = sums.min(axis=1)
    if sums.shape[1] > 1:
        # Draws fit worse than the peak by the effective number of parameters.
        drawn = sums[:, 1:]
        error = drawn.std(axis=1) / np.sqrt(drawn.shape[1])
        spent = np.maximum(_SURE_SHARE * (drawn.mean(axis=1) - least) - 2 * error, 0)
    degrees = np.maximum(entries - spent, 1.0)
    tails = np.ones(len(least))
    harmful = least > _HARMLESS * degrees
    tails[harmful] = special.chdtrc(degrees[harmful], least[harmful])
    return tails
