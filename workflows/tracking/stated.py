"""What a user states about a log, and so is not learned."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from fgraph.errors import ModelError
from fgraph.models.assumptions import Assumptions
from fgraph.models.log import Log
from fgraph.models.motion import Motion
from fgraph.models.premises import Premises, premises_of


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
        """With the area laid over these anchors."""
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
