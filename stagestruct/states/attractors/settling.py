"""Following many runs until each has shown where it ends."""

from dataclasses import replace

import numpy as np

from stagestruct.numerics.sampling import sobol_points
from stagestruct.states.attractors.fixed_points import Verdict, close
from stagestruct.states.attractors.limit_sets import Fate, Fates, representatives
from stagestruct.states.equilibria.newton import STABLE, UNSURE
from stagestruct.states.equilibria.roots import Roots
from stagestruct.states.equilibria.search import Doubt
from stagestruct.states.log_coordinates import ABSENT, BANISHED, FLOOR, Chart
from stagestruct.states.runs.segments import Leg, amplitude, run_legs, tolerance_for

# A stable equilibrium has captured a run this close to it, in logarithms.
_CAPTURE = 2e-3
# A population this far below its usual logarithm for a whole leg affects no other. That only
# decides what is tested next: its growth rate decides whether it belongs.
_RARE = 16.0
_FIRST_LEG, _LONGEST_LEG = 48, 1536


def settle(
    chart: Chart,
    p: np.ndarray,
    scale: np.ndarray,
    roots: Roots,
    point: np.ndarray,
    u: np.ndarray,
    patience: int,
    merge: bool = False,
    rough: bool = False,
) -> Fates:
    """The fate of a run from each `u`, at the parameters of its point.

    `scale` holds each point's usual biomasses, and `roots` its equilibria. A run that still
    swings without repeating after `patience` steps is irregular. With `merge`, runs that have
    long looked alike share one fate, which saves time but may miscount basins. With `rough`,
    so do cycles of nearly the same range and mean.
    """
    runs = _Runs(chart, p, scale, roots, point, u, rough)
    steps, used = _FIRST_LEG, 0
    while len(runs.active) and used < 12 * patience:
        used += steps
        with np.errstate(all="ignore"):
            runs.advance(steps, patient=used >= patience, budget=patience)
            if merge:
                runs.merge()
        # Those left by then may need thousands of steps for one turn.
        steps = steps * 3 // 2 if used > patience else min(steps * 3 // 2, _LONGEST_LEG)
    runs.conclude()
    runs.fates.community[:] = chart.members(runs.fates.core)
    while (runs.twin != runs.twin[runs.twin]).any():
        runs.twin = runs.twin[runs.twin]
    return runs.fates[runs.twin]


class _Runs:
    def __init__(
        self, chart: Chart, p: np.ndarray, scale: np.ndarray, roots: Roots, point: np.ndarray,
        u: np.ndarray, rough: bool,
    ) -> None:  # fmt: skip
        self.chart, self.p, self.roots, self.rough = chart, p[:, point], roots, rough
        self.targets = chart.encode(roots.x)
        self.usual = chart.encode(scale)[:, point]
        self.is_log = chart.is_log[:, None]
        # An absent population stays absent.
        self.alive = (u > ABSENT)[chart.head] | ~np.isin(chart.head, chart.heads)[:, None]
        self.fates = Fates.pending(point, np.where(self.alive | ~self.is_log, u, BANISHED))
        self.active = np.arange(len(point))
        self.h, self.size = np.zeros(len(point)), np.ones(len(point))
        self.heading = np.zeros(u.shape)
        # How near a return must be, as a share of the amplitude; and the evidence of irregularity.
        self.nearness = np.full(len(point), 0.08)
        self.steady = np.zeros(len(point), int)
        self.kicks = np.zeros(len(point), int)
        # The run whose fate each shares, and the steps in the turns that it failed to close.
        self.twin, self.wasted = np.arange(len(point)), np.zeros(len(point))

    def advance(self, steps: int, patient: bool, budget: int) -> None:
        fates, a = self.fates, self.active
        start, core = fates.u[:, a], fates.core[:, a]
        size = self.size[a]
        leg = run_legs(
            self.chart.equations, steps, start, self.p[:, a], self.h[a], np.full(len(a), np.inf),
            tolerance_for(size), core, self.nearness[a] * size, np.zeros(len(a), int),
        )  # fmt: skip
        now = ((leg.high > self.usual[:, a] - _RARE) & self.alive[:, a])[self.chart.head]
        self._weigh(leg, start, now)
        self.h[a], self.size[a] = leg.h, amplitude(leg.low, leg.high, now)
        fates.u[:, a] = np.where(self.alive[:, a] | ~self.is_log, leg.u, BANISHED)
        fates.core[:, a], self.heading[:, a] = now, leg.slope

        over = np.zeros(len(fates), bool)
        for doubt, failed in (
            (Doubt.INTEGRATION, ~(leg.time > 0) | ~np.isfinite(leg.u).all(0)),
            (Doubt.UNBOUNDED, (self.is_log & (leg.u > self.usual[:, a] + 40)).any(0)),
        ):
            fates.detail[a[failed]], over[a[failed]] = doubt, True
        over[self._captured(a[~over[a]])] = True
        repeats = ~over[a] & (leg.returned > 0) & (now == core).all(0) & (self.size[a] > 1e-3)
        cost = steps * leg.returned / leg.time
        # Closing costs ten to thirty turns, so long turns are left to look irregular.
        repeats &= (self.size[a] > 0.6 * size) & (self.wasted[a] + cost < budget / 8)
        fates.community[a] = self.chart.members(now)
        repeats[repeats] = self._unmatched(a[repeats], over)
        if repeats.any():
            self.wasted[a[repeats]] += cost[repeats]
            over[self._closed(a[repeats], leg.returned[repeats], cost[repeats], budget / 8)] = True
            self._unmatched(a[~over[a] & (leg.returned > 0)], over)
        if patient:
            # Swings that still shrink may be a slow approach to a cycle.
            irregular = a[
                ~over[a]
                & (self.steady[a] >= 2)
                & (self.size[a] > np.maximum(0.98 * size, 5 * _CAPTURE))
            ]
            fates.fate[irregular], over[irregular] = Fate.IRREGULAR, True
        still = a[~over[a] & (self.size[a] < 1e-6) & ~(self._rising(leg, start) & ~now).any(0)]
        self._kick(still)
        given_up = still[self.kicks[still] > 3]
        fates.detail[given_up], over[given_up] = Doubt.INCOMPLETE, True
        self.active = a[~over[a]]

    def conclude(self) -> None:
        """Judge the runs that are left, whose swings may shrink too slowly to wait for."""
        fates, roots = self.fates, self.roots
        for run in self.active:
            point, community = fates.point[run], fates.community[run]
            stable = roots.has(STABLE) & (roots.point == point) & (roots.community == community)
            if self.steady[run] < 2 or stable.any():
                fates.detail[run] = Doubt.UNSETTLED
                continue
            # With no equilibrium to end on, it ends on an oscillation: one within it, if known.
            within = (fates.mean >= fates.low[:, [run]]) & (fates.mean <= fates.high[:, [run]])
            known = (
                (fates.fate >= Fate.CYCLE) & (fates.point == point) & (fates.community == community)
            )
            inner = np.flatnonzero(known & within[fates.core[:, run]].all(0))
            if len(inner):
                self.twin[run] = inner[0]
            else:
                fates.fate[run] = Fate.IRREGULAR

    def merge(self) -> None:
        runs = self.active[self.steady[self.active] >= 2]
        looks = replace(self.fates, fate=np.full(len(self.fates), Fate.IRREGULAR))
        self.twin[runs] = representatives(looks, runs)
        self.active = self.active[self.twin[self.active] == self.active]

    def _unmatched(self, runs: np.ndarray, over: np.ndarray) -> np.ndarray:
        """End the runs that match a known cycle. Of the rest, mark one of each look."""
        known = np.flatnonzero(self.fates.fate == Fate.CYCLE)
        known = known[np.isin(self.fates.point[known], self.fates.point[runs])]
        like = representatives(self.fates, np.r_[known, runs], self.rough)[len(known) :]
        matched = self.fates.fate[like] == Fate.CYCLE
        self.twin[runs[matched]], over[runs[matched]] = like[matched], True
        return like == runs

    def _rising(self, leg: Leg, start: np.ndarray) -> np.ndarray:
        return self.is_log & self.alive[:, self.active] & (leg.u > start)

    def _weigh(self, leg: Leg, start: np.ndarray, core: np.ndarray) -> None:
        """Count the legs in a row that look like one lasting oscillation, and pool their ranges."""
        fates, a = self.fates, self.active
        low, high, mean = fates.low[:, a], fates.high[:, a], leg.integral / leg.time
        span = np.maximum(high - low, leg.high - leg.low)
        # A member that fades or grows moves its whole range; a rare one must be in decline.
        alike = np.abs(mean - fates.mean[:, a]) <= 0.3 * span
        alike &= np.minimum(high - low, leg.high - leg.low) >= 0.3 * span
        fading = ~self._rising(leg, start) & (
            ~self.is_log | (leg.high < self.usual[:, a] - 3 * _RARE)
        )
        steady = np.where(core, alike, fading).all(0) & (core == fates.core[:, a]).all(0)
        size = amplitude(leg.low, leg.high, core)
        steady &= (np.where(core, leg.travel, 0.0).max(0) > 3.5 * size) & (size > 1e-4)
        self.steady[a] = count = np.where(steady, self.steady[a] + 1, 0)
        pooled = count > 1
        fates.low[:, a] = np.where(pooled, np.minimum(low, leg.low), leg.low)
        fates.high[:, a] = np.where(pooled, np.maximum(high, leg.high), leg.high)
        fates.mean[:, a] = np.where(pooled, (fates.mean[:, a] + mean) / 2, mean)

    def _captured(self, runs: np.ndarray) -> np.ndarray:
        fates, roots, chart = self.fates, self.roots, self.chart
        rows, owner = roots.rows_at(fates.point[runs])
        run = runs[owner]
        # Populations that the run lacks cannot invade, so more equilibria can capture it.
        lacks = ~chart.members(self.alive[:, run])
        sheltered = (roots.invaders[rows] != 0) & (roots.invaders[rows] & ~lacks == 0)
        target, u = self.targets[:, rows], fates.u[:, run]
        there = (target > ABSENT)[chart.head]
        gone = ~self.is_log | (u < self.usual[:, run] - _RARE)
        near = np.where(there, np.abs(u - target) < _CAPTURE, gone).all(0)
        near &= roots.has(STABLE)[rows] | (sheltered & (self.size[run] < 1e-5))
        run = run[near]
        fates.fate[run], fates.detail[run] = Fate.EQUILIBRIUM, rows[near]
        fates.core[:, run] = there[:, near]
        return run

    def _closed(
        self, runs: np.ndarray, period: np.ndarray, cost: np.ndarray, most: float
    ) -> np.ndarray:
        """Try to close these runs, and return those that are over."""
        fates, over = self.fates, []
        # Turns of one length share a batch.
        order = np.argsort(cost, kind="stable")
        runs, period, cost = runs[order], period[order], cost[order]
        while len(runs):
            u, core = fates.u[:, runs], fates.core[:, runs]
            closed = close(
                self.chart, self.p[:, runs], u, self.heading[:, runs], period, core,
                self.size[runs], int(6 * most),
            )  # fmt: skip
            invaders = self.is_log & ~closed.core & (closed.drift > 0) & self.alive[:, runs]
            verdict = closed.verdict
            lasting = (verdict == Verdict.MOVED) & ~invaders.any(0)
            lasting &= amplitude(closed.low, closed.high, closed.core) > 0.02 * self.size[runs]
            lasting &= (self.is_log & ~self.alive[:, runs] & (closed.drift > 0)).any(0)
            verdict[lasting] = Verdict.CYCLE

            moved = (verdict == Verdict.CYCLE) | (verdict == Verdict.MOVED)
            rare = np.where(self.alive[:, runs], self.usual[:, runs] - 2 * _RARE, BANISHED)
            rare = np.where(invaders, self.usual[:, runs] - _RARE / 2, rare)
            reached = np.where(closed.core | ~self.is_log, closed.u, rare)
            fates.u[:, runs[moved]], self.h[runs[moved]] = reached[:, moved], 0.0
            self.steady[runs[moved]] = self.wasted[runs[moved]] = 0

            advanced = verdict >= Verdict.ADVANCED
            self.wasted[runs[verdict == Verdict.NARROWED]] = 0
            fates.u[:, runs[advanced]], self.steady[runs[advanced]] = closed.u[:, advanced], 0

            cycle = verdict == Verdict.CYCLE
            fates.fate[runs[cycle]] = Fate.CYCLE
            for name in ("core", "low", "high", "mean", "period"):
                getattr(fates, name)[..., runs[cycle]] = getattr(closed, name)[..., cycle]
            # A family of neutral cycles surrounds a neutral equilibrium; a fold of cycles need not.
            centres = self.roots.point[self.roots.has(UNSURE)]
            neutral = (verdict == Verdict.NEUTRAL) & np.isin(fates.point[runs], centres)
            fates.detail[runs[neutral]] = Doubt.NEUTRAL
            over.append(runs[cycle | neutral])
            self.nearness[runs[np.isin(verdict, [Verdict.FAILED, Verdict.ADVANCED])]] *= 0.35

            # Past a period doubling, the stable cycle may be the one of twice the length.
            again = verdict == Verdict.DOUBLED
            self.nearness[runs[again]] *= 0.35
            again &= self.wasted[runs] + 2 * cost < most
            runs, period, cost = runs[again], 2 * closed.period[again], 2 * cost[again]
            self.wasted[runs] += cost
        return np.concatenate(over)

    def _kick(self, runs: np.ndarray) -> None:
        """Long implicit steps can hold a run on an unstable equilibrium, so push it off."""
        push = 0.06 * sobol_points(self.chart.size, 8)[:, self.kicks[runs] % 8] - 0.03
        u = self.fates.u[:, runs]
        u = np.where(self.is_log, u + push, u * (1 - np.abs(push)))
        lifted = np.maximum(u, np.minimum(FLOOR, self.usual[:, runs] - 2 * _RARE))
        self.fates.u[:, runs] = np.where(self.is_log & self.alive[:, runs], lifted, u)
        self.h[runs] = 0.0
        self.kicks[runs] += 1
