"""A log of robots as events in order of time. Nodes are places in the network's ids."""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

KINDS = ("range", "relative_bearing")


class Drive(NamedTuple):
    """A row of odometry, which holds until that robot's next."""

    time: float
    node: int
    speed: float
    turn_rate: float


class Sighting(NamedTuple):
    """What `a` measured of `b`. `values` and `sds` go by `KINDS`, with NaN for none."""

    time: float
    a: int
    b: int
    values: tuple[float, ...]
    sds: tuple[float, ...]
    row: int


Event: TypeAlias = Drive | Sighting


class Anchor(NamedTuple):
    """`rise` is its height over the robots."""

    x: float
    y: float
    rise: float
    sd: float


def sightings_in(events: Iterable[Event]) -> list[Sighting]:
    return [each for each in events if isinstance(each, Sighting)]


def first_sightings(events: list[Event], count: int) -> list[Event]:
    """The events up to that many sightings."""
    places = np.flatnonzero([isinstance(each, Sighting) for each in events])
    return events if len(places) <= count else events[: places[count]]
