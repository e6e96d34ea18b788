"""What the rare populations of runs show, over one segment after another."""

import numpy as np

from stagestruct.arrays import Indices, LaneCoordinates, LaneDynamicMasks, LaneMask
from stagestruct.states.log_coordinates import Chart
from stagestruct.states.runs.segments import Segment

# A population this far below its usual logarithm for a whole segment affects no other. That only
# decides what is tested next: its growth rate decides whether it belongs.
RARE = 16.0
# A run this far above its usual logarithm, a factor of 1e17, grows without bound.
UNBOUNDED = 40
# No cycle that could be solved has a trough this deep. A loop of saddles returns from ever deeper
# ones: so many records, each this many times the last.
_BOTTOMLESS, _RECORDS, _DEEPER = 1e5, 3, 1.3
# Troughs that deepen by this share, in so many segments in a row, have not settled.
_STILL_DEEPENING, _IN_A_ROW = 0.01, 3
# Populations that fall together do so for good once each rate is steady within the first share, and
# no ratio moves towards 1 by more than the second share of their fall.
_STEADY_FALL, _STEADY_RATIO = 0.02, 1e-4
# An absorbing population is lost when its decline has become this many times faster than its mean.
_PLUNGE = 1e3


class Rarity:
    def __init__(self, chart: Chart, usual: LaneCoordinates) -> None:
        equations, count = chart.equations, usual.shape[1]
        self.usual = usual
        self.is_total = chart.is_total[:, None]
        self.in_ratios = chart.heads[equations.in_ratios]
        self.is_absorbing = equations.is_absorbing[equations.dynamic, None]
        self.fall = np.zeros((len(self.in_ratios), count))
        # The deepest trough that any population has come back from, and how often that has grown.
        self.record, self.records = np.full(count, RARE), np.zeros(count, int)
        self.trough, self.deepening = np.zeros(count), np.zeros(count, int)

    def note(
        self, runs: Indices, start: LaneCoordinates, segment: Segment, common: LaneDynamicMasks
    ) -> None:
        """`common` marks what was not rare at some time in this segment."""
        back, usual = self.is_total & common, self.usual.take(runs, 1)
        depth, trough = (np.where(back, usual - u, 0.0).max(0) for u in (start, segment.low))
        deeper = trough > (1 + _STILL_DEEPENING) * self.trough[runs]
        self.deepening[runs], self.trough[runs] = deeper * (self.deepening[runs] + 1), trough
        new = depth > _DEEPER * self.record[runs]
        self.record[runs[new]] = depth[new]
        self.records[runs[new]] += 1

    def is_deepening(self, runs: Indices) -> LaneMask:
        return self.deepening[runs] >= _IN_A_ROW

    def may_be_on_a_loop(self, runs: Indices) -> LaneMask:
        return (self.records[runs] >= _RECORDS) & (self.record[runs] > _BOTTOMLESS)

    def forget(self, runs: Indices) -> None:
        self.records[runs] = 0

    def absorbed(self, runs: Indices, start: LaneCoordinates, segment: Segment) -> LaneDynamicMasks:
        """The absorbing populations that are about to reach 0."""
        if not self.is_absorbing.any():
            return np.zeros(start.shape, bool)
        rare = self.is_absorbing & (segment.u < self.usual[:, runs] - RARE)
        return rare & (segment.slope * segment.time < -_PLUNGE * np.abs(segment.u - start))

    def collapsed(
        self, runs: Indices, start: LaneCoordinates, segment: Segment, alive: LaneDynamicMasks
    ) -> LaneDynamicMasks:
        """The rare populations that keep one another down, though one alone might invade."""
        own, found = self.in_ratios, np.zeros(start.shape, bool)
        if len(own) < 2:
            return found
        rare = (alive & (segment.high < self.usual[:, runs] - 3 * RARE))[own]
        u, change = segment.u[own], (segment.u - start)[own]
        before, self.fall[:, runs] = self.fall[:, runs], change / segment.time
        steady = np.abs(self.fall[:, runs] - before) < -_STEADY_FALL * before
        closing = -np.sign(u[:, None] - u) * (change[:, None] - change)
        parting = ~(rare[:, None] & rare) | (closing < -_STEADY_RATIO * change)
        found[own] = rare & (rare.sum(0) > 1) & (steady | ~rare).all(0) & parting.all((0, 1))
        return found
