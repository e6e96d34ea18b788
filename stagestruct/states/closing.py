"""Closing runs that nearly repeat into stable cycles, many at a time.

Waiting would not do: next to a threshold, a run takes thousands of turns to show whether it is
a slowly damped focus, a cycle, or a slow departure from either.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from stagestruct.states.chart import ABSENT, Chart
from stagestruct.states.fates import yardstick
from stagestruct.states.legs import Leg, kernel_for, run_legs

_ITERATIONS = 14
_NUDGE = 1e-6


class Verdict(IntEnum):
    FAILED = 0
    CYCLE = 1
    # The run goes on from the state reached: an equilibrium, or a cycle that can be invaded.
    MOVED = 2
    NEUTRAL = 3
    DOUBLED = 4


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


def amplitude(low: Any, high: Any, core: Any, xp: Any = np) -> Any:
    return xp.where(core, high - low, 0.0).max(0)


def tolerance_for(size: np.ndarray) -> np.ndarray:
    """The error allowed in a step: small cycles must be followed as closely as large ones."""
    return 3e-5 * np.clip(size, 1e-4, 1.0)


def _turn(
    chart: Chart,
    p: np.ndarray,
    u: np.ndarray,
    period: np.ndarray,
    core: np.ndarray,
    size: np.ndarray,
    steps: int,
) -> tuple[Leg, np.ndarray]:
    """One turn from each state, and the derivative of its end: (runs, end, start)."""
    m, count = u.shape
    width, _ = kernel_for(chart.equations).shape()
    # A run and its nudged copies must share a batch.
    fit = width // (m + 1)
    run = np.arange(count)
    lanes = (run // fit * width + run % fit * (m + 1))[:, None] + np.arange(m + 1)
    # One more lane, which follows no other, for the padding to copy.
    owner, copy = np.zeros((2, lanes[-1, -1] + 2), int)
    owner[lanes], copy[lanes] = run[:, None], np.arange(m + 1)
    owner = np.maximum.accumulate(owner)
    # Shares are nudged towards the middle, to stay within their bounds.
    nudge = _NUDGE * np.where(chart.is_log[:, None] | (u < 0.5), 1.0, -1.0)
    starts = u[:, owner] + nudge[:, owner] * (copy == np.arange(1, m + 1)[:, None])
    zero = np.zeros(len(owner))
    tolerance = 0.3 * tolerance_for(size)[owner]
    legs = run_legs(
        chart.equations,
        steps,
        starts,
        p[:, owner],
        zero,
        1.4 * period[owner],
        tolerance,
        core[:, owner],
        0.3 * size[owner],
        copy,
    )
    leg = Leg(*(a[..., lanes[:, 0]] for a in legs))
    return leg, np.moveaxis((legs.u[:, lanes[:, 1:]] - leg.u[..., None]) / nudge.T, 1, 0)


def close(
    chart: Chart,
    p: np.ndarray,
    u: np.ndarray,
    period: np.ndarray,
    core: np.ndarray,
    size: np.ndarray,
    steps: int,
) -> Closed:
    """Newton's method on the return map, turned so that it moves away from unstable cycles."""
    m, count = u.shape
    is_log = chart.is_log[:, None]
    out = Closed(
        np.zeros(count, int), u.copy(), period.copy(), core.copy(), *np.zeros((4, m, count))
    )
    size, first_size = size.copy(), size
    active = np.arange(count)
    for _ in range(_ITERATIONS):
        core = out.core[:, active]
        u = np.where(core | ~is_log, out.u[:, active], ABSENT)
        period = out.period[active]
        leg, monodromy = _turn(chart, p[:, active], u, period, core, size[active], steps)
        period = leg.time
        size[active] = now = amplitude(leg.low, leg.high, core)
        drift = leg.u - u
        miss = np.where(core, drift, 0.0).T
        flow = np.where(core, leg.slope, 0.0).T * period[:, None]
        fine = (leg.returned == period) & np.isfinite(monodromy).all((1, 2)) & flow.any(1)
        fine &= np.isfinite(miss + flow).all(1)
        both = (core.T[:, :, None] & core.T[:, None, :]) & fine[:, None, None]
        monodromy = np.where(both, monodromy, 0.0)
        miss, flow = np.where(fine[:, None], miss, 0.0), np.where(fine[:, None], flow, 1.0)

        # Slide the end along the flow, back into the plane through the start.
        ahead = np.einsum("rij,rj->ri", monodromy, flow)
        along = (flow * ahead).sum(1)
        fine &= along > 0.1 * (flow * flow).sum(1)
        delay = flow / np.where(fine, along, 1.0)[:, None]
        slide = np.eye(m) - ahead[:, :, None] * delay[:, None, :]
        return_map = slide @ monodromy
        fine &= np.abs(return_map).max((1, 2)) < 1e12
        return_map[~fine] = 0
        gap = np.einsum("rij,rj->ri", slide, miss)
        multipliers = np.linalg.eigvals(return_map)
        real = np.where(multipliers.imag == 0, multipliers.real, 0.0)
        largest = np.abs(multipliers).max(1)
        # Mirror a multiplier above 1, so that the step follows the dynamics.
        shift = 1 + 2 * np.maximum(real.max(1) - 1, 0) + 1e-9
        matrix = shift[:, None, None] * np.eye(m) - return_map
        # A wildly unstable turn makes the matrix singular to rounding.
        fine &= np.linalg.det(matrix) != 0
        step = np.linalg.solve(np.where(fine[:, None, None], matrix, np.eye(m)), gap[..., None])[
            ..., 0
        ]

        apart = np.abs(gap).max(1) / (now + 1e-300)
        # A member in slow decline would take one e-fold for each iteration.
        fading = is_log & core & (step.T < -0.9) & (drift < 0) & (drift > -0.5) & (apart < 0.2)
        fading &= np.isin(np.arange(m), chart.heads)[:, None]
        off = (np.abs(step.T) / yardstick(leg.high - leg.low, core).clip(max=10)).max(0)
        length = np.abs(step).max(1)
        reach = np.where(fading.any(0), 0.0, np.minimum(1, 0.3 * now / (length + 1e-300)))
        step *= reach[:, None]
        stretch = -(delay * (miss + np.einsum("rij,rj->ri", monodromy, step))).sum(1)

        # Far from a threshold, a rough solve cannot be mistaken for anything else.
        enough = np.where(largest < 0.6, 2e-2, 2e-3)
        converged = (off < enough) & (np.abs(stretch) < enough)
        neutral = (apart < 1e-4) & (np.abs(largest - 1) < 2e-5) & (now > 0.5 * first_size[active])
        neutral &= now > 0.05
        invaded = (is_log & ~core & (drift > 0)).any(0)
        shrunk = now < np.maximum(0.02 * np.minimum(first_size[active], 1), 1e-3)
        verdict = np.select(
            [
                ~fine | (apart > 0.5) | (np.abs(stretch) > 0.3),
                shrunk,
                neutral,
                converged & (largest < 1),
                (apart < 0.02) & (real.min(1) < -1),
                converged | (largest > 30),
            ],
            [
                Verdict.FAILED,
                Verdict.MOVED,
                Verdict.NEUTRAL,
                np.where(invaded, Verdict.MOVED, Verdict.CYCLE),
                Verdict.DOUBLED,
                Verdict.FAILED,
            ],
            -1,
        )
        # An absent population's shares just follow the run.
        out.u[:, active] = chart.confined(np.where(core, u + step.T, np.where(is_log, u, leg.u)))
        out.period[active] = period * (1 + np.clip(stretch, -0.3, 0.3))
        out.core[:, active] = core & ~(fading & (verdict < 0))[chart.head]
        out.low[:, active], out.high[:, active], out.drift[:, active] = leg.low, leg.high, drift
        out.mean[:, active] = leg.integral / period
        out.verdict[active] = np.maximum(verdict, 0)
        active = active[verdict < 0]
        if not len(active):
            break
    return out
