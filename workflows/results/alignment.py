"""Laying true positions over an answer whose frame fgraph chose."""

import itertools

import numpy as np
import scipy
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu

from fgraph.inference.comparison.scores import LEVEL
from fgraph.models.frames import Frame, free_motions
from fgraph.numerics.gaussians import mahalanobis
from fgraph.workflows.results.estimates import Estimates

_DRAWS, _MOST_VALUES = 2000, 20_000_000
_FIRM = 100.0

Points = Float[np.ndarray, "nodes dim"]


def placements(points: Points, targets: Points, weights: Points) -> list[tuple[float, Points]]:
    """Rigid moves and mirror images of `points` that come locally closest to `targets`.

    Each comes with its weighted misfit, the least first. A coordinate of weight 0 is free.
    """
    dim, used = points.shape[1], weights > 0
    rows = used.any(axis=1)
    points = points - points[rows].mean(axis=0)
    centre = np.where(used, targets, 0).sum(axis=0) / np.maximum(used.sum(axis=0), 1)
    size = np.abs(points[np.isfinite(points)]).max() or 1.0

    def moved(step: np.ndarray, start: Points) -> Points:
        turn = scipy.spatial.transform.Rotation.from_rotvec(np.append(np.zeros(3), step[dim:])[-3:])
        return start @ turn.as_matrix()[:dim, :dim].T + size * step[:dim]

    def misses(step: np.ndarray, start: Points) -> np.ndarray:
        gaps = (moved(step, start) - (targets[rows] - centre)) * weights[rows] / size
        return np.append(gaps[used[rows]], 0 * step)  # MINPACK needs a row for each unknown

    found = []
    for signs in itertools.product([1.0, -1.0], repeat=dim):
        for roll in range(dim):
            start, still = np.roll(points, roll, axis=1) * signs, np.zeros(dim * (dim + 1) // 2)
            stop = {"method": "lm", "x_scale": 1.0, "ftol": 1e-5, "xtol": 1e-7}
            fit = scipy.optimize.least_squares(misses, still, args=(start[rows],), **stop)
            found.append((size * float(np.linalg.norm(fit.fun)), moved(fit.x, start) + centre))
    return sorted(found, key=lambda each: each[0])


def aligned(truth: Points, places: Points, used: np.ndarray, frame: Frame) -> Points:
    """`truth` moved to the `used` places by least squares, but never off the given coordinates."""
    dim = truth.shape[1]
    given = frame.given[:, :dim]
    held = given.any(axis=1)
    is_own = np.isfinite(truth[:, :1]) & ~given.all(axis=1, keepdims=True)
    pivots = np.where(is_own, truth, frame.layout[:, :dim])[held]
    weights = np.vstack([np.tile(used[:, None], dim), _FIRM * given[held]])
    points, targets = np.vstack([truth, pivots]), np.vstack([places[:, :dim], pivots])
    if not given[held].all():
        return placements(points, targets, weights)[0][1][: len(truth)]
    return procrustes(points, targets, weights[:, 0] ** 2, may_mirror=True)[: len(truth)]


def procrustes(points: Points, targets: Points, mass: np.ndarray, *, may_mirror: bool) -> Points:
    """`points` moved rigidly onto `targets`, by least squares with a weight for each."""
    rows = mass > 0
    here, there = (np.average(x[rows], axis=0, weights=mass[rows]) for x in (points, targets))
    left, _, right = np.linalg.svd(mass[rows] * (points - here)[rows].T @ (targets - there)[rows])
    if not may_mirror:
        left[:, -1] *= np.sign(np.linalg.det(left @ right))
    return np.asarray((points - here) @ left @ right + there)


def turned(truth: Points, places: Points, used: np.ndarray) -> tuple[Points, float]:
    """`truth` moved onto the `used` places in the plane, but not mirrored; and by what angle."""
    here, there = (each @ [1, 1j] for each in (truth, places))
    here = here - here[used].mean()
    angle = float(np.angle(np.vdot(here[used], there[used])))
    moved = here * np.exp(1j * angle) + there[used].mean()
    return np.column_stack([moved.real, moved.imag]), angle


def in_frame(truth: Points, frame: Frame) -> Points:
    """`truth` in the frame itself if it has the frame's nodes, and else fitted to the layout."""
    dim = truth.shape[1]
    known = np.isfinite(truth[:, 0] + frame.layout[:, 0])
    truth = aligned(truth, frame.layout, known, frame)
    if not known[frame.chosen.any(axis=1)].all():
        return truth
    held = (frame.chosen | frame.given)[:, :dim] & known[:, None]
    return placements(truth, frame.layout[:, :dim], known[:, None] + _FIRM * held)[0][1]


def covered(estimates: Estimates, frame: Frame, nodes: np.ndarray, truth: Points) -> np.ndarray:
    """Whether each aligned truth is in the 95% region that remains when draws are aligned alike.

    A region in the frame also holds the errors of the frame's own nodes, which aligning removes.
    """
    size = truth.shape[1]
    errors = _joint_errors(estimates, frame)[:, nodes, :size]
    places = np.where(np.isnan(frame.layout), np.nan, estimates.means[:, : estimates.free_dim])
    free = free_motions(places[:, :size], frame.given[:, :size])[nodes]
    inside = inside_aligned(errors, free, truth - estimates.means[nodes, :size])
    return inside | frame.given[nodes].all(axis=1) & (estimates.rows[nodes] < 0)


def inside_aligned(
    errors: Float[np.ndarray, "draws nodes dim"],
    free: Float[np.ndarray, "nodes dim freedoms"],
    misses: Points,
) -> np.ndarray:
    """Whether each miss is among 95% of the errors, once the `free` motions are taken off them."""
    errors, free = errors.reshape(-1, misses.size), free.reshape(misses.size, -1)
    errors = (errors - errors @ np.linalg.pinv(free).T @ free.T).reshape(-1, *misses.shape)
    covs = np.einsum("dni,dnj->nij", errors, errors) / len(errors)
    covs += 1e-6 * covs.trace(0, 1, 2).mean() * np.eye(misses.shape[1])
    radii = np.quantile(mahalanobis(errors.swapaxes(0, 1), covs), LEVEL, axis=1)
    return np.asarray(mahalanobis(misses[:, None], covs)[:, 0] <= radii)


def _joint_errors(estimates: Estimates, frame: Frame) -> Float[np.ndarray, "draws nodes dim"]:
    """A sampler's own. Other beliefs keep their spread, and depend as in least squares."""
    draws, dim = estimates.posterior.draws, estimates.free_dim
    means = estimates.means[:, :dim]
    count = int(np.clip(_MOST_VALUES / (means.size + len(frame.links)), 40, _DRAWS))
    if draws is not None and draws.joint and estimates.sampled[estimates.agents].all():
        columns = np.searchsorted(draws.rows, estimates.rows)
        errors = draws.evenly(count)[:, columns, :dim] - means
        return np.where(estimates.rows[:, None] >= 0, errors, 0.0)
    along = np.subtract(*estimates.best[frame.links.T, :dim])
    along /= np.maximum(np.linalg.norm(along, axis=1, keepdims=True), 1e-300)
    columns = (frame.links[:, :, None] * dim + np.arange(dim)).ravel()
    entries = np.hstack([along, -along]).ravel(), columns, 2 * dim * np.arange(len(along) + 1)
    jacobian = sparse.csr_array(entries, (len(along), means.size))
    holding = np.where(frame.given | frame.chosen, _FIRM**2, _FIRM**-4).ravel()
    normal = sparse.csc_array(jacobian.T @ jacobian + sparse.diags_array(holding))
    noise = np.random.default_rng(0).normal(size=(len(along), count))
    errors = splu(normal).solve(jacobian.T @ noise).T.reshape(count, *means.shape)
    spread = np.einsum("dni,dnj->nij", errors, errors) / count
    stretch = _power(estimates.covs[:, :dim, :dim], 0.5) @ _power(spread, -0.5)
    return np.einsum("nij,dnj->dni", stretch, errors)


def _power(covs: np.ndarray, exponent: float) -> np.ndarray:
    values, axes = np.linalg.eigh(covs)
    return (axes * np.maximum(values, 1e-30)[:, None] ** exponent) @ axes.mT
