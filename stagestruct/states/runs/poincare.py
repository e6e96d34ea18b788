"""The Poincaré map of many runs that nearly repeat, with its derivative by differences."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from stagestruct.arrays import (
    Array,
    LaneCoordinates,
    LaneDynamicMasks,
    LaneFloats,
    LaneInts,
    LaneMask,
    LaneParameters,
    StackedMatrices,
)
from stagestruct.engine.kernel import VECTOR
from stagestruct.states.log_coordinates import Chart
from stagestruct.states.runs.segments import Segment, integrate_segments, tolerance_for

# Far above rounding error, and small enough for the map to be linear.
NUDGE = 1e-6
# Copies of a run with a larger amplitude drift apart along it, and pass its kinks at other steps.
# With a smaller one, equal steps differentiate the nearly linear motion better.
_SHEARED = 0.1
# A return is awaited for so many expected periods, within this share of the amplitude.
_LONGEST_WAIT, _RETURN_RADIUS = 1.4, 0.3
# A larger derivative is all error: the nudged copies have left the orbit.
_WILDEST = 1e12


class PoincareMap(NamedTuple):
    """The first return from a state, linearised."""

    segment: Segment
    returned: LaneMask
    # From the start to the end, and the derivative of the end, both within the plane of return.
    gap: Float[Array, "lanes dynamic"]
    derivative: StackedMatrices
    # The time that the segment lacks to reach that plane, and its gradient.
    delay: LaneFloats
    delays: Float[Array, "lanes dynamic"]
    # The derivative of the slope at the end.
    bend: StackedMatrices


def with_copies(size: int, count: int) -> tuple[Int[Array, "runs dynamic"], LaneInts, LaneInts]:
    """The lanes of each run and its copies; and each lane's run, and how far back its leader is.

    A copy must share a vector with its run, so the run is made again in each that it needs.
    """
    full, rest = divmod(size - 1, VECTOR - 1)
    # The copies that are left over share a vector with those of another run, if they fit.
    own, other = full * VECTOR, (0, VECTOR // 2, VECTOR)[rest]
    run = np.arange(count)[:, None]
    places = np.hstack([run * own + np.arange(own), count * own + run * other + np.arange(other)])
    behind = np.arange(own + other) % VECTOR
    # One more lane, which follows no other, for the padding to copy.
    owner, leader = np.full(places.size + 1, count - 1), np.zeros(places.size + 1, int)
    owner[places], leader[places] = run, behind
    return places[:, [0, *np.flatnonzero(behind)[: size - 1]]], owner, leader


def poincare_map(
    chart: Chart, p: LaneParameters, u: LaneCoordinates, heading: LaneCoordinates,
    period: LaneFloats, resident: LaneDynamicMasks, size: LaneFloats, steps: int,
) -> PoincareMap:  # fmt: skip
    """From each state, back to the plane through it that is normal to `heading`."""
    m, count = u.shape
    run, normal = np.arange(count), np.where(resident, heading, 0.0).T
    # A copy is nudged in each coordinate but the fastest, which keeps it in the plane.
    fastest = np.abs(normal).argmax(1)
    others = np.arange(m - 1) + (np.arange(m - 1) >= fastest[:, None])
    directions = np.eye(m)[others]
    directions[run, :, fastest] = -normal[run[:, None], others] / normal[run, fastest, None]
    # Shares are nudged towards the middle, to stay within their bounds.
    inward = np.where(chart.is_log[:, None] | (2 * u < 1), 1.0, -1.0).T[run[:, None], others]
    nudge = NUDGE * np.clip(size, 1e-2, 1)[:, None] * inward

    lanes, owner, leader = with_copies(m, count)
    starts = u.take(owner, 1)
    starts[:, lanes[:, 1:]] += np.moveaxis(nudge[..., None] * directions, -1, 0)
    segments = integrate_segments(
        chart.equations, steps, starts, p.take(owner, 1), np.zeros(len(owner)),
        _LONGEST_WAIT * period[owner], 0.3 * tolerance_for(size)[owner], resident.take(owner, 1),
        _RETURN_RADIUS * size[owner], leader,
        heading=heading.take(owner, 1), abreast=size[owner] > _SHEARED,
    )  # fmt: skip
    segment = Segment(*(a.take(lanes[:, 0], -1) for a in segments))

    # The gap, and its change with each nudge, slid along the flow into the plane.
    moves = np.moveaxis(segments.u[:, lanes] - segment.u[..., None], 0, -1)
    moves[:, 0] = (segment.u - u).T
    moves = np.where(resident.T[:, None], moves, 0.0)
    flow = np.where(resident, segment.slope, 0.0).T
    along = (normal * flow).sum(1)
    delays = -np.einsum("rci,ri->rc", moves, normal) / along[:, None]
    moves += delays[..., None] * flow[:, None]
    delays += segments.lag[lanes]
    (derivative, bend), gradient = np.zeros((2, count, m, m)), np.zeros((count, m))
    derivative[run[:, None], :, others] = moves[:, 1:] / nudge[..., None]
    slopes = np.moveaxis(segments.slope[:, lanes[:, 1:]] - segment.slope[..., None], 0, -1)
    bend[run[:, None], :, others] = slopes / nudge[..., None]
    gradient[run[:, None], others] = delays[:, 1:] / nudge
    derivative, gradient = derivative * resident.T[:, None], gradient * resident.T

    returned = (segment.returned == segment.time) & (along > 0) & np.isfinite(moves).all((1, 2))
    returned &= np.abs(derivative).max((1, 2)) < _WILDEST
    derivative[~returned] = moves[~returned] = 0
    return PoincareMap(segment, returned, moves[:, 0], derivative, delays[:, 0], gradient, bend)
