"""The ω-limit sets that runs reach, and which of them are the same."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from jaxtyping import Float

from stagestruct.arrays import (
    Array,
    Indices,
    LaneCoordinates,
    LaneDynamicMasks,
    LaneFloats,
    LaneInts,
    LaneMask,
)
from stagestruct.states.equilibria.roots import Table
from stagestruct.states.log_coordinates import Chart

# Differences between oscillations, as shares of the amplitude: in the means, and in the extremes.
# Two solves of one cycle agree within the first pair. One that attracts weakly is placed less well,
# so the second pair is enough if the periods agree to the first of the last two shares. The other
# is for neighbouring parameters, and still tells a cycle from one of twice its period.
_SAME_CYCLE, _SIMILAR_CYCLE = (0.04, 0.06), (0.1, 0.2)
_PERIOD_ERROR = {False: 0.01, True: 0.25}
# An irregular run's extremes are rough, and it may be on its way to a cycle that lies within. So
# its means need only lie this near, with ranges that overlap by this share on average.
_SAME_BAND, _OVERLAP = 0.3, 0.4
# A coordinate that hardly moves is measured against this share of the widest range, or of the
# second number if that is less: one deep trough must not blur all other coordinates.
_LEAST_SHARE, _WIDEST = 0.2, 3.0
# Two stretches of a run show one oscillation if their means differ by less than this share of their
# range, and neither range is less than that share of the other.
_STEADY = 0.3
# An oscillation covers its range nearly four times in two periods; a transient, once or twice.
# Below the second amplitude there is none.
_LEAST_TRAVEL, _FAINT = 3.5, 1e-4
# A seasonal cycle may be one state at every turn. So that there is something to measure against,
# its range is widened on both sides by this, and by this share of the range within the seasons.
_MARGIN = 0.05, 0.1

# The least and the greatest value of each coordinate, and its mean.
Ranges = tuple[LaneCoordinates, LaneCoordinates, LaneCoordinates]


class Kind(IntEnum):
    UNRESOLVED = 0
    EQUILIBRIUM = 1
    CYCLE = 2
    IRREGULAR = 3
    HETEROCLINIC = 4
    # An equilibrium that is not stable, yet attracts, since rare populations keep each other down.
    COLLAPSE = 5


@dataclass(frozen=True)
class LimitSets(Table):
    """Where each run ended. Ranges and means are of the chart's coordinates."""

    kind: LaneInts
    # The row of the capturing equilibrium, or the `Doubt` of an unresolved run.
    detail: LaneInts
    community: LaneInts
    u: LaneCoordinates
    resident: LaneDynamicMasks
    low: LaneCoordinates
    high: LaneCoordinates
    mean: LaneCoordinates
    period: LaneFloats

    @classmethod
    def pending(cls, chart: Chart, point: Indices, u: LaneCoordinates) -> "LimitSets":
        kind, detail = np.zeros((2, len(point)), int)
        community = np.zeros(len(point), chart.equations.bits.dtype)
        low, high, mean = np.zeros((3, *u.shape))
        resident, period = np.ones(u.shape, bool), np.zeros(len(point))
        return cls(point, kind, detail, community, u.copy(), resident, low, high, mean, period)

    @property
    def oscillates(self) -> LaneMask:
        return (self.kind == Kind.CYCLE) | (self.kind == Kind.IRREGULAR)

    @property
    def needs_runs(self) -> LaneMask:
        """Whether it is an attractor that the list of stable equilibria lacks."""
        return self.kind >= Kind.CYCLE

    def as_irregular(self) -> "LimitSets":
        """The same, to be compared by range alone."""
        return replace(self, kind=np.full(len(self), Kind.IRREGULAR))

    def shared(self, same_as: Indices) -> "LimitSets":
        """Each row replaced by the one that it is the same as, in the end."""
        while (same_as != same_as[same_as]).any():
            same_as = same_as[same_as]
        return self[same_as]

    def repeated(self, count: int) -> "LimitSets":
        """The first row, so many times."""
        return self[np.zeros(count, int)]


def seasonal_ranges(
    turns: Float[Array, "seasons dynamic lanes"], within: LaneCoordinates
) -> Ranges:
    """A seasonal model's sets are known by their states at the turns of the seasons."""
    margin = _MARGIN[0] + _MARGIN[1] * within
    return turns.min(0) - margin, turns.max(0) + margin, turns.mean(0)


def is_steady(
    before: Ranges, now: Ranges, travel: LaneCoordinates, resident: LaneDynamicMasks,
    fading: LaneDynamicMasks,
) -> LaneMask:  # fmt: skip
    """Whether two stretches of each run show one lasting oscillation, while the rest is fading."""
    ranges = before[1] - before[0], now[1] - now[0]
    span, size = np.maximum(*ranges), np.where(resident, ranges[1], 0.0).max(0)
    # A member that fades or grows moves its whole range.
    kept = (np.abs(now[2] - before[2]) <= _STEADY * span) & (np.minimum(*ranges) >= _STEADY * span)
    moves = np.where(resident, travel, 0.0).max(0) > _LEAST_TRAVEL * size
    return np.where(resident, kept, fading).all(0) & moves & (size > _FAINT)


def amplitude_scale(ranges: LaneCoordinates, resident: LaneDynamicMasks) -> LaneCoordinates:
    """What a difference in each coordinate is measured against: its range, unless that is tiny."""
    widest = np.where(resident, ranges, 0).max(0).clip(max=_WIDEST)
    return np.maximum(ranges, _LEAST_SHARE * widest) + 1e-300


def alike(a: LimitSets, b: LimitSets, rough: bool = False) -> LaneMask:
    """Whether two oscillations, row by row, are one. It is `rough` if their parameters differ."""
    both = a.resident & b.resident
    span = amplitude_scale(np.maximum(a.high - a.low, b.high - b.low), both)

    def gap(x: LaneCoordinates, y: LaneCoordinates) -> LaneFloats:
        return (np.where(both, np.abs(x - y), 0.0) / span).max(0)

    means, extremes = gap(a.mean, b.mean), np.maximum(gap(a.high, b.high), gap(a.low, b.low))

    def within(limits: tuple[float, float]) -> LaneMask:
        return (means < limits[0]) & (extremes < limits[1])

    cycles = (a.kind != Kind.IRREGULAR) & (b.kind != Kind.IRREGULAR)
    same_period = np.abs(a.period - b.period) < _PERIOD_ERROR[rough] * a.period
    similar = same_period & within(_SIMILAR_CYCLE)
    overlap = np.minimum(a.high, b.high) - np.maximum(a.low, b.low)
    same_band = (means < _SAME_BAND) & (np.where(both, overlap / span - _OVERLAP, 0.0).sum(0) > 0)
    # A run's mean is rough if it has seen few of its slowest swings.
    same_band |= extremes < _SAME_CYCLE[1]
    same = np.where(cycles, within(_SAME_CYCLE) | similar, same_band)
    # Those that reach zero biomass have no range to go by.
    same = np.where(np.maximum(a.kind, b.kind) >= Kind.HETEROCLINIC, a.kind == b.kind, same)
    return np.asarray(a.community == b.community, bool) & same


def representatives(limit_sets: LimitSets, rows: Indices, rough: bool = False) -> Indices:
    """For each of these rows, the first of them at the same point that is like it."""
    chosen, point = rows.copy(), limit_sets.point[rows]
    left = np.argsort(point, kind="stable")
    while len(left):
        follows = np.zeros(len(left), bool)
        follows[1:] = point[left[1:]] == point[left[:-1]]
        if not follows.any():
            break
        leader = rows[left[~follows]][np.cumsum(~follows)[follows] - 1]
        left = left[follows]
        same = alike(limit_sets[rows[left]], limit_sets[leader], rough) | (rows[left] == leader)
        chosen[left[same]] = leader[same]
        left = left[~same]
    return chosen


def distinct_sets(limit_sets: LimitSets) -> Indices:
    """The different sets that need runs, as rows by point. Cycles, then earlier rows, are kept."""
    rows = np.flatnonzero(limit_sets.needs_runs)
    rows = rows[np.lexsort((limit_sets.kind[rows], limit_sets.point[rows]))]
    return rows[representatives(limit_sets, rows) == rows]
