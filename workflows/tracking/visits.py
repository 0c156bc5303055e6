"""Running the search over a group's rows, along time or against it."""

import numpy as np
import pandas as pd

from fgraph.inference.filtering.mixtures import OK, UNCONSTRAINED
from fgraph.workflows.tracking.joint import Joint, Path
from fgraph.workflows.tracking.noise import Noise, Outliers
from fgraph.workflows.tracking.search import Found, Setting, Visit, search

_NEARBY_VISITS = 21
# A position is unconstrained if its sd exceeds this share of a typical range, and the noise too.
_LOOSE = 0.3


def is_loose(joint: Joint, noise: Noise, covs: np.ndarray) -> np.ndarray:
    return covs.trace(0, 1, 2) > max(_LOOSE * joint.group.length, 3 * noise.sd[0]) ** 2


def is_folded(joint: Joint, noise: Noise) -> bool:
    """Whether the anchors are so near one plane that a track's mirror image fits as well."""
    group = joint.group
    has_start = (group.spread[: group.movers] < group.radius).any()
    return bool(joint.normal.any() and group.plane[2] < noise.sd[0] / 2 and not has_start)


def searched(joint: Joint, noise: Noise, path: Path, way: int) -> Found:
    """Arrays (rows, 2, ...) with zeros for anchors. `path` gives the calibration; `way` is ±1."""
    group, (state, state_cov) = joint.group, path.last
    row, end = (each[::way] for each in np.nonzero(group.moving))
    node, partner = group.ends[row, end], group.ends[row, 1 - end]
    elapsed = noise.elapsed(group)[row, end]
    if way < 0:
        elapsed = pd.Series(elapsed).groupby(node).shift(fill_value=0.0).to_numpy()
    # Of two movers, the one that is visited first sees the other as it was a while ago.
    lag = np.append(np.where(row[1:] == row[:-1], elapsed[1:], 0.0), 0.0)
    scale = 1 + state[joint.scale]
    blur = np.diag(state_cov)[joint.entries].mean(axis=1) * (group.spread > 0)
    places = np.where((group.spread > 0)[:, None], state[joint.entries], group.places)
    visits = Visit(
        node=node,
        elapsed=elapsed,
        partner=np.where(partner < group.movers, partner, -1),
        lag=lag,
        place=places[partner],
        blur=blur[partner],
        rise=group.rise[row],
        distance=np.nan_to_num(group.value - joint.offsets(path, noise))[row] / scale,
        variance=noise.repeats * noise.variance(group)[row] / scale**2,
        usable=group.usable[row],
    )
    anywhere = np.repeat([2 * group.radius, noise.speed], group.dim) ** 2
    means, variances = np.zeros((group.movers, 2 * group.dim)), np.tile(anywhere, (group.movers, 1))
    if way > 0:
        means[:, : group.dim] = group.places[: group.movers]
        variances[:, : group.dim] = group.spread[: group.movers, None] ** 2 + 1e-18 * anywhere[0]
    plane = group.plane[0], joint.normal, np.bool_(is_folded(joint, noise))
    setting = Setting(noise.density, anywhere, Outliers(*np.array(noise.outliers)), *plane)
    found = search(visits, means, variances[:, None] * np.eye(2 * group.dim), setting)

    found.status[is_loose(joint, noise, found.best_cov)] = UNCONSTRAINED

    def by_row(values: np.ndarray) -> np.ndarray:
        table = np.zeros((*group.ends.shape, *values.shape[1:]), values.dtype)
        table[row, end] = values
        return table

    return Found(*map(by_row, found))


def two_way_path(joint: Joint, path: Path, forward: Found, backward: Found) -> Path:
    """`path` with the movers where the search that did better nearby put them."""
    group = joint.group

    def merit(found: Found) -> np.ndarray:
        fits = pd.Series(found.inlier.ravel()).groupby(group.ends.ravel())
        nearby = fits.rolling(_NEARBY_VISITS, min_periods=1, center=True).mean()
        return nearby.droplevel(0).sort_index().to_numpy().reshape(-1, 2) + (found.status == OK)

    is_tighter = 9 * backward.best_cov.trace(0, 2, 3) < forward.best_cov.trace(0, 2, 3)
    later = merit(backward) > merit(forward) + np.where(is_tighter, -0.1, 0.1)
    means = np.where(later[..., None], backward.best, forward.best)
    covs = np.where(later[..., None, None], backward.best_cov, forward.best_cov)
    means = np.where(group.moving[..., None], means, path.means)
    return path._replace(means=means, covs=np.where(group.moving[..., None, None], covs, path.covs))
