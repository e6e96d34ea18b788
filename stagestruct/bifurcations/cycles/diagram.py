"""Every branch of cycles along one parameter that a Hopf point or a run leads to."""

from collections import deque

import numpy as np

from stagestruct.arrays import DynamicMask, Flag
from stagestruct.bifurcations.bifurcation import Bifurcation
from stagestruct.bifurcations.cycles import branch_switching
from stagestruct.bifurcations.cycles.bifurcation import CycleBifurcation, GlobalBifurcation
from stagestruct.bifurcations.cycles.branch_switching import Start
from stagestruct.bifurcations.cycles.branches import CycleContinuation
from stagestruct.bifurcations.cycles.crises import AttractorPoint, Tracker, as_limit_set
from stagestruct.bifurcations.cycles.defining_systems import (
    DOUBLING,
    FOLD,
    INVASION,
    PERIOD,
    TORUS,
    Solution,
)
from stagestruct.bifurcations.cycles.endings import final_stretch, shilnikov_turns, vanished
from stagestruct.bifurcations.cycles.vertices import CycleBranch, Ending, Vertex
from stagestruct.bifurcations.equilibria.bifurcation import EquilibriumBifurcation
from stagestruct.bifurcations.equilibria.diagram import EquilibriumDiagram
from stagestruct.bifurcations.gaps import Gap
from stagestruct.ecology.system import System
from stagestruct.states.attractors.limit_sets import Kind, distinct_sets
from stagestruct.states.attractors.lyapunov import observe
from stagestruct.states.attractors.settling import settle
from stagestruct.states.attractors.starts import (
    made_feasible,
    spread_starts,
    starts_near,
    usual_biomass,
)
from stagestruct.states.cycles.periodic_orbit import PeriodicOrbit, guess_through, solve_cycle
from stagestruct.states.cycles.shooting import Orbit, remeshed
from stagestruct.states.failure import DOUBTS, Doubt
from stagestruct.states.log_coordinates import Chart, resident_community

# Each further doubling lies about five times nearer the last, and its cycles are twice as long.
_DOUBLINGS = 3
_MOST_BRANCHES = 150
# A cycle that doubles within this share of the range from its fold is too brief to matter.
_SLIVER = 1e-4
# Shares of the range, and relative changes of a cycle, within which things are one: two solves of
# a threshold; two gaps; two solves of a cycle on different meshes; a branch's end and another's
# start; and the same at a period doubling, which a branch overshoots.
_SAME_THRESHOLD, _SAME_GAP, _SAME_CYCLE, _SAME_END, _SAME_DOUBLING = 1e-7, 1e-4, 3e-4, 1e-3, 2e-2
# Periods that differ by less than these shares are one: on a branch or from a run; and that of a
# cycle which was solved from half of a doubled one.
_SAME_PERIOD, _HALVED_PERIOD = 0.02, 0.05
# Where a branch stalls with a smaller test, it was about to fold.
_NEAR_A_FOLD = 0.05
# Shares of the range. A branch that still moved by the first may have several times as far to go
# to its homoclinic point. Runs start the second inside it, so as not to fall off the cycle.
_STILL_MOVING, _WELL_INSIDE = 1e-4, 1e-3
_CORNER = "; it may fold where its orbit first touches a kink of the rates"
_UNSOLVED = "runs reach a cycle that could not be solved, so its branch is missing"
_LOOP = "runs reach a heteroclinic loop, whose thresholds are not sought"
# For the runs at each stop: between those of a map and those of `attractors`.
_STARTS, _PATIENCE = 48, 6000


class CycleDiagram:
    """With `only_stable`, a branch is left where it turns unstable."""

    def __init__(self, steady: EquilibriumDiagram, only_stable: bool = False) -> None:
        self.steady, self.system, self.name, self.line = (
            steady,
            steady.system,
            steady.name,
            steady.line,
        )
        self.only_stable, self.chart = only_stable, Chart(steady.system.equations)
        self.usual = self.chart.encode(steady.usual)
        self.follower = CycleContinuation(self.system, self.line, self.usual, self._known)
        self.span, self.tracker = self.follower.span, Tracker(steady.search, self.line)
        # All that were tried, and those of them that have a step.
        self.tried: list[CycleBranch] = []
        self.branches: list[CycleBranch] = []
        self.thresholds: list[Bifurcation] = []
        self.gaps: list[Gap] = []
        # The cycles met at stops, and the stable thresholds beyond which no cycle is followed.
        self.marks: list[tuple[float, Orbit]] = []
        self.frontier: list[CycleBifurcation] = []
        # The branch on which each refined threshold lies, by the threshold's id.
        self.origins: dict[int, CycleBranch] = {}

        simple = [t for t in steady.thresholds if isinstance(t, EquilibriumBifurcation)]
        hopfs = [t for t in simple if t.kind == "hopf" and (t.stable or not only_stable)]
        self.waiting = deque(map(branch_switching.from_hopf, hopfs))
        self.reached: deque[AttractorPoint] = deque()
        self._work()
        self.reached += self._simulated()
        unfollowed = []
        while self.reached:
            seen = self.reached.popleft()
            if seen.limit_set.kind[0] == Kind.IRREGULAR or not self._adopt(seen):
                unfollowed.append(seen)
        self._find_crises(unfollowed)
        for seen in unfollowed:
            if seen.limit_set.kind[0] == Kind.CYCLE and not self._is_followed(seen):
                community = self._community(seen.limit_set.resident[:, 0])
                self.gaps.append(Gap({self.name: seen.value}, community, _UNSOLVED))

    def _at(self, value: float) -> System:
        return self.system.at(self.line.at(value))

    def _known(self, found: Solution) -> bool:
        return self._marked(found.value, found.orbit)

    def _marked(self, value: float, orbit: Orbit) -> bool:
        known = any(
            at == value and _resembles(orbit, other, _SAME_CYCLE) for at, other in self.marks
        )
        if not known:
            self.marks.append((value, orbit))
        return known

    def _work(self) -> None:
        while self.waiting:
            start = self.waiting.popleft()
            if len(self.tried) >= _MOST_BRANCHES:
                self._gap(
                    start.value,
                    start.orbit,
                    f"only {_MOST_BRANCHES} branches of cycles are followed",
                )
                self.waiting.clear()
            elif start.direction[-1] or not any(
                self._ends_at(branch, start) for branch in self.tried
            ):
                self._record(self.follower.follow(start, self.only_stable))

    def _ends_at(self, branch: CycleBranch, start: Start) -> bool:
        """Whether a branch has already arrived where this one would leave."""
        if branch.ending not in (Ending.HOPF, Ending.HALVED, Ending.VANISHED):
            return False
        last = branch.vertices[-1].found
        close = _SAME_DOUBLING if branch.ending == Ending.HALVED else _SAME_END
        return abs(last.value - start.value) < close * self.span and _resembles(
            last.orbit, start.orbit, close
        )

    def _record(self, branch: CycleBranch) -> None:
        self.tried.append(branch)
        last = branch.vertices[-1].found if branch.vertices else branch.start
        if isinstance(branch.ending.value, str):
            turns = branch.vertices[1:] and abs(branch.vertices[-1].tests[FOLD]) < _NEAR_A_FOLD
            hint = _CORNER if turns and branch.ending == Ending.STALLED else ""
            self._gap(last.value, last.orbit, branch.ending.value + hint)
        for value in branch.missed:
            self._gap(
                value, last.orbit, "a cycle's stability changes, but no threshold could be solved"
            )
        if len(branch.vertices) < 2:
            return
        self.branches.append(branch)
        for vertex in branch.vertices:
            if vertex.test is not None:
                self._threshold(vertex, branch)
        if branch.ending in (Ending.HOMOCLINIC, Ending.LINGERS):
            self._homoclinic(branch)
        elif branch.ending == Ending.HALVED:
            self._halve(branch.vertices[-1].found)
        elif branch.ending == Ending.VANISHED:
            gone = vanished(last.orbit, self.follower.usual)
            rest = branch_switching.without(self.chart, last.orbit, gone)
            invasions = [
                t for t in self.thresholds if isinstance(t, CycleBifurcation) and t.invader
            ]
            if not any(
                abs(t.value - last.value) < _SAME_END * self.span
                and _resembles(t.orbit, rest, _SAME_END)
                for t in invasions
            ):
                # From both sides, so that one of the two passes the invasion.
                shifted = np.clip(last.value + 1e-4 * self.span, *self.line.bounds)
                self.waiting.extendleft(
                    branch_switching.from_cycle(rest, shifted, s) for s in (1, -1)
                )

    def _halve(self, last: Solution) -> None:
        """Follow the cycle that a branch has doubled from, unless its doubling is known."""
        system, half = self._at(last.value), last.orbit.period / 2
        if any(
            isinstance(t, CycleBifurcation)
            and t.test == DOUBLING
            and abs(t.value - last.value) < _SAME_DOUBLING * self.span
            and abs(t.period / half - 1) < _SAME_DOUBLING
            for t in self.thresholds
        ):
            return
        found = solve_cycle(system, remeshed(system.equations, last.orbit, system.p, 1 / 2))
        if found.code or abs(found.orbit.period / half - 1) > _HALVED_PERIOD:
            self._gap(last.value, last.orbit, Ending.STALLED.value)
        else:
            starts = (branch_switching.from_cycle(found.orbit, last.value, s) for s in (1, -1))
            self.waiting.extendleft(starts)

    def _homoclinic(self, branch: CycleBranch) -> None:
        last, profile = branch.vertices[-1].found, branch.vertices[-1].profile
        assert profile is not None
        x = profile.mean[: len(self.system.variables)]
        lingers = branch.ending == Ending.LINGERS
        late = final_stretch(branch)
        drift = np.ptp([v.found.value for v in late])
        reach = 6 * drift if drift > _STILL_MOVING * self.span else drift + 1e-9 * self.span
        bracket = shilnikov_turns(branch, self.span) or last.value + np.array([-reach, reach])
        stable = [v.found for v in branch.vertices if v.stable] or [last]
        far = [f for f in stable if abs(f.value - last.value) > _WELL_INSIDE * self.span]
        inner = far[-1] if far else stable[0]
        sign = 1 if last.value > inner.value else -1
        if lingers:
            beyond = np.clip(last.value + sign * 3e-4 * self.span, *self.line.bounds)
            limit_set = as_limit_set(self.chart, last.orbit)
            if seen := self.tracker.persisting(beyond[None], limit_set, in_turn=False)[0]:
                self._gap(last.value, last.orbit, Ending.STALLED.value)
                self.reached.append(seen)
                return
        last_seen = AttractorPoint(inner.value, as_limit_set(self.chart, inner.orbit)), sign
        meets = any(v.stable for v in late) and not shilnikov_turns(branch, self.span)
        self._add(
            GlobalBifurcation.between(
                self.system,
                self.name,
                "homoclinic",
                bracket,
                x,
                last.orbit.resident,
                meets,
                last_seen,
            )
        )

    def _threshold(self, vertex: Vertex, branch: CycleBranch) -> None:
        assert vertex.test is not None and vertex.normal is not None
        found = CycleBifurcation.of(
            self.system, self.name, vertex.test, vertex.found, vertex.normal
        )
        new, doublings = self._add(found), branch.start.doublings
        if new:
            self.origins[id(found)] = branch
        if not new or (self.only_stable and not vertex.stable):
            return
        # Near a homoclinic orbit these come without end, each with a cascade of its own.
        if vertex.test == DOUBLING and (
            (doublings and not vertex.stable)
            or any(
                v.test == FOLD
                and abs(v.found.value - found.value) < _SLIVER * self.span
                and abs(v.tests[PERIOD] - vertex.tests[PERIOD]) < _SAME_PERIOD
                for v in branch.vertices
            )
        ):
            return
        if vertex.test == DOUBLING and doublings < (1 if self.only_stable else _DOUBLINGS):
            self.waiting.append(branch_switching.from_doubling(found, doublings))
        elif vertex.test >= INVASION:
            self.waiting.append(branch_switching.from_invasion(found, self.usual, doublings))
        if vertex.stable:
            self.frontier.append(found)

    def _add(self, found: Bifurcation) -> bool:
        def same(other: Bifurcation) -> Flag:
            if other.description != found.description:
                return False
            reach = _SAME_THRESHOLD * self.span + (np.ptp(found.bracket) if found.bracket else 0)
            return abs(other.value - found.value) <= reach and np.isclose(
                other.period or 0, found.period or 0, rtol=1e-4
            )

        new = not any(map(same, self.thresholds))
        if new:
            self.thresholds.append(found)
        return new

    def _simulated(self) -> list[AttractorPoint]:
        """The oscillations that runs reach at the stops."""
        stops, search, roots = self.line.stops, self.steady.search, self.steady.roots
        p = self.line.at_each(stops)
        scale = usual_biomass(search.equations, roots, len(stops), search.scale)
        runs = (
            starts_near(search.equations, roots, scale, invadable=True),
            spread_starts(search.equations, scale, np.arange(len(stops)), _STARTS),
        )
        point, x = map(np.hstack, zip(*runs, strict=True))
        x, feasible = made_feasible(search.equations, x, p[:, point])
        limit_sets = settle(
            self.chart,
            p,
            scale,
            roots,
            point[feasible],
            self.chart.encode(x[:, feasible]),
            _PATIENCE,
            True,
        )
        bound = np.isin(stops, stops[[0, -1]])
        # Apart, so that a failure at a bound hides none inside. A bound of 0 is often singular.
        for places in (~bound, bound & (stops != 0)):
            failed = limit_sets[(limit_sets.kind == Kind.UNRESOLVED) & places[limit_sets.point]]
            for doubt, row in zip(*np.unique(failed.detail, return_index=True), strict=True):
                self._gap(stops[failed.point[row]], None, DOUBTS[Doubt(doubt)])
        for row in np.flatnonzero(limit_sets.kind == Kind.HETEROCLINIC)[:1]:
            community = self._community(limit_sets.resident[:, row])
            self.gaps.append(Gap({self.name: stops[limit_sets.point[row]]}, community, _LOOP))
        rows = distinct_sets(limit_sets := limit_sets[limit_sets.oscillates])
        # Short cycles first: the longer ones may be their doublings.
        rows = rows[np.argsort(limit_sets.period[rows], kind="stable")]
        return [
            AttractorPoint(float(stops[limit_sets.point[row]]), limit_sets[row[None]])
            for row in rows
        ]

    def _solved(self, seen: AttractorPoint) -> PeriodicOrbit:
        system, limit_set = self._at(seen.value), seen.limit_set
        guess = guess_through(
            system, limit_set.u[:, 0], limit_set.period[0], limit_set.resident[:, 0]
        )
        return solve_cycle(system, guess)

    def _adopt(self, seen: AttractorPoint) -> bool:
        """Follow a cycle that a run found, unless it is known. False if it cannot be solved."""
        found = self._solved(seen)
        if not found.code and not self._marked(seen.value, found.orbit):
            self.waiting.extend(
                branch_switching.from_cycle(found.orbit, seen.value, s) for s in (1, -1)
            )
            self._work()
        return not found.code

    def _is_followed(self, seen: AttractorPoint) -> bool:
        """Whether an attractor is a stable cycle on a known branch."""
        if seen.limit_set.kind[0] != Kind.CYCLE:
            return False
        for branch in self._branches_of(self._community(seen.limit_set.resident[:, 0])):
            for k in branch.stable_steps_over(seen.value):
                # A run may have been closed after several periods.
                ratios = seen.limit_set.period[0] / branch.periods[k : k + 2]
                whole = max(1, round(ratios.mean()))
                if ratios.min() - _SAME_PERIOD < whole < ratios.max() + _SAME_PERIOD:
                    return True
        return False

    def _branches_of(self, community: tuple[str, ...]) -> list[CycleBranch]:
        return [b for b in self.branches if self._community(b.start.orbit.resident) == community]

    def _find_crises(self, unfollowed: list[AttractorPoint]) -> None:
        tracker = self.tracker
        starts = [(seen, sign) for seen in unfollowed for sign in (1, -1)]
        for found in self.frontier:
            if found.test in (DOUBLING, TORUS):
                seen = AttractorPoint(found.value, as_limit_set(self.chart, found.orbit))
                starts += [(seen, sign) for sign in (1, -1) if self._is_bare(found, sign)]
        covered: list[tuple[int, int, float, float]] = []
        for seen, sign in starts:
            key = int(seen.limit_set.community[0]), sign
            if any(c[:2] == key and c[2] <= seen.value <= c[3] for c in covered):
                continue
            last, lost = tracker.track(seen, sign, self._is_followed)
            covered.append((*key, *sorted((seen.value, last.value))))  # type: ignore[arg-type]
            # If nothing was seen beyond the start, the threshold itself ended the attractor.
            if lost is not None and last is not seen and not self._folds(last, lost):
                self._note_crisis(seen, last, tracker.bracket(last, lost), sign)

    def _folds(self, last: AttractorPoint, lost: float) -> bool:
        """Whether what was tracked had become a cycle, which folds. That is then followed."""
        if last.limit_set.kind[0] != Kind.CYCLE or (found := self._solved(last)).code:
            return False
        reach = 5 * abs(lost - last.value)
        stops = np.clip(last.value + np.array([-reach, reach]), *self.line.bounds)
        near = self.line._replace(stops=stops)
        start = branch_switching.from_cycle(found.orbit, last.value, 1 if lost > last.value else -1)
        follower = CycleContinuation(self.system, near, self.usual, lambda _: False, self.span)
        tests = [v.test for v in follower.follow(start, True).vertices if v.test is not None]
        return tests[:1] == [FOLD] and self._adopt(last)

    def _note_crisis(
        self, first: AttractorPoint, last: AttractorPoint, bracket: tuple[float, float], sign: int
    ) -> None:
        end, resident = observe(self._at(last.value), last.limit_set), last.limit_set.resident[:, 0]
        # Chaos may end within a periodic window. What never was chaotic may be a slow transient.
        if (
            end.chaotic
            or any(first.value == t.value for t in self.frontier)
            or observe(self._at(first.value), first.limit_set).chaotic
        ):
            x = end.attractor.mean[: len(self.system.variables)]
            self._add(
                GlobalBifurcation.between(
                    self.system, self.name, "crisis", bracket, x, resident, True, (last, sign)
                )
            )
        else:
            reason = "a torus, or a very slow transient, is no longer found"
            self.gaps.append(Gap({self.name: last.value}, self._community(resident), reason))

    def _is_bare(self, found: CycleBifurcation, sign: int) -> bool:
        """Whether no stable cycle of the community is known just to one side of a threshold."""
        value = found.value + sign * 1e-6 * self.span
        for branch in self._branches_of(found.community):
            if len(branch.stable_steps_over(value)):
                ratio = branch.periods[np.abs(branch.values - value).argmin()] / found.period
                if min(abs(ratio - 1), abs(ratio - 2)) < _SAME_PERIOD:
                    return False
        # A doubled branch begins a little way off.
        return not any(
            t.start.value == found.value and t.vertices[1:] and t.vertices[1].stable
            for t in self.tried
        )

    def _community(self, resident: DynamicMask) -> tuple[str, ...]:
        return resident_community(self.system, resident)

    def _gap(self, value: float, orbit: Orbit | None, reason: str) -> None:
        gap = Gap({self.name: float(value)}, orbit and self._community(orbit.resident), reason)
        # The branches on both sides of a bad place stop at it.
        if not any(
            other.community == gap.community
            and (orbit or other.reason == reason)
            and abs(other.place[self.name] - value) < _SAME_GAP * self.span
            for other in self.gaps
        ):
            self.gaps.append(gap)


def _resembles(a: Orbit, b: Orbit, within: float) -> bool:
    """Whether two orbits agree in period, and in their means as far as the nodes can tell."""
    if (a.resident != b.resident).any() or abs(a.period / b.period - 1) > within:
        return False
    means = [(o.nodes + np.roll(o.nodes, -1, 1)) @ o.mesh / 2 for o in (a, b)]
    room = 0.1 * np.maximum(np.ptp(a.nodes, axis=1), np.ptp(b.nodes, axis=1)) + 10 * within
    rare = np.minimum(*means) < np.where(a.resident, means[0], -np.inf).max() - 10
    return bool((rare | (np.abs(means[0] - means[1]) <= room))[a.resident].all())
