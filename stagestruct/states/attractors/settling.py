"""Following many runs until each has shown its ω-limit set."""

from typing import Protocol

import numpy as np

from stagestruct.arrays import (
    Indices,
    LaneCoordinates,
    LaneDynamicMasks,
    LaneFloats,
    LaneMask,
    LaneParameters,
    LaneStates,
)
from stagestruct.engine.paths import Path, on_path
from stagestruct.numerics.sampling import sobol_points
from stagestruct.states.attractors.fixed_points import LEAST_AMPLITUDE, Verdict, find_fixed_points
from stagestruct.states.attractors.limit_sets import Kind, LimitSets, is_steady, representatives
from stagestruct.states.attractors.loops import loop_members
from stagestruct.states.attractors.rarity import RARE, UNBOUNDED, Rarity
from stagestruct.states.attractors.seasonal_runs import settle_in_seasons
from stagestruct.states.attractors.sinks import CAPTURE, Sinks
from stagestruct.states.equilibria.newton import STABLE, UNSURE
from stagestruct.states.equilibria.roots import Roots
from stagestruct.states.failure import Doubt
from stagestruct.states.log_coordinates import ABSENT_FOR_GOOD, FLOOR, Chart
from stagestruct.states.runs.segments import (
    Segment,
    amplitude,
    integrate_segments,
    segments_are_ready,
    tolerance_for,
)

# In steps. Short at first, since most runs are captured early.
_FIRST_SEGMENT, _LONGEST_SEGMENT = 96, 1536
# A return counts within this share of the amplitude, or of the last number if a deep trough makes
# that less. After each that misled, the share is cut.
_NEARNESS, _STRICTER, _WIDEST = 0.05, 0.35, 3.0
# An amplitude that has kept this share since the last segment may belong to a cycle. If it keeps
# the second, it is no slow approach to a smaller one.
_SUSTAINED, _UNDIMINISHED = 0.6, 0.98
# Below these amplitudes a run has stopped, as far as an invader is concerned; and is held on an
# equilibrium.
_STOPPED, _HELD = 1e-5, 1e-6
# So many steady segments in a row are evidence of an oscillation that lasts.
_STEADY = 2
# An orbit that kept this share of its amplitude has not collapsed on an equilibrium.
_SURVIVING = 0.02
# A run that comes back to an unknown equilibrium after so many pushes has found a missed one.
_MOST_PERTURBATIONS, _PERTURBATION = 3, 0.03
# In so many steps rounding error does not grow to anything that matters.
_BRIEF = 1200
# Starts are multiples of this: far above the rounding error of the equilibria that they come from.
_GRAIN = 2.0**-30


class Learner(Protocol):
    """Adds the equilibria that runs come to, and that the search had not found."""

    # It is asked about runs whose amplitude is below this.
    stillness: float

    def learn(self, u: LaneCoordinates, resident: LaneDynamicMasks) -> Roots:
        """All roots. Those known before keep their rows."""


def settle(
    chart: Chart,
    p: LaneParameters,
    scale: LaneStates,
    roots: Roots,
    point: Indices,
    u: LaneCoordinates,
    patience: int,
    merge: bool = False,
    learner: Learner | None = None,
    lasting: bool = False,
    nearby: LimitSets | None = None,
) -> LimitSets:
    """The ω-limit set of a run from each `u`, at the parameters of its point.

    `scale` holds each point's usual biomasses, and `roots` its equilibria. A run that still
    oscillates without repeating after `patience` steps is irregular. With `merge`, runs that have
    long looked alike share one set, which saves time but may miscount basins. Runs that
    are expected to be `lasting` skip the short segments, and are judged less often. The first
    runs may start on the sets `nearby`, from neighbouring parameters, whose cycles are solved again
    at once.
    """
    u, scale = np.round(u / _GRAIN) * _GRAIN, np.exp(np.round(np.log(scale) / _GRAIN) * _GRAIN)
    if chart.equations.seasons:
        return settle_in_seasons(chart, p, scale, point, u, patience, merge)

    def followed(most: int) -> _Runs:
        runs = _Runs(chart, p, scale, roots, point, u, learner)
        steps, used = _FIRST_SEGMENT, 0
        if nearby and not chart.equations.in_ratios.any():
            with np.errstate(all="ignore"):
                runs.close_as(nearby, patience)
        if lasting and most > _BRIEF:
            # A run on a stable cycle then comes back closely, and chaos is seldom taken for one.
            steps, runs.nearness = _LONGEST_SEGMENT, runs.nearness * _STRICTER**3
        while len(runs.active) and used < most:
            used += steps
            with np.errstate(all="ignore"):
                runs.advance(steps, patient=used >= patience, budget=patience)
                if merge:
                    runs.merge()
            # Those left by then may need thousands of steps for one period.
            steps = steps * 3 // 2 if used > patience else min(2 * steps, _LONGEST_SEGMENT)
        return runs

    # Chaos magnifies rounding, in which the engine's paths differ. So long runs are all made on one
    # path, from rounded starts, and give the same estimates every time.
    runs = None if segments_are_ready(chart.equations) else followed(_BRIEF)
    if runs is None or len(runs.active):
        with on_path(Path.FULL):
            runs = followed(12 * patience)
    runs.conclude()
    no_range = runs.sets.kind >= Kind.HETEROCLINIC
    for column in (runs.sets.low, runs.sets.high, runs.sets.mean):
        column[:, no_range] = 0.0
    runs.sets.community[:] = chart.members(runs.sets.resident)
    return runs.sets.shared(runs.same_as)


class _Runs:
    def __init__(
        self, chart: Chart, p: LaneParameters, scale: LaneStates, roots: Roots, point: Indices,
        u: LaneCoordinates, learner: Learner | None,
    ) -> None:  # fmt: skip
        self.chart, self.p, self.roots = chart, p.take(point, 1), roots
        self.sinks = Sinks(chart, roots)
        self.usual = chart.encode(scale).take(point, 1)
        self.is_log = chart.is_log[:, None]
        self.learner, self.rarity = learner, Rarity(chart, self.usual)
        self.starts, self.has_collapsed = u, np.zeros(len(point), bool)
        # An absent population stays absent.
        self.alive = chart.alive(u)
        self.sets = LimitSets.pending(
            chart, point, np.where(self.alive | ~self.is_log, u, ABSENT_FOR_GOOD)
        )
        self.active = np.arange(len(point))
        self.h, self.size = np.zeros(len(point)), np.ones(len(point))
        self.heading = np.zeros(u.shape)
        # How near a return must be, as a share of the amplitude; and the evidence of irregularity.
        self.nearness = np.full(len(point), _NEARNESS)
        self.steady = np.zeros(len(point), int)
        self.perturbations = np.zeros(len(point), int)
        # The run whose set each shares, and the steps in the periods that gave no fixed point.
        self.same_as, self.wasted = np.arange(len(point)), np.zeros(len(point))

    def advance(self, steps: int, patient: bool, budget: int) -> None:
        sets, a = self.sets, self.active
        # `take` keeps each row together in memory, which halves the cost of all that follows.
        start, resident, p, usual, alive = (
            own.take(a, 1) for own in (sets.u, sets.resident, self.p, self.usual, self.alive)
        )
        size = self.size[a]
        radius = self.nearness[a] * np.minimum(size, _WIDEST)
        segment = integrate_segments(
            self.chart.equations, steps, start, p, self.h[a], np.full(len(a), np.inf),
            tolerance_for(size), resident, radius, np.zeros(len(a), int),
        )  # fmt: skip
        now = ((segment.high > usual - RARE) & alive)[self.chart.head]
        rising = self.is_log & (segment.u > start)
        # A rare member must be in decline.
        fading = ~(rising & alive) & (~self.is_log | (segment.high < usual - 3 * RARE))
        self._weigh(segment, now, fading, (now == resident).all(0))
        self.h[a], self.size[a] = segment.h, amplitude(segment.low, segment.high, now)
        alive = self._watch_the_rare(segment, start, now, alive)
        sets.u[:, a] = np.where(alive | ~self.is_log, segment.u, ABSENT_FOR_GOOD)
        sets.resident[:, a], self.heading[:, a] = now, segment.slope

        over = np.zeros(len(sets), bool)
        for doubt, failed in (
            (Doubt.INTEGRATION, ~(segment.time > 0) | ~np.isfinite(segment.u).all(0)),
            (Doubt.UNBOUNDED, (self.is_log & (segment.u > usual + UNBOUNDED)).any(0)),
        ):
            sets.detail[a[failed]], over[a[failed]] = doubt, True
        over[self._captured(a[~over[a]])] = True
        if self.learner and len(still := a[~over[a] & (self.size[a] < self.learner.stillness)]):
            self.roots = self.learner.learn(sets.u[:, still], sets.resident[:, still])
            self.sinks = Sinks(self.chart, self.roots)
            over[self._captured(still)] = True
        over[self._looping(a[~over[a] & self.rarity.may_be_on_a_loop(a)])] = True
        repeats = (
            ~over[a]
            & (segment.returned > 0)
            & (now == resident).all(0)
            & (self.size[a] > LEAST_AMPLITUDE)
        )
        cost = steps * segment.returned / segment.time
        # A fixed point costs ten to thirty periods, so long periods are left to look irregular.
        # Closing a cycle and pushing a run off both reset what is rare, which would lose its
        # ratios.
        free_of_ratios = (alive & ~now)[self.rarity.in_ratios].sum(0) < 2
        repeats &= free_of_ratios
        repeats &= (self.size[a] > _SUSTAINED * size) & (self.wasted[a] + cost < budget / 8)
        sets.community[a] = self.chart.members(now)
        repeats[repeats] = self._unmatched(a[repeats], over)
        if repeats.any():
            self.wasted[a[repeats]] += cost[repeats]
            over[self._closed(a[repeats], segment.returned[repeats], cost[repeats], budget / 8)] = (
                True
            )
            self._unmatched(a[~over[a] & (segment.returned > 0)], over)
        if patient:
            irregular = a[
                ~over[a]
                & (self.steady[a] >= _STEADY)
                & ~self.rarity.is_deepening(a)
                & (self.size[a] > np.maximum(_UNDIMINISHED * size, 5 * CAPTURE))
            ]
            sets.kind[irregular], over[irregular] = Kind.IRREGULAR, True
        invaded = (rising & alive & ~now).any(0)
        still = a[~over[a] & (self.size[a] < _HELD) & ~invaded & free_of_ratios]
        self._perturb(still)
        given_up = still[self.perturbations[still] > _MOST_PERTURBATIONS]
        sets.detail[given_up], over[given_up] = Doubt.INCOMPLETE, True
        self.active = a[~over[a]]

    def close_as(self, nearby: LimitSets, budget: int) -> None:
        """A run might leave a thin basin, or pass for the cycle of half its period beside it."""
        runs = np.flatnonzero(nearby.kind == Kind.CYCLE)
        if not len(runs):
            return
        runs = runs[np.argsort(nearby.period[runs], kind="stable")]
        sets, like, zero = self.sets, nearby[runs], np.zeros(len(runs))
        size = amplitude(like.low, like.high, like.resident)
        # One period brings it onto the slow motion of its own parameters.
        segment = integrate_segments(
            self.chart.equations, budget, sets.u[:, runs], self.p[:, runs], zero, like.period,
            tolerance_for(size), like.resident, zero, zero.astype(int),
        )  # fmt: skip
        sets.u[:, runs] = np.where(like.resident | ~self.is_log, segment.u, sets.u[:, runs])
        sets.resident[:, runs], self.heading[:, runs] = like.resident, segment.slope
        self.size[runs] = size
        # Its cost is not known, and is taken to allow one doubling.
        over = self._closed(runs, like.period, zero + budget / 32, budget / 8)
        self.nearness[runs], self.wasted[runs] = _NEARNESS, 0
        sets.community[over] = self.chart.members(sets.resident[:, over])
        self.active = np.setdiff1d(self.active, over)

    def _watch_the_rare(
        self, segment: Segment, start: LaneCoordinates, now: LaneDynamicMasks,
        alive: LaneDynamicMasks,
    ) -> LaneDynamicMasks:  # fmt: skip
        """What is still alive. A run goes on without the populations that it has lost for good."""
        a = self.active
        self.rarity.note(a, start, segment, now)
        collapsed = self.rarity.collapsed(a, start, segment, alive)
        lost = (collapsed | self.rarity.absorbed(a, start, segment))[self.chart.head] & alive
        if lost.any():
            self.has_collapsed[a] |= collapsed.any(0)
            self.alive[:, a], self.h[a[lost.any(0)]] = alive & ~lost, 0.0
        return alive & ~lost

    def _looping(self, runs: Indices) -> Indices:
        """Those of these runs that keep going round a loop."""
        if not len(runs):
            return runs
        given = (a[:, runs] for a in (self.p, self.sets.u, self.alive, self.usual))
        members = loop_members(self.chart, *given)
        self.rarity.forget(runs)
        runs, members = runs[members.any(0)], members[:, members.any(0)]
        self.sets.kind[runs], self.sets.resident[:, runs] = Kind.HETEROCLINIC, members
        return runs

    def conclude(self) -> None:
        """Judge the runs that are left, whose amplitudes may shrink too slowly to wait for."""
        sets, roots = self.sets, self.roots
        for run in self.active:
            point, community = sets.point[run], sets.community[run]
            stable = roots.has(STABLE) & (roots.point == point) & (roots.community == community)
            if self.steady[run] < _STEADY or stable.any() or self.rarity.is_deepening(run):
                sets.detail[run] = Doubt.UNSETTLED
                continue
            # With no equilibrium to end on, it ends on an oscillation: one within it, if known.
            within = (sets.mean >= sets.low[:, [run]]) & (sets.mean <= sets.high[:, [run]])
            known = sets.oscillates & (sets.point == point) & (sets.community == community)
            inner = np.flatnonzero(known & within[sets.resident[:, run]].all(0))
            if len(inner):
                self.same_as[run] = inner[0]
            else:
                sets.kind[run] = Kind.IRREGULAR

    def merge(self) -> None:
        runs = self.active[self.steady[self.active] >= _STEADY]
        self.same_as[runs] = representatives(self.sets.as_irregular(), runs)
        self.active = self.active[self.same_as[self.active] == self.active]

    def _unmatched(self, runs: Indices, over: LaneMask) -> LaneMask:
        """End the runs that match a known cycle. Of the rest, mark one of each look."""
        if not len(runs):
            return np.zeros(0, bool)
        known = np.flatnonzero(self.sets.kind == Kind.CYCLE)
        known = known[np.isin(self.sets.point[known], self.sets.point[runs])]
        like = representatives(self.sets, np.r_[known, runs])[len(known) :]
        matched = self.sets.kind[like] == Kind.CYCLE
        self.same_as[runs[matched]], over[runs[matched]] = like[matched], True
        return like == runs

    def _weigh(
        self, segment: Segment, resident: LaneDynamicMasks, fading: LaneDynamicMasks, same: LaneMask
    ) -> None:
        """Count the segments in a row that show one lasting oscillation, and pool their ranges."""
        sets, a = self.sets, self.active
        low, high, mean = before = sets.low.take(a, 1), sets.high.take(a, 1), sets.mean.take(a, 1)
        now = segment.low, segment.high, segment.integral / segment.time
        steady = same & is_steady(before, now, segment.travel, resident, fading)
        self.steady[a] = count = np.where(steady, self.steady[a] + 1, 0)
        pooled = count > 1
        sets.low[:, a] = np.where(pooled, np.minimum(low, segment.low), segment.low)
        sets.high[:, a] = np.where(pooled, np.maximum(high, segment.high), segment.high)
        sets.mean[:, a] = np.where(pooled, (mean + now[2]) / 2, now[2])

    def _captured(self, runs: Indices) -> Indices:
        sets, roots = self.sets, self.roots
        stopped = self.size[runs] < _STOPPED
        u, usual, alive = (a.take(runs, 1) for a in (sets.u, self.usual, self.alive))
        own, rows = self.sinks.capturing(
            sets.point[runs], u, usual, alive, stopped, self.has_collapsed[runs]
        )
        run = runs[own]
        sets.kind[run], sets.detail[run] = Kind.EQUILIBRIUM, rows
        sets.resident[:, run] = self.sinks.resident[:, rows]
        # Its start is kept, since only runs from the right side end there.
        collapsed = run[self.has_collapsed[run] & ~roots.has(STABLE)[rows]]
        sets.kind[collapsed], sets.u[:, collapsed] = Kind.COLLAPSE, self.starts[:, collapsed]
        return run

    def _closed(self, runs: Indices, period: LaneFloats, cost: LaneFloats, most: float) -> Indices:
        """Seek the cycles that these runs are near, and return those that are over."""
        sets, over = self.sets, []
        # Periods of one length share a batch.
        order = np.argsort(cost, kind="stable")
        runs, period, cost = runs[order], period[order], cost[order]
        while len(runs):
            u, resident = sets.u[:, runs], sets.resident[:, runs]
            fixed = find_fixed_points(
                self.chart, self.p[:, runs], u, self.heading[:, runs], period, resident,
                self.size[runs], int(6 * most),
            )  # fmt: skip
            invaders = self.is_log & ~fixed.resident & (fixed.drift > 0) & self.alive[:, runs]
            verdict = fixed.verdict
            lasting = (verdict == Verdict.MOVED) & ~invaders.any(0)
            lasting &= (
                amplitude(fixed.low, fixed.high, fixed.resident) > _SURVIVING * self.size[runs]
            )
            lasting &= (self.is_log & ~self.alive[:, runs] & (fixed.drift > 0)).any(0)
            verdict[lasting] = Verdict.CYCLE

            moved = (verdict == Verdict.CYCLE) | (verdict == Verdict.MOVED)
            rare = np.where(self.alive[:, runs], self.usual[:, runs] - 2 * RARE, ABSENT_FOR_GOOD)
            rare = np.where(invaders, self.usual[:, runs] - RARE / 2, rare)
            reached = np.where(fixed.resident | ~self.is_log, fixed.u, rare)
            sets.u[:, runs[moved]], self.h[runs[moved]] = reached[:, moved], 0.0
            self.steady[runs[moved]] = self.wasted[runs[moved]] = 0

            advanced = verdict >= Verdict.ADVANCED
            self.wasted[runs[verdict == Verdict.NARROWED]] = 0
            sets.u[:, runs[advanced]], self.steady[runs[advanced]] = fixed.u[:, advanced], 0

            cycle = verdict == Verdict.CYCLE
            sets.kind[runs[cycle]] = Kind.CYCLE
            for name in ("resident", "low", "high", "mean", "period"):
                getattr(sets, name)[..., runs[cycle]] = getattr(fixed, name)[..., cycle]
            # A family of neutral cycles surrounds a neutral equilibrium; a fold of cycles need not.
            centres = self.roots.point[self.roots.has(UNSURE)]
            neutral = (verdict == Verdict.NEUTRAL) & np.isin(sets.point[runs], centres)
            sets.detail[runs[neutral]] = Doubt.NEUTRAL
            over.append(runs[cycle | neutral])
            self.nearness[runs[np.isin(verdict, [Verdict.FAILED, Verdict.ADVANCED])]] *= _STRICTER

            # Past a period doubling, the stable cycle may be the one of twice the length.
            again = verdict == Verdict.DOUBLED
            self.nearness[runs[again]] *= _STRICTER
            again &= self.wasted[runs] + 2 * cost < most
            runs, period, cost = runs[again], 2 * fixed.period[again], 2 * cost[again]
            self.wasted[runs] += cost
        return np.concatenate(over)

    def _perturb(self, runs: Indices) -> None:
        """Long implicit steps can hold a run on an unstable equilibrium, so push it off."""
        spread = sobol_points(self.chart.size, 8)[:, self.perturbations[runs] % 8]
        push = 2 * _PERTURBATION * spread - _PERTURBATION
        u = self.sets.u[:, runs]
        u = np.where(self.is_log, u + push, u * (1 - np.abs(push)))
        lifted = np.maximum(u, np.minimum(FLOOR, self.usual[:, runs] - 2 * RARE))
        self.sets.u[:, runs] = np.where(self.is_log & self.alive[:, runs], lifted, u)
        self.h[runs] = 0.0
        self.perturbations[runs] += 1
