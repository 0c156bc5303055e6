"""What a user states about a log, and so is not learned."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from fgraph.errors import InputError, ModelError, name_some
from fgraph.models.assumptions import Assumptions
from fgraph.models.log import Log
from fgraph.models.motion import Motion
from fgraph.models.premises import Premises, premises_of

SURVEY = (
    "survey the anchors from their ranges to each other, with "
    "`fgraph locate RANGES --out anchors.csv`."
)
NO_ANCHORS = f"the anchors' positions are needed: give an anchors file. If you have none, {SURVEY}"


@dataclass(frozen=True)
class Stated:
    assumptions: Assumptions
    acceleration: float | None = None
    motion: Motion | None = None
    moving: tuple[str, ...] = ()
    premises: Premises | None = None

    @staticmethod
    def of(
        *,
        acceleration: float | None = None,
        motion: Motion | None = None,
        moving: Collection[str] = (),
        **others: Any,
    ) -> "Stated":
        """From the arguments of `track`."""
        assumptions = Assumptions.of(others)
        if acceleration is not None and not (
            isinstance(acceleration, Real) and 0 < acceleration < math.inf
        ):
            raise ModelError(f"acceleration must be a number above 0, not {acceleration!r}")
        if motion is not None and not isinstance(motion, Motion):
            raise ModelError(f"a motion is a Motion, such as random_walk(1.0), not {motion!r}")
        if motion is not None and acceleration is not None:
            raise ModelError("a motion has its own process noise; leave the acceleration out")
        if assumptions.nlos_mean is not None and assumptions.sigma is None:
            raise ModelError("an NLOS mean needs sigma too; without both, the excess is learned")
        moving = [moving] if isinstance(moving, str) else moving
        return Stated(assumptions, acceleration, motion, tuple(map(str, moving)))

    def at(self, site: Log) -> "Stated":
        """With the area laid over these anchors, unless they cannot serve a track."""
        if site.partial is not None:
            names = name_some([site.ids[node] for node in np.flatnonzero(site.partial.nodes)])
            raise InputError(f"track needs every coordinate of {names}. Fill them in, or {SURVEY}")
        if not np.isfinite(site.sd).any():
            raise InputError(" ".join([NO_ANCHORS, *site.notes]))
        return replace(self, premises=premises_of(site, self.assumptions))

    @property
    def notes(self) -> tuple[str, ...]:
        return self.premises.notes if self.premises else ()

    @property
    def knows_motion(self) -> bool:
        return self.acceleration is not None or self.motion is not None

    @property
    def knows_noise(self) -> bool:
        return self.assumptions.sigma is not None
