"""Stable cycles from runs that nearly repeat, as fixed points of their Poincaré maps.

Waiting would not do: next to a threshold, a run takes thousands of periods to show whether it is
a slowly damped focus, a cycle, or a slow departure from either.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from stagestruct.arrays import (
    LaneCoordinates,
    LaneDynamicMasks,
    LaneFloats,
    LaneInts,
    LaneMask,
    LaneParameters,
)
from stagestruct.states.attractors.limit_sets import amplitude_scale
from stagestruct.states.log_coordinates import ABSENT, Chart
from stagestruct.states.runs.poincare import PoincareMap, poincare_map
from stagestruct.states.runs.segments import Segment, amplitude

_ITERATIONS = 14
_GOING_ON = -1

# The map is nearly linear only for steps up to these shares of the amplitude and of the period.
_LONGEST_MOVE, _LONGEST_STRETCH = 0.3, 0.2
# A return that misses by these shares of the amplitude or of the period is to another orbit.
_LOST_GAP, _LOST_STRETCH = 0.5, 0.3
# With a multiplier this large the orbit is far from any stable cycle.
_HOPELESS = 30

# A population that falls by a constant factor in each period has no fixed point: Newton asks for
# one e-fold less every time, though the run itself loses less than half of one.
_ONE_E_FOLD, _SLOW_DECLINE = -0.9, -0.5
# The rest of the orbit must hardly notice, or the whole of it is shrinking. These are shares of
# the amplitude for the gap, of the step for other coordinates, and of the period.
_UNNOTICED_GAP, _UNNOTICED_MOVE, _UNNOTICED_DELAY = 0.2, 0.1, 0.03

# Beyond this multiplier a run leaves by itself. A step must then save it more periods than this.
_REPELLING, _PERIODS_SAVED = 1.1, 2.5
# A fixed point is solved once a step is less than this share of each range. Ten times that lets
# through the ghosts of cycles that have folded, and multipliers change steeply beside a kink.
_SOLVED = 2e-3
# An orbit is neutral if it closes and has a multiplier of 1, both to the error of integration.
_CLOSED_GAP, _NEUTRAL_MULTIPLIER = 1e-4, 2e-5
# Near a weak focus every orbit looks neutral, so it must have kept this share of its amplitude, and
# have at least the second.
_KEPT, _CLEAR_AMPLITUDE = 0.5, 0.05
# An orbit has collapsed on an equilibrium at this share of its first amplitude, or at the second.
_COLLAPSED, LEAST_AMPLITUDE = 0.02, 1e-3
# A multiplier below -1 means a period doubling only if the orbit closes to this share.
_DOUBLING_GAP = 0.02
# On a slow spiral, a real multiplier is about the largest, and is above the second number.
_LEADING, _SLOW = 0.9, 0.5


class Verdict(IntEnum):
    FAILED = 0
    CYCLE = 1
    # The run goes on from the state reached: an equilibrium, or a cycle that can be invaded.
    MOVED = 2
    NEUTRAL = 3
    DOUBLED = 4
    # No cycle, but the run goes on from further along a slow spiral; or from far inside it.
    ADVANCED = 5
    NARROWED = 6


class FixedPoints(NamedTuple):
    verdict: LaneInts
    u: LaneCoordinates
    period: LaneFloats
    resident: LaneDynamicMasks
    low: LaneCoordinates
    high: LaneCoordinates
    mean: LaneCoordinates
    # The change of each coordinate in one period: for an absent population, its growth.
    drift: LaneCoordinates


class _Step(NamedTuple):
    """A step of Newton's method from one return, and what that return showed."""

    move: LaneCoordinates
    # The relative change of the period that goes with it.
    stretch: LaneFloats
    # The gap as a share of the amplitude, and the whole step as a share of each coordinate's range.
    apart: LaneFloats
    off: LaneFloats
    # The largest multiplier in size, and the greatest and least real ones.
    largest: LaneFloats
    rightmost: LaneFloats
    leftmost: LaneFloats
    # The totals of members in slow decline.
    fading: LaneDynamicMasks
    lost: LaneMask
    # Whether the run moves on as fast by itself, at a fraction of the cost.
    needless: LaneMask

    def has_converged(self) -> LaneMask:
        return (self.off < _SOLVED) & (abs(self.stretch) < _SOLVED)

    def is_neutral(self) -> LaneMask:
        return (self.apart < _CLOSED_GAP) & (abs(self.largest - 1) < _NEUTRAL_MULTIPLIER)

    def is_past_a_doubling(self) -> LaneMask:
        return (self.apart < _DOUBLING_GAP) & (self.leftmost < -1)

    def is_on_a_slow_spiral(self) -> LaneMask:
        return ~self.lost & (self.rightmost > np.maximum(_LEADING * self.largest, _SLOW))


def _fading(
    chart: Chart, first_return: PoincareMap, move: LaneCoordinates, drift: LaneCoordinates,
    apart: LaneFloats,
) -> LaneDynamicMasks:  # fmt: skip
    """The totals that decline slowly and for good, on an orbit that is otherwise closed."""
    is_total = chart.is_total[:, None]
    declines = is_total & (move < _ONE_E_FOLD) & (drift < 0) & (drift > _SLOW_DECLINE)
    others = np.where(declines, 0.0, abs(move))
    unnoticed = (apart < _UNNOTICED_GAP) & (others < _UNNOTICED_MOVE * abs(move).max(0)).all(0)
    same_period = abs(first_return.delays.T) < _UNNOTICED_DELAY * first_return.segment.time
    return declines & unnoticed & same_period


def _step(
    chart: Chart, first_return: PoincareMap, resident: LaneDynamicMasks, drift: LaneCoordinates
) -> _Step:
    segment, eye = first_return.segment, np.eye(chart.size)
    multipliers = np.linalg.eigvals(first_return.derivative)
    real = np.where(multipliers.imag == 0, multipliers.real, 0.0)
    # Mirror a multiplier above 1, so that the step follows the dynamics.
    shift = 1 + 2 * np.maximum(real.max(1) - 1, 0) + 1e-9
    matrix = shift[:, None, None] * eye - first_return.derivative
    # A wildly unstable orbit makes the matrix singular to rounding.
    fine = first_return.returned & (np.linalg.det(matrix) != 0)
    matrix = np.where(fine[:, None, None], matrix, eye)
    move = np.linalg.solve(matrix, first_return.gap[..., None])[..., 0].T

    size, gap, length = (
        amplitude(segment.low, segment.high, resident),
        abs(first_return.gap).max(1),
        abs(move).max(0),
    )
    apart = gap / (size + 1e-300)
    off = (abs(move) / amplitude_scale(segment.high - segment.low, resident).clip(max=10)).max(0)
    stretch = (first_return.delays.T * move).sum(0) / segment.time

    fading = resident & _fading(chart, first_return, move, drift, apart)
    reach = np.minimum(
        _LONGEST_MOVE * size / (length + 1e-300), _LONGEST_STRETCH / (abs(stretch) + 1e-300)
    )
    reach = np.where(fading.any(0), 0.0, np.minimum(1, reach))
    stretch = reach * stretch + first_return.delay / segment.time
    return _Step(
        reach * move, stretch, apart, off, abs(multipliers).max(1), real.max(1), real.min(1),
        fading, lost=~fine | (apart > _LOST_GAP) | (abs(stretch) > _LOST_STRETCH),
        needless=(real.max(1) > _REPELLING) & (reach > 0) & (reach * length < _PERIODS_SAVED * gap),
    )  # fmt: skip


def _verdict(step: _Step, size: LaneFloats, first_size: LaneFloats) -> LaneInts:
    converged = step.has_converged()
    collapsed = size < np.maximum(_COLLAPSED * np.minimum(first_size, 1), LEAST_AMPLITUDE)
    kept = size > np.maximum(_KEPT * first_size, _CLEAR_AMPLITUDE)
    rules = [
        (step.lost, Verdict.FAILED),
        (collapsed, Verdict.MOVED),
        (step.is_neutral() & kept, Verdict.NEUTRAL),
        (converged & (step.largest < 1), Verdict.CYCLE),
        (step.is_past_a_doubling(), Verdict.DOUBLED),
        (converged | step.needless | (step.largest > _HOPELESS), Verdict.FAILED),
    ]
    verdict = np.full(len(size), _GOING_ON)
    # The first that holds decides.
    for holds, own in reversed(rules):
        verdict[holds] = own
    return verdict


def _repeats(segment: Segment) -> LaneFloats:
    """How often a closed orbit has gone round."""
    turns = segment.time / np.where(segment.recurred > 0, segment.recurred, segment.time)
    whole = np.maximum(turns.round(), 1)
    return np.where(abs(turns / whole - 1) < 2 * _SOLVED, whole, 1)


def find_fixed_points(
    chart: Chart, p: LaneParameters, u: LaneCoordinates, heading: LaneCoordinates,
    period: LaneFloats, resident: LaneDynamicMasks, size: LaneFloats, steps: int,
) -> FixedPoints:  # fmt: skip
    """Newton's method on the Poincaré map, turned so that it moves away from unstable cycles."""
    m, count = u.shape
    is_log, first_size = chart.is_log[:, None], size
    out = FixedPoints(
        np.zeros(count, int), u.copy(), period.copy(), resident.copy(), *np.zeros((4, m, count))
    )
    heading, size, active = heading.copy(), size.copy(), np.arange(count)
    # Along a slow spiral the steps go where the run would, so a failure need not undo them.
    spiral, passed, passed_size = np.ones(count, bool), u.copy(), size.copy()
    advanced = np.zeros(count, bool)
    for iteration in range(_ITERATIONS):
        resident = out.resident[:, active]
        u = np.where(resident | ~is_log, out.u[:, active], ABSENT)
        first_return = poincare_map(
            chart,
            p[:, active],
            u,
            heading[:, active],
            out.period[active],
            resident,
            size[active],
            steps,
        )
        segment, drift = first_return.segment, first_return.segment.u - u
        size[active] = amplitude(segment.low, segment.high, resident)
        step = _step(chart, first_return, resident, drift)
        verdict = _verdict(step, size[active], first_size[active])
        invaded = (is_log & ~resident & (drift > 0)).any(0)
        verdict[invaded & (verdict == Verdict.CYCLE)] = Verdict.MOVED

        spiral[active] &= step.is_on_a_slow_spiral()
        along = spiral[active]
        passed[:, active[along]] = np.where(resident, segment.u, passed[:, active])[:, along]
        passed_size[active[along]], advanced[active[along]] = size[active[along]], iteration > 0
        spiral[active] &= ~step.fading.any(0)

        # An absent population's shares just follow the run.
        out.u[:, active] = chart.confined(
            np.where(resident, u + step.move, np.where(is_log, u, segment.u))
        )
        heading[:, active] = segment.slope + np.einsum("rij,jr->ir", first_return.bend, step.move)
        out.period[active] = segment.time * (
            1 + np.clip(step.stretch, -_LOST_STRETCH, _LOST_STRETCH)
        )
        out.period[active] /= np.where(verdict == Verdict.CYCLE, _repeats(segment), 1)
        out.resident[:, active] = resident & ~(step.fading & (verdict == _GOING_ON))[chart.head]
        out.low[:, active], out.high[:, active], out.drift[:, active] = (
            segment.low,
            segment.high,
            drift,
        )
        out.mean[:, active] = segment.integral / segment.time
        out.verdict[active] = np.where(verdict == _GOING_ON, Verdict.FAILED, verdict)
        active = active[verdict == _GOING_ON]
        if not len(active):
            break
    advanced &= out.verdict == Verdict.FAILED
    out.u[:, advanced] = passed[:, advanced]
    out.verdict[advanced] = Verdict.ADVANCED
    out.verdict[advanced & (passed_size < _KEPT * first_size)] = Verdict.NARROWED
    return out
