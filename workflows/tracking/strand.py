"""One group of a live log: its latest rows, its filter, and the noise that it has learned."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from fgraph.inference.filtering.kalman import Gaussian
from fgraph.inference.filtering.scans import joined, taken
from fgraph.workflows.tracking import learning
from fgraph.workflows.tracking.estimates import Positions, positions
from fgraph.workflows.tracking.filter import Trace
from fgraph.workflows.tracking.fitting import learned, path_of, smoothed_trace
from fgraph.workflows.tracking.following import Follower, follower_of
from fgraph.workflows.tracking.group import Group
from fgraph.workflows.tracking.joint import Rows
from fgraph.workflows.tracking.log import Part, rows_of
from fgraph.workflows.tracking.noise import Noise
from fgraph.workflows.tracking.point_mass import PointMass
from fgraph.workflows.tracking.smoothing import Linearized
from fgraph.workflows.tracking.stated import Stated

# The rows that are kept to learn from, and to filter again when the group changes.
KEPT = 2048
# The noise is learned from this many rows on: whenever their number has doubled, and at least so
# often.
_ENOUGH, _RELEARNED = 64, 16_384
# A smoother's window starts this many rows before its first position, to settle.
_RUN_UP = 128
# Fewer rows than this say too little about the calibration to narrow its prior.
_CALIBRATING = 512
# A still node is asked once in so many rows whether it has walked off.
_WATCHED = 256


class Arrival(NamedTuple):
    """A row as it came: its ends are places among the ids, or -1, and `row` counts all lines."""

    time: float
    a: int
    b: int
    c: int
    kind: str
    value: float
    sd: float
    nlos: float
    age: float
    row: int

    @property
    def link(self) -> tuple[int, int, int, str]:
        return self.a, self.b, self.c, self.kind


class Strand:
    """Rows wait in `pending` until `advance`. `untold` counts those with no position given yet."""

    def __init__(self, part_of: Callable[[pd.DataFrame], Part], stated: Stated) -> None:
        self.pending: list[Arrival] = []
        self.kept: list[Arrival] = []
        self.movers: set[int] = set()
        self.time, self.untold, self.too_late = -np.inf, 0, 0
        self._part_of, self._stated = part_of, stated
        self._links: dict[tuple[int, int, int, str], int] = {}
        self._count, self._next_fit, self._is_stale = 0, 1, True
        self._learned: Noise | None = None
        self._is_still = False
        self._follower: Follower | PointMass
        self._rows: Rows
        self._trace: Trace

    def is_changed_by(self, row: Arrival) -> bool:
        """Whether the group or its noise changes at this row, which must then advance alone."""
        is_new = self._is_stale or row.link not in self._links
        is_watched = self._is_still and (self._count + 1) % _WATCHED == 0
        return is_new or is_watched or self._count + 1 >= self._next_fit

    def take(self, row: Arrival) -> None:
        self.pending.append(row)
        self.time, self._count = row.time, self._count + 1
        self._is_stale |= row.link not in self._links

    def absorb(self, other: "Strand") -> None:
        self.kept = sorted(self.kept + other.kept, key=lambda row: row.time)
        self.movers |= other.movers
        self.time, self._is_stale = max(self.time, other.time), True
        self._count, self._next_fit, self._learned = len(self.kept), 0, None

    def advance(self) -> Positions:
        """Filter the pending rows. The result's `row` is that of their arrivals."""
        new, self.pending = self.pending, []
        self.untold += len(new)
        self.kept = [*self.kept[-max(KEPT, self.untold + _RUN_UP) :], *new]
        is_due = self._count >= self._next_fit
        if self._is_stale or (is_due and self._count <= KEPT):
            self._rebuild(is_due)
        else:
            self._filter(new)
            if is_due:
                was_still, self._follower.noise = self._is_still, self._learn(self._follower.group)
                if was_still != self._is_still:
                    self._follower.recalibrate()
        if is_due:
            self._next_fit = self._count + min(self._count, _RELEARNED)
        elif self._is_still and self._count % _WATCHED == 0:
            self._watch()
        return self._positions(slice(-len(new), None), taken(self._trace, slice(-len(new), None)))

    def smoothed(self, until: float) -> Positions | None:
        """The untold positions up to that time, given all rows so far."""
        first = len(self._rows.time) - self.untold
        if not (count := int(np.sum(self._rows.time[first:] <= until))):
            return None
        group, noise, start = self._follower.group, self._follower.noise, max(first - _RUN_UP, 0)
        rows, trace = taken((self._rows, self._trace), slice(start, None))
        # What the filter knows of the calibration and the anchors stands in for the earlier rows.
        (mean, cov), prior = self._follower.state, group.prior(noise)
        entries = np.arange(group.size)
        is_known = (entries >= group.entries(group.movers).start) & (entries < group.shared.stop)
        both = is_known[:, None] & is_known
        prior = Gaussian(np.where(is_known, mean, prior.mean), np.where(both, cov, prior.cov))
        path = path_of(group.without_starts(), rows, noise, trace)
        trace = smoothed_trace(group, trace, Linearized(group, rows, path).smoothed(noise, prior))
        self.untold -= count
        told = taken(trace, slice(first - start, first - start + count))
        return self._positions(slice(first, first + count), told)

    def _positions(self, chosen: slice, trace: Trace) -> Positions:
        found = positions(
            self._follower.group, taken(self._rows, chosen), self._follower.noise, trace
        )
        return found._replace(row=np.array([row.row for row in self.kept[chosen]])[found.row])

    def _filter(self, new: list[Arrival]) -> None:
        frame, links = pd.DataFrame(new), np.array([self._links[row.link] for row in new])
        rows = rows_of(self._follower.group, frame, links, frame["value"].to_numpy())
        parts = [(self._rows, self._trace), (rows, self._follower.feed(rows))]
        self._rows, self._trace = taken(joined(parts), slice(-len(self.kept), None))

    def _rebuild(self, learns: bool) -> None:
        """A new group from the kept rows, and a filter that has followed them."""
        group, self._rows, _ = self._part_of(pd.DataFrame(self.kept))
        if self._count > len(self.kept):  # the start is long past
            group = group.without_starts()
        links = zip(self.kept, self._rows.link.tolist(), strict=True)
        self._links, self._is_stale = {row.link: link for row, link in links}, False
        noise = learning.first_guess(group, self._rows, self._stated)
        noise = learning.ready_to_move(group, noise, self._stated)
        if self._learned is not None and self._follower.group.kind is group.kind:
            noise = self._learned = self._carried_over(self._learned, group, noise)
        else:
            self._learned = None
        if learns and self._count >= _ENOUGH:
            noise = self._learn(group)
        self._follower = follower_of(group, noise)
        self._trace = self._follower.feed(self._rows)

    def _carried_over(self, learned: Noise, group: Group, guess: Noise) -> Noise:
        """Links, nodes and devices have new numbers in a new group."""
        known = dict(zip(self._follower.group.calibration, learned.calibration.T, strict=True))
        firsts = zip(group.calibration, guess.calibration.T, strict=True)
        if group.kind.is_relative:  # each group fits its channel afresh
            known = {}
        calibration = np.reshape([known.get(name, first) for name, first in firsts], (-1, 2)).T
        own = {name: getattr(guess, name) for name in ("roughness", "swing", "pace")}
        return learned._replace(calibration=calibration, **own)

    def _watch(self) -> None:
        """Once a still node moves, free its scale, and learn its noise soon."""
        follower, rows = self._follower, taken(self._rows, slice(-KEPT, None))
        if not learning.is_still(follower.group, rows, follower.noise):
            noise = learning.reopened(follower.group, follower.noise, is_still=False)
            self._is_still, self._learned, follower.noise = False, noise, noise
            self._next_fit = min(self._next_fit, self._count + KEPT)
            follower.recalibrate()

    def _learn(self, group: Group) -> Noise:
        """Afresh, since a noise that suited the earlier rows may lose the node in these."""
        rows, stated = taken(self._rows, slice(-KEPT, None)), self._stated
        group = group.without_starts() if self._count > KEPT else group
        guess = learning.first_guess(group, rows, stated)
        noise = learning.ready_to_move(group, guess, stated)
        if noise.speed * np.median(np.diff(rows.time)) > noise.reach:
            noise = guess  # rows so far apart would never find a walker, and so teach nothing
        for _ in range(1 + (self._count > _CALIBRATING)):
            noise = learned(group, rows, noise, guess, stated)
        self._is_still = learning.is_still(group, rows, noise)
        if self._count < _CALIBRATING:
            noise = noise._replace(calibration=guess.calibration)
        if self._is_still:  # such rows say nothing new of the calibration
            noise = noise._replace(calibration=(self._learned or guess).calibration)
            noise = learning.ready_to_move(group, noise, stated)
            noise = learning.reopened(group, noise, is_still=True)
        self._learned = noise
        return noise
