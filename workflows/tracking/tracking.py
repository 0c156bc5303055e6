"""From a log of ranges to tracks."""

import itertools
import math
from collections.abc import Callable, Collection
from numbers import Real

import numpy as np
import pandas as pd

from fgraph.diagnostics import Status
from fgraph.errors import InferenceError, ModelError, name_some
from fgraph.inference.filtering.mixtures import OK
from fgraph.models.assumptions import Assumptions
from fgraph.models.earth import space_of
from fgraph.models.network import Anchors, Network, Source
from fgraph.numerics.precision import in_float64
from fgraph.workflows.results.estimates import HEIGHT_VARIANCE
from fgraph.workflows.results.tables import coordinate_columns, covariance_columns, degree_columns
from fgraph.workflows.tracking.estimates import Positions, positions
from fgraph.workflows.tracking.fitting import ITERATIONS, Fit, Stated, fit
from fgraph.workflows.tracking.log import split
from fgraph.workflows.tracking.result import Track
from fgraph.workflows.tracking.visits import is_folded

_MANY_OUTLIERS = 0.3
# As a share of a typical range.
_ODD_OFFSETS = 0.04


@in_float64
def track(
    ranges: Source | Network,
    anchors: Anchors | None = None,
    *,
    smooth: bool = False,
    sigma: float | None = None,
    nlos_mean: float | None = None,
    acceleration: float | None = None,
    height: float | None = None,
    moving: Collection[str] = (),
    progress: Callable[[int, int], None] | None = None,
) -> Track:
    """Follow the nodes that are not anchors through a log. No starting position is needed.

    Args:
        ranges: a file or a DataFrame of ranges with times, in any order, or a `Network`.
        anchors: a file, a DataFrame, or a mapping from ids to positions.
        smooth: let each position use the later ranges too.
        sigma: states the noise, and that ranges have no scale or offset. Else all are learned.
        nlos_mean: with `sigma`, the mean excess of the rows marked `nlos`.
        acceleration: states the process noise: the sd of a velocity's change in one second.
        height: of the moving nodes.
        moving: ids among the anchors that move; their position and sd are where they start.
        progress: called with the number of steps done and the most that may run.
    """
    Assumptions(sigma=sigma, nlos_mean=nlos_mean, height=height)
    if acceleration is not None and not (
        isinstance(acceleration, Real) and 0 < acceleration < math.inf
    ):
        raise ModelError(f"acceleration must be a number above 0, not {acceleration!r}")
    if nlos_mean is not None and sigma is None:
        raise ModelError("an NLOS mean needs sigma too; without both, the excess is learned")
    if isinstance(ranges, Network) and anchors is not None:
        raise ModelError("a Network holds its anchors already; do not give them again")
    network = ranges if isinstance(ranges, Network) else Network.from_files(ranges, anchors)
    moving = [moving] if isinstance(moving, str) else [str(each) for each in moving]
    groups, set_aside = split(network, height, moving, 7 * (sigma or 0.0))

    stated, steps = (
        Stated(sigma=sigma, nlos_mean=nlos_mean, acceleration=acceleration),
        itertools.count(1),
    )

    def tick() -> None:
        if progress:
            progress(next(steps), len(groups) * sum(ITERATIONS))

    ids = np.array(network.ids, dtype=object)
    parts, noises, residuals, warnings = [], [], [], []
    for group in groups:
        fitted = fit(group, stated, tick)
        parts.append(positions(fitted, smooth))
        noises.append(_noise_table(fitted, ids))
        residuals.append(_residual_table(fitted, ids))
        warnings += _warnings(fitted, parts[-1], ids)
    found = Positions(*map(np.concatenate, zip(*parts, strict=True)))
    movers = pd.concat(noises, ignore_index=True)
    if silent := sorted(set(ids[np.isinf(network.sd)]) - set(movers["id"])):
        warnings.append(f"{name_some(silent)} cannot be tracked: no row of theirs is usable")
    table = _table(found, network, height, np.isin(ids, movers["id"]))
    used = pd.concat(residuals).sort_values(["time", "row"], ignore_index=True)
    return Track(network, smooth, table, movers, used, set_aside, tuple(warnings))


def _table(
    found: Positions, network: Network, height: float | None, moves: np.ndarray
) -> pd.DataFrame:
    found = Positions(*(each[np.lexsort([found.node, found.time])] for each in found))
    mean, cov, best, velocity = found.mean, found.cov, found.best, found.velocity
    ids = np.array(network.ids, dtype=object)[found.node]
    if (broken := ~(np.isfinite(mean).all(axis=1) & np.isfinite(cov).all(axis=(1, 2)))).any():
        raise InferenceError(
            f"tracking broke down at {name_some(np.unique(ids[broken]).tolist())}. Check that "
            "ranges and anchors are in one unit, and that times are in seconds"
        )
    if space := space_of(network, height):
        velocity = np.einsum("nij,nj->ni", space.jacobians(mean), velocity)
        (mean, cov), best = space.moments_from_space(mean, cov), space.from_space(best)
    if height is not None:
        given = network.positions[:, 2] if network.dim == 3 else 0.0
        heights = np.where(moves, height, given)[found.node]
        mean, best = (np.column_stack([each, heights]) for each in (mean, best))
        cov = np.pad(cov, [(0, 0), (0, 1), (0, 1)])
        cov[:, 2, 2] = HEIGHT_VARIANCE * cov.trace(0, 1, 2)
    return pd.DataFrame(
        {
            "time": found.time,
            "id": ids,
            **coordinate_columns(mean),
            **covariance_columns(cov),
            "status": np.array([status.value for status in Status], dtype=object)[found.status],
            **coordinate_columns(velocity, "v"),
            **coordinate_columns(best, "best_"),
            **degree_columns(mean, network.local_frame),
        }
    )


def _noise_table(fitted: Fit, ids: np.ndarray) -> pd.DataFrame:
    joint, noise, state = fitted.joint, fitted.noise, fitted.path.last.mean
    group = joint.group
    own = state[joint.own_offsets] if len(joint.own_offsets) else np.zeros(1)
    columns = {
        "id": ids[group.nodes[: group.movers]],
        "scale": 1 + state[joint.scale],
        "offset": state[joint.offset] + own.mean(),
        "anchor_offset_sd": own.std(),
        "sigma": noise.sd[0],
        "repeats": noise.repeats,
        "outliers": np.mean(fitted.trust.inlier[group.usable] < 0.5),
        "acceleration": np.sqrt(noise.density[:, 0]),
    }
    if group.dim == 3:
        columns["vertical_acceleration"] = np.sqrt(noise.density[:, 2])
    if group.nlos.any():
        columns |= {"nlos_mean": noise.excess[1], "nlos_sigma": noise.sd[1]}
    return pd.DataFrame(columns)


def _residual_table(fitted: Fit, ids: np.ndarray) -> pd.DataFrame:
    group = fitted.joint.group
    a, b = ids[group.nodes[group.ends]].T
    columns = {"row": group.row, "time": group.time, "a": a, "b": b, "range": group.value}
    fits = {
        "residual": fitted.joint.errors(fitted.path, fitted.noise),
        "outlier": fitted.trust.inlier < 0.5,
    }
    return pd.DataFrame(columns | fits)[group.usable]


def _warnings(fitted: Fit, found: Positions, ids: np.ndarray) -> list[str]:
    joint, group, warnings = fitted.joint, fitted.joint.group, []
    names = name_some(ids[group.nodes[: group.movers]].tolist())
    if (doubtful := np.mean(found.status != OK)) > 0.5 and not is_folded(joint, fitted.noise):
        return [
            f"{doubtful:.0%} of the positions of {names} are in doubt: they hear too few anchors"
        ]
    if is_folded(joint, fitted.noise):
        where = "on one line" if group.dim == 2 else "in one plane"
        warnings.append(
            f"the anchors of {names} lie {where}, so a mirror image fits as well. The means lie "
            "between the two, and the best_ columns give one side. Add an anchor off it"
            + ", or state the height"
            * (group.dim == 3)
        )
    if fitted.contradicted:
        warnings.append(
            f"the ranges of {names} err far more than sigma states, so the covariances are too "
            "small. Leave sigma out, to learn the noise and the scale"
        )
    if (share := np.mean(fitted.trust.inlier[group.usable] < 0.5)) > _MANY_OUTLIERS:
        warnings.append(f"{share:.0%} of the ranges of {names} are outliers. Check the anchors")
    own = fitted.path.last.mean[joint.own_offsets]
    if len(own) and own.std() > max(3 * fitted.noise.sd[0], _ODD_OFFSETS * group.length):
        warnings.append(
            f"the ranges of {names} need offsets that differ by {np.ptp(own):.2g} m from anchor "
            "to anchor. An anchor's position or a height may be wrong; give the anchors an sd"
        )
    if not fitted.settled:
        warnings.append(f"the fit of {names} had not settled at its last iteration")
    return warnings
