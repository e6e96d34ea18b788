"""One turn of many runs that nearly repeat, with the derivative of where each comes back."""

from typing import NamedTuple

import numpy as np

from stagestruct.states.log_coordinates import Chart
from stagestruct.states.runs.segments import Leg, kernel_for, run_legs, tolerance_for

_NUDGE = 1e-6
# Copies of a run with larger swings drift far apart along it. With smaller ones, equal steps
# differentiate the nearly linear motion better.
_SHEARED = 3.0


class Turn(NamedTuple):
    """The return map at a state, linearised. Arrays other than the leg's hold runs first."""

    leg: Leg
    returned: np.ndarray
    # From the start to the end, and the derivative of the end, both within the plane of return.
    gap: np.ndarray
    derivative: np.ndarray
    # The time that the turn lacks to reach that plane, and its gradient.
    delay: np.ndarray
    delays: np.ndarray
    # The derivative of the slope at the end.
    bend: np.ndarray


def _packed(chart: Chart, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lanes of each run and its copies, which share a batch; and each lane's run and copy."""
    width, _ = kernel_for(chart.equations).shape()
    fit, run = width // chart.size, np.arange(count)
    lanes = (run // fit * width + run % fit * chart.size)[:, None] + np.arange(chart.size)
    # One more lane, which follows no other, for the padding to copy.
    owner, copy = np.zeros((2, lanes[-1, -1] + 2), int)
    owner[lanes], copy[lanes] = run[:, None], np.arange(chart.size)
    return lanes, np.maximum.accumulate(owner), copy


def one_turn(
    chart: Chart, p: np.ndarray, u: np.ndarray, heading: np.ndarray, period: np.ndarray,
    core: np.ndarray, size: np.ndarray, steps: int,
) -> Turn:  # fmt: skip
    """One turn from each state, back to the plane through it that is normal to `heading`."""
    m, count = u.shape
    run, normal = np.arange(count), np.where(core, heading, 0.0).T
    # A copy is nudged in each coordinate but the fastest, which keeps it in the plane.
    fastest = np.abs(normal).argmax(1)
    others = np.arange(m - 1) + (np.arange(m - 1) >= fastest[:, None])
    directions = np.eye(m)[others]
    directions[run, :, fastest] = -normal[run[:, None], others] / normal[run, fastest, None]
    # Shares are nudged towards the middle, to stay within their bounds.
    inward = np.where(chart.is_log[:, None] | (u < 0.5), 1.0, -1.0).T[run[:, None], others]
    nudge = _NUDGE * np.clip(size, 1e-2, 1)[:, None] * inward

    lanes, owner, copy = _packed(chart, count)
    starts = u[:, owner]
    starts[:, lanes[:, 1:]] += np.moveaxis(nudge[..., None] * directions, -1, 0)
    legs = run_legs(
        chart.equations, steps, starts, p[:, owner], np.zeros(len(owner)), 1.4 * period[owner],
        0.3 * tolerance_for(size)[owner], core[:, owner], 0.3 * size[owner], copy,
        heading=heading[:, owner], abreast=size[owner] > _SHEARED,
    )  # fmt: skip
    leg = Leg(*(a[..., lanes[:, 0]] for a in legs))

    # The gap, and its change with each nudge, slid along the flow into the plane.
    moves = np.moveaxis(legs.u[:, lanes] - leg.u[..., None], 0, -1)
    moves[:, 0] = (leg.u - u).T
    moves = np.where(core.T[:, None], moves, 0.0)
    flow = np.where(core, leg.slope, 0.0).T
    along = (normal * flow).sum(1)
    delays = -np.einsum("rci,ri->rc", moves, normal) / along[:, None]
    moves += delays[..., None] * flow[:, None]
    delays += legs.lag[lanes]
    (derivative, bend), gradient = np.zeros((2, count, m, m)), np.zeros((count, m))
    derivative[run[:, None], :, others] = moves[:, 1:] / nudge[..., None]
    slopes = np.moveaxis(legs.slope[:, lanes[:, 1:]] - leg.slope[..., None], 0, -1)
    bend[run[:, None], :, others] = slopes / nudge[..., None]
    gradient[run[:, None], others] = delays[:, 1:] / nudge
    derivative, gradient = derivative * core.T[:, None], gradient * core.T

    returned = (leg.returned == leg.time) & (along > 0) & np.isfinite(moves).all((1, 2))
    returned &= np.abs(derivative).max((1, 2)) < 1e12
    derivative[~returned] = moves[~returned] = 0
    return Turn(leg, returned, moves[:, 0], derivative, delays[:, 0], gradient, bend)
