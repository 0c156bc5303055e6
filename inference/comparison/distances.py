"""How far one variable's belief is from the reference's."""

import functools

import numpy as np
from scipy import special, stats

from fgraph.modes import Mode, Region
from fgraph.numerics.gaussians import squared_mahalanobis
from fgraph.posterior import Posterior
from fgraph.spaces import difference_in

_DRAWS = 1000
_DIRECTIONS = 16
_REGION = 0.99
# A mode is found by a belief that gives its region this much of the mode's own weight.
_FOUND_SHARE = 0.1


class Yardstick:
    """The reference's posterior of one variable. Distances are in its standard deviations."""

    def __init__(self, reference: Posterior, name: str, seed: int) -> None:
        self._name, self._seed = name, seed
        self._mean = reference.mean(name).ravel()
        self._step = functools.partial(difference_in, reference.spaces.get(name))
        self._whitener = _whitener(reference.cov(name))
        self._modes = reference.modes(name)
        self._halves = [self._slices(half) for half in _halves(reference, name, seed + 1)]
        self.floor = float(np.abs(self._halves[0] - self._halves[1]).mean())

    def distances(self, posterior: Posterior) -> dict[str, float]:
        gap = self._whitener @ self._step(posterior.mean(self._name).ravel(), self._mean)
        cov = self._whitener @ posterior.cov(self._name) @ self._whitener.T
        draws = posterior.sample(self._name, _DRAWS, seed=self._seed).reshape(_DRAWS, -1)
        slices = self._slices(draws)
        return {
            "mean_error": float(np.linalg.norm(gap)),
            "spread_ratio": float(np.exp(np.linalg.slogdet(cov)[1] / (2 * len(cov)))),
            "wasserstein": float(np.mean([np.abs(slices - half) for half in self._halves])),
            "floor": self.floor,
            "missed_modes": self._missed_modes(posterior, draws),
        }

    def _slices(self, draws: np.ndarray) -> np.ndarray:
        """Sorted projections. Their mean gap is the sliced 1-Wasserstein distance."""
        steps = self._step(draws, self._mean)
        return np.sort(_directions(self._mean.size) @ self._whitener @ steps.T)

    def _missed_modes(self, posterior: Posterior, draws: np.ndarray) -> int:
        if len(self._modes) == 1:
            return 0
        own = posterior.region(self._name, _REGION)
        return sum(not _finds(mode, draws, own) for mode in self._modes)


def _finds(mode: Mode, draws: np.ndarray, own: Region) -> bool:
    """A narrow belief finds a mode by lying on it, and a wide one by covering it."""
    squares = squared_mahalanobis(difference_in(own.space, draws, mode.mean.ravel()), mode.cov)
    share = np.mean(squares <= special.chdtri(mode.mean.size, 1 - _REGION))
    return share >= _FOUND_SHARE * mode.weight or own.contains(mode.mean)


def _halves(reference: Posterior, name: str, seed: int) -> list[np.ndarray]:
    """Two samples, from different chains so that slow mixing raises the floor."""
    draws = reference.draws_of(name)
    if draws is None or len(draws) < 2:
        return list(reference.sample(name, 2 * _DRAWS, seed=seed).reshape(2, _DRAWS, -1))
    if reference.draws and not reference.draws.joint:  # particles may come in any order
        draws = np.random.default_rng(seed % 2**64).permutation(draws)
    return [half[np.arange(_DRAWS) * len(half) // _DRAWS] for half in np.array_split(draws, 2)]


def _whitener(cov: np.ndarray) -> np.ndarray:
    """A matrix W with W cov W' = I. Entries of unlike scale keep their precision."""
    sd = np.sqrt(np.maximum(np.diag(cov), 1e-60))
    variances, axes = np.linalg.eigh(cov / np.outer(sd, sd))
    return (axes / np.sqrt(np.maximum(variances, 1e-14))).T / sd


@functools.cache
def _directions(size: int) -> np.ndarray:
    if size == 1:
        return np.ones((1, 1))
    if size == 2:
        angles = np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
        return np.column_stack([np.cos(angles), np.sin(angles)])
    return np.vstack(stats.ortho_group.rvs(size, _DIRECTIONS // 2, random_state=0))
