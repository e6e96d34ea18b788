"""Closing runs that nearly repeat into stable cycles, many at a time.

Waiting would not do: next to a threshold, a run takes thousands of turns to show whether it is
a slowly damped focus, a cycle, or a slow departure from either.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from stagestruct.states.attractors.limit_sets import yardstick
from stagestruct.states.log_coordinates import ABSENT, Chart
from stagestruct.states.runs.poincare import Turn, one_turn
from stagestruct.states.runs.segments import amplitude

_ITERATIONS = 14
_GOING_ON = -1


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


class Closed(NamedTuple):
    verdict: np.ndarray
    u: np.ndarray
    period: np.ndarray
    core: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    # The change of each coordinate in one period: for an absent population, its growth.
    drift: np.ndarray


class _Step(NamedTuple):
    """A step of Newton's method from one turn, and what that turn showed."""

    move: np.ndarray
    # The relative change of the period that goes with it.
    stretch: np.ndarray
    # The gap as a share of the amplitude, and the whole step as a share of the swings.
    apart: np.ndarray
    off: np.ndarray
    # The largest multiplier in size, and the greatest and least real ones.
    largest: np.ndarray
    rightmost: np.ndarray
    leftmost: np.ndarray
    # The totals of members in slow decline, which would take one e-fold for each iteration.
    fading: np.ndarray
    lost: np.ndarray
    # Whether the run moves on as fast by itself, at a fraction of the cost.
    needless: np.ndarray


def _step(chart: Chart, turn: Turn, core: np.ndarray, drift: np.ndarray) -> _Step:
    leg, eye = turn.leg, np.eye(chart.size)
    multipliers = np.linalg.eigvals(turn.derivative)
    real = np.where(multipliers.imag == 0, multipliers.real, 0.0)
    # Mirror a multiplier above 1, so that the step follows the dynamics.
    shift = 1 + 2 * np.maximum(real.max(1) - 1, 0) + 1e-9
    matrix = shift[:, None, None] * eye - turn.derivative
    # A wildly unstable turn makes the matrix singular to rounding.
    fine = turn.returned & (np.linalg.det(matrix) != 0)
    move = np.linalg.solve(np.where(fine[:, None, None], matrix, eye), turn.gap[..., None])[
        ..., 0
    ].T

    size, gap, length = amplitude(leg.low, leg.high, core), abs(turn.gap).max(1), abs(move).max(0)
    apart = gap / (size + 1e-300)
    off = (abs(move) / yardstick(leg.high - leg.low, core).clip(max=10)).max(0)
    stretch = (turn.delays.T * move).sum(0) / leg.time

    fading = core & (move < -0.9) & (drift < 0) & (drift > -0.5) & (apart < 0.2)
    fading &= np.isin(np.arange(chart.size), chart.heads)[:, None]
    # The rest of the orbit must hardly notice, or the whole of it is shrinking.
    fading &= (np.where(fading, 0.0, abs(move)) < 0.1 * length).all(0)
    fading &= abs(turn.delays.T) < 0.03 * leg.time

    reach = np.minimum(0.3 * size / (length + 1e-300), 0.2 / (abs(stretch) + 1e-300))
    reach = np.where(fading.any(0), 0.0, np.minimum(1, reach))
    stretch = reach * stretch + turn.delay / leg.time
    return _Step(
        reach * move, stretch, apart, off, abs(multipliers).max(1), real.max(1), real.min(1),
        fading, lost=~fine | (apart > 0.5) | (abs(stretch) > 0.3),
        needless=(real.max(1) > 1.1) & (reach > 0) & (reach * length < 2.5 * gap),
    )  # fmt: skip


def _verdict(step: _Step, size: np.ndarray, first_size: np.ndarray) -> np.ndarray:
    # Far from a threshold, a rough solve cannot be mistaken for anything else.
    enough = np.where(step.largest < 0.6, 2e-2, 2e-3)
    converged = (step.off < enough) & (abs(step.stretch) < enough)
    neutral = (step.apart < 1e-4) & (abs(step.largest - 1) < 2e-5)
    rules = [
        (step.lost, Verdict.FAILED),
        (size < np.maximum(0.02 * np.minimum(first_size, 1), 1e-3), Verdict.MOVED),
        (neutral & (size > np.maximum(0.5 * first_size, 0.05)), Verdict.NEUTRAL),
        (converged & (step.largest < 1), Verdict.CYCLE),
        ((step.apart < 0.02) & (step.leftmost < -1), Verdict.DOUBLED),
        (converged | step.needless | (step.largest > 30), Verdict.FAILED),
    ]
    return np.select([holds for holds, _ in rules], [int(v) for _, v in rules], _GOING_ON)


def close(
    chart: Chart, p: np.ndarray, u: np.ndarray, heading: np.ndarray, period: np.ndarray,
    core: np.ndarray, size: np.ndarray, steps: int,
) -> Closed:  # fmt: skip
    """Newton's method on the return map, turned so that it moves away from unstable cycles."""
    m, count = u.shape
    is_log, first_size = chart.is_log[:, None], size
    out = Closed(
        np.zeros(count, int), u.copy(), period.copy(), core.copy(), *np.zeros((4, m, count))
    )
    heading, size, active = heading.copy(), size.copy(), np.arange(count)
    # Along a slow spiral the steps go where the run would, so a failure need not undo them.
    spiral, passed, passed_size = np.ones(count, bool), u.copy(), size.copy()
    advanced = np.zeros(count, bool)
    for iteration in range(_ITERATIONS):
        core = out.core[:, active]
        u = np.where(core | ~is_log, out.u[:, active], ABSENT)
        turn = one_turn(
            chart,
            p[:, active],
            u,
            heading[:, active],
            out.period[active],
            core,
            size[active],
            steps,
        )
        leg, drift = turn.leg, turn.leg.u - u
        size[active] = amplitude(leg.low, leg.high, core)
        step = _step(chart, turn, core, drift)
        verdict = _verdict(step, size[active], first_size[active])
        invaded = (is_log & ~core & (drift > 0)).any(0)
        verdict[invaded & (verdict == Verdict.CYCLE)] = Verdict.MOVED

        spiral[active] &= ~step.lost & (step.rightmost > np.maximum(0.9 * step.largest, 0.5))
        along = spiral[active]
        passed[:, active[along]] = np.where(core, leg.u, passed[:, active])[:, along]
        passed_size[active[along]], advanced[active[along]] = size[active[along]], iteration > 0
        spiral[active] &= ~step.fading.any(0)

        # An absent population's shares just follow the run.
        out.u[:, active] = chart.confined(np.where(core, u + step.move, np.where(is_log, u, leg.u)))
        heading[:, active] = leg.slope + np.einsum("rij,jr->ir", turn.bend, step.move)
        out.period[active] = leg.time * (1 + np.clip(step.stretch, -0.3, 0.3))
        out.core[:, active] = core & ~(step.fading & (verdict == _GOING_ON))[chart.head]
        out.low[:, active], out.high[:, active], out.drift[:, active] = leg.low, leg.high, drift
        out.mean[:, active] = leg.integral / leg.time
        out.verdict[active] = np.where(verdict == _GOING_ON, Verdict.FAILED, verdict)
        active = active[verdict == _GOING_ON]
        if not len(active):
            break
    advanced &= out.verdict == Verdict.FAILED
    out.u[:, advanced] = passed[:, advanced]
    out.verdict[advanced] = Verdict.ADVANCED
    out.verdict[advanced & (passed_size < 0.5 * first_size)] = Verdict.NARROWED
    return out
