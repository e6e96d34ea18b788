"""Every branch of cycles along one parameter that a Hopf point or a run leads to."""

from collections import deque
from typing import Any

import numpy as np

from stagestruct.bifurcations.branch import Branch
from stagestruct.bifurcations.cycles import branch_switching as cycle_starts
from stagestruct.bifurcations.cycles.bifurcation import CycleThreshold, bracketed, cycle_threshold
from stagestruct.bifurcations.cycles.branch_switching import Start
from stagestruct.bifurcations.cycles.branches import (
    CycleBranching,
    Ending,
    Trail,
    Vertex,
    recent,
    snaking,
)
from stagestruct.bifurcations.cycles.crises import Sighting, Tracker, as_fate
from stagestruct.bifurcations.cycles.defining_systems import (
    DOUBLING,
    FOLD,
    INVASION,
    PERIOD,
    TORUS,
    Solution,
)
from stagestruct.bifurcations.equilibria.diagram import Atlas
from stagestruct.bifurcations.gaps import Gap
from stagestruct.bifurcations.threshold import Threshold
from stagestruct.ecology.model import Model
from stagestruct.states.attractors.irregular import observe
from stagestruct.states.attractors.limit_sets import Fate, distinct_oscillations
from stagestruct.states.attractors.settling import settle
from stagestruct.states.attractors.starts import (
    made_feasible,
    spread_starts,
    starts_near,
    usual_biomass,
)
from stagestruct.states.cycles.cycle import Cycle, guess_through, solve_cycle
from stagestruct.states.cycles.shooting import Orbit, remeshed
from stagestruct.states.equilibria.search import DOUBTS, Doubt
from stagestruct.states.log_coordinates import Chart

_DOUBLINGS = 3
_MOST_BRANCHES = 150
# A cycle that doubles within this share of the range from its fold is too brief to matter.
_SLIVER = 1e-4
_CORNER = "; it may fold where its orbit first touches a kink of the rates"
_UNSOLVED = "runs reach a cycle that could not be solved, so its branch is missing"
_STARTS, _PATIENCE = 48, 6000


class CycleAtlas:
    """With `only_stable`, a branch is left where it turns unstable."""

    def __init__(self, atlas: Atlas, only_stable: bool = False) -> None:
        self.atlas, self.model, self.name, self.line = atlas, atlas.model, atlas.name, atlas.line
        self.only_stable, self.chart = only_stable, Chart(atlas.model._equations)
        self.usual = self.chart.encode(100 * atlas.branching.floor)
        self.branching = CycleBranching(self.model, self.line, self.usual, self._known)
        self.span, self.tracker = self.branching.span, Tracker(atlas.search, self.line)
        self.branches: list[Branch] = []
        self.thresholds: list[Threshold] = []
        self.gaps: list[Gap] = []
        self.trails: list[Trail] = []
        # The cycles met at stops, and the stable thresholds beyond which no cycle is followed.
        self.marks: list[tuple[float, Orbit]] = []
        self.frontier: list[CycleThreshold] = []
        # The branch on which each refined threshold lies, by the threshold's id.
        self.origins: dict[int, Trail] = {}

        hopfs = [t for t in atlas.thresholds if t.kind == "hopf" and (t.stable or not only_stable)]
        self.waiting = deque(map(cycle_starts.from_hopf, hopfs))
        self.sightings: deque[Sighting] = deque()
        self._work()
        self.sightings += self._simulated()
        unfollowed = []
        while self.sightings:
            seen = self.sightings.popleft()
            if seen.fate.fate[0] == Fate.IRREGULAR or not self._adopt(seen):
                unfollowed.append(seen)
        self._find_crises(unfollowed)
        for seen in unfollowed:
            if seen.fate.fate[0] == Fate.CYCLE and not self._is_followed(seen):
                community = self._community(seen.fate.core[:, 0])
                self.gaps.append(Gap({self.name: seen.value}, community, _UNSOLVED))

    def _at(self, value: float) -> Model:
        return self.model._with(self.line.base + value * self.line.along)

    def _known(self, found: Solution) -> bool:
        return self._marked(found.value, found.orbit)

    def _marked(self, value: float, orbit: Orbit) -> bool:
        known = any(at == value and _resembles(orbit, other, 3e-4) for at, other in self.marks)
        if not known:
            self.marks.append((value, orbit))
        return known

    def _work(self) -> None:
        while self.waiting:
            start = self.waiting.popleft()
            if len(self.trails) >= _MOST_BRANCHES:
                self._gap(
                    start.value,
                    start.orbit,
                    f"only {_MOST_BRANCHES} branches of cycles are followed",
                )
                self.waiting.clear()
            elif start.direction[-1] or not any(
                self._ends_at(trail, start) for trail in self.trails
            ):
                self._record(self.branching.follow(start, self.only_stable))

    def _ends_at(self, trail: Trail, start: Start) -> bool:
        """Whether a branch has already arrived where this one would leave."""
        if trail.ending not in (Ending.HOPF, Ending.HALVED, Ending.VANISHED):
            return False
        last = trail.vertices[-1].found
        close = 2e-2 if trail.ending == Ending.HALVED else 1e-3
        return abs(last.value - start.value) < close * self.span and _resembles(
            last.orbit, start.orbit, close
        )

    def _record(self, trail: Trail) -> None:
        self.trails.append(trail)
        last = trail.vertices[-1].found if trail.vertices else trail.start
        if isinstance(trail.ending.value, str):
            turns = trail.vertices[1:] and abs(trail.vertices[-1].tests[FOLD]) < 0.05
            hint = _CORNER if turns and trail.ending == Ending.STALLED else ""
            self._gap(last.value, last.orbit, trail.ending.value + hint)
        for value in trail.missed:
            self._gap(
                value, last.orbit, "a cycle's stability changes, but no threshold could be solved"
            )
        if len(trail.vertices) < 2:
            return
        self.branches.append(branch := self._branch(trail.vertices))
        for vertex in trail.vertices:
            if vertex.test is not None:
                self._threshold(vertex, trail)
        if trail.ending in (Ending.HOMOCLINIC, Ending.LINGERS):
            self._homoclinic(trail, branch._biomass[1, -1, : len(self.model.variables)])
        elif trail.ending == Ending.HALVED:
            self._halve(trail.vertices[-1].found)
        elif trail.ending == Ending.VANISHED:
            rest = cycle_starts.without(self.chart, last.orbit, self.branching.vanished(last.orbit))
            invasions = [t for t in self.thresholds if isinstance(t, CycleThreshold) and t.invader]
            if not any(
                abs(t.value - last.value) < 1e-3 * self.span and _resembles(t._orbit, rest, 1e-3)
                for t in invasions
            ):
                # From both sides, so that one of the two passes the invasion.
                shifted = np.clip(last.value + 1e-4 * self.span, *self.line.stops[[0, -1]])
                self.waiting.extendleft(cycle_starts.from_cycle(rest, shifted, s) for s in (1, -1))

    def _halve(self, last: Solution) -> None:
        """Follow the cycle that a branch has doubled from, unless its doubling is known."""
        model, half = self._at(last.value), last.orbit.period / 2
        if any(
            t.kind == "period_doubling"
            and abs(t.value - last.value) < 2e-2 * self.span
            and abs(t.period / half - 1) < 2e-2
            for t in self.thresholds
        ):
            return
        found = solve_cycle(model, remeshed(model._equations, last.orbit, model._vector, 1 / 2))
        if found._status or abs(found.period / half - 1) > 0.05:
            self._gap(last.value, last.orbit, Ending.STALLED.value)
        else:
            starts = (cycle_starts.from_cycle(found._orbit, last.value, s) for s in (1, -1))
            self.waiting.extendleft(starts)

    def _homoclinic(self, trail: Trail, x: np.ndarray) -> None:
        last = trail.vertices[-1].found
        lingers = trail.ending == Ending.LINGERS
        late = trail.vertices[-10:] if lingers else recent(trail)
        drift = np.ptp([v.found.value for v in late])
        # What is left of the way is at most a few times what the last stretch covered.
        reach = 6 * drift if drift > 1e-4 * self.span else drift + 1e-9 * self.span
        bracket = snaking(trail, self.span) or last.value + np.array([-reach, reach])
        # Runs from a cycle further in are less apt to fall off it.
        stable = [v.found for v in trail.vertices if v.stable] or [last]
        far = [f for f in stable if abs(f.value - last.value) > 1e-3 * self.span]
        inner = far[-1] if far else stable[0]
        sign = 1 if last.value > inner.value else -1
        if lingers:
            beyond = np.clip(last.value + sign * 3e-4 * self.span, *self.line.stops[[0, -1]])
            fate = as_fate(self.chart, last.orbit)
            if seen := self.tracker.sightings(beyond[None], fate, in_turn=False)[0]:
                self._gap(last.value, last.orbit, Ending.STALLED.value)
                self.sightings.append(seen)
                return
        witness = Sighting(inner.value, as_fate(self.chart, inner.orbit)), sign
        meets = any(v.stable for v in late) and not snaking(trail, self.span)
        self._add(
            bracketed(
                self.model, self.name, "homoclinic", bracket, x, last.orbit.core, meets, witness
            )
        )

    def _threshold(self, vertex: Vertex, trail: Trail) -> None:
        assert vertex.test is not None and vertex.normal is not None
        found = cycle_threshold(self.model, self.name, vertex.test, vertex.found, vertex.normal)
        new, doublings = self._add(found), trail.start.doublings
        if new:
            self.origins[id(found)] = trail
        if not new or (self.only_stable and not vertex.stable):
            return
        # Near a homoclinic orbit these come without end, each with a cascade of its own.
        if vertex.test == DOUBLING and (
            (doublings and not vertex.stable)
            or any(
                v.test == FOLD
                and abs(v.found.value - found.value) < _SLIVER * self.span
                and abs(v.tests[PERIOD] - vertex.tests[PERIOD]) < 0.02
                for v in trail.vertices
            )
        ):
            return
        if vertex.test == DOUBLING and doublings < (1 if self.only_stable else _DOUBLINGS):
            self.waiting.append(cycle_starts.from_doubling(found, doublings))
        elif vertex.test >= INVASION:
            self.waiting.append(cycle_starts.from_invasion(found, self.usual, doublings))
        if vertex.stable:
            self.frontier.append(found)

    def _add(self, found: Threshold) -> bool:
        def same(other: Threshold) -> Any:
            if other.description != found.description:
                return False
            reach = 1e-7 * self.span + (np.ptp(found.bracket) if found.bracket else 0)
            return abs(other.value - found.value) <= reach and np.isclose(
                other.period or 0, found.period or 0, rtol=1e-4
            )

        new = not any(map(same, self.thresholds))
        if new:
            self.thresholds.append(found)
        return new

    def _branch(self, vertices: list[Vertex]) -> Branch:
        model, found = self.model, [v.found for v in vertices]
        biomass = np.array(
            [[getattr(v.summary, k) for v in vertices] for k in ("minimum", "mean", "maximum")]
        )
        values, periods = np.transpose([(f.value, f.orbit.period) for f in found])
        stable = np.array([v.stable for v in vertices])
        return Branch(
            model,
            self.name,
            "cycle",
            self._community(found[0].orbit.core),
            values,
            stable,
            periods,
            biomass,
        )

    def _simulated(self) -> list[Sighting]:
        """The oscillations that runs reach at the stops."""
        stops, search, roots = self.line.stops, self.atlas.search, self.atlas.roots
        p = self.line.base[:, None] + self.line.along[:, None] * stops
        scale = usual_biomass(roots, len(stops), search.scale)
        runs = (
            starts_near(roots, scale, invadable=True),
            spread_starts(scale, np.arange(len(stops)), _STARTS),
        )
        point, x = map(np.hstack, zip(*runs, strict=True))
        x, feasible = made_feasible(search.equations, x, p[:, point])
        fates = settle(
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
            failed = fates[(fates.fate == Fate.UNRESOLVED) & places[fates.point]]
            for doubt, row in zip(*np.unique(failed.detail, return_index=True), strict=True):
                self._gap(stops[failed.point[row]], None, DOUBTS[Doubt(doubt)])
        rows = distinct_oscillations(fates)
        # Short cycles first: the longer ones may be their doublings.
        rows = rows[np.argsort(fates.period[rows], kind="stable")]
        return [Sighting(float(stops[fates.point[row]]), fates[row[None]]) for row in rows]

    def _solved(self, seen: Sighting) -> Cycle:
        model, fate = self._at(seen.value), seen.fate
        guess = guess_through(model, fate.u[:, 0], fate.period[0], fate.core[:, 0])
        return solve_cycle(model, guess)

    def _adopt(self, seen: Sighting) -> bool:
        """Follow a cycle that a run found, unless it is known. False if it cannot be solved."""
        found = self._solved(seen)
        if not found._status and not self._marked(seen.value, found._orbit):
            self.waiting.extend(
                cycle_starts.from_cycle(found._orbit, seen.value, s) for s in (1, -1)
            )
            self._work()
        return not found._status

    def _is_followed(self, seen: Sighting) -> bool:
        """Whether an attractor is a stable cycle on a known branch."""
        if seen.fate.fate[0] != Fate.CYCLE:
            return False
        community = self._community(seen.fate.core[:, 0])
        for branch in self.branches:
            offset = branch.values - seen.value
            for k in np.flatnonzero(
                (offset[:-1] * offset[1:] <= 0) & branch.stable[:-1] & branch.stable[1:]
            ):
                assert branch.period is not None
                turns = seen.fate.period[0] / branch.period[k : k + 2]
                whole = max(1, round(turns.mean()))
                if (
                    branch.community == community
                    and turns.min() - 0.02 < whole < turns.max() + 0.02
                ):
                    return True
        return False

    def _find_crises(self, unfollowed: list[Sighting]) -> None:
        tracker = self.tracker
        starts = [(seen, sign) for seen in unfollowed for sign in (1, -1)]
        for found in self.frontier:
            if found._test in (DOUBLING, TORUS):
                seen = Sighting(found.value, as_fate(self.chart, found._orbit))
                starts += [(seen, sign) for sign in (1, -1) if self._is_bare(found, sign)]
        covered: list[tuple[int, int, float, float]] = []
        for seen, sign in starts:
            key = int(seen.fate.community[0]), sign
            if any(c[:2] == key and c[2] <= seen.value <= c[3] for c in covered):
                continue
            last, lost = tracker.track(seen, sign, self._is_followed)
            covered.append((*key, *sorted((seen.value, last.value))))  # type: ignore[arg-type]
            # If nothing was sighted beyond the start, the threshold itself ended the attractor.
            if lost is not None and last is not seen and not self._folds(last, lost):
                self._note_crisis(seen, last, tracker.bracket(last, lost), sign)

    def _folds(self, last: Sighting, lost: float) -> bool:
        """Whether what was tracked had become a cycle, which folds. That is then followed."""
        if last.fate.fate[0] != Fate.CYCLE or (found := self._solved(last))._status:
            return False
        reach = 5 * abs(lost - last.value)
        stops = np.clip(last.value + np.array([-reach, reach]), *self.line.stops[[0, -1]])
        near = self.line._replace(stops=stops)
        start = cycle_starts.from_cycle(found._orbit, last.value, 1 if lost > last.value else -1)
        branching = CycleBranching(self.model, near, self.usual, lambda _: False, self.span)
        tests = [v.test for v in branching.follow(start, True).vertices if v.test is not None]
        return tests[:1] == [FOLD] and self._adopt(last)

    def _note_crisis(
        self, first: Sighting, last: Sighting, bracket: tuple[float, float], sign: int
    ) -> None:
        end, core = observe(self._at(last.value), last.fate), last.fate.core[:, 0]
        # Chaos may end within a periodic window. What never was chaotic may be a slow transient.
        if (
            end.chaotic
            or any(first.value == t.value for t in self.frontier)
            or observe(self._at(first.value), first.fate).chaotic
        ):
            x = end.attractor._summary[1, : len(self.model.variables)]
            self._add(
                bracketed(self.model, self.name, "crisis", bracket, x, core, True, (last, sign))
            )
        else:
            reason = "a torus, or a very slow transient, is no longer found"
            self.gaps.append(Gap({self.name: last.value}, end.attractor.community, reason))

    def _is_bare(self, found: CycleThreshold, sign: int) -> bool:
        """Whether no stable cycle of the community is known just to one side of a threshold."""
        value = found.value + sign * 1e-6 * self.span
        for branch in self.branches:
            offset, lasting = branch.values - value, branch.stable[:-1] & branch.stable[1:]
            if (
                branch.community == found.community
                and (lasting & (offset[:-1] * offset[1:] <= 0)).any()
            ):
                assert branch.period is not None
                turns = branch.period[np.abs(offset).argmin()] / found.period
                if min(abs(turns - 1), abs(turns - 2)) < 0.02:
                    return False
        # A doubled branch begins a little way off.
        return not any(
            t.start.value == found.value and t.vertices[1:] and t.vertices[1].stable
            for t in self.trails
        )

    def _community(self, core: np.ndarray) -> tuple[str, ...]:
        return self.model._community(core[self.chart.heads])

    def _gap(self, value: float, orbit: Orbit | None, reason: str) -> None:
        gap = Gap({self.name: float(value)}, orbit and self._community(orbit.core), reason)
        # The branches on both sides of a bad place stop at it.
        if not any(
            other.community == gap.community
            and (orbit or other.reason == reason)
            and abs(other.place[self.name] - value) < 1e-4 * self.span
            for other in self.gaps
        ):
            self.gaps.append(gap)


def _resembles(a: Orbit, b: Orbit, within: float) -> bool:
    """Whether two orbits agree in period, and in their means as far as the nodes can tell."""
    if (a.core != b.core).any() or abs(a.period / b.period - 1) > within:
        return False
    means = [(o.nodes + np.roll(o.nodes, -1, 1)) @ o.mesh / 2 for o in (a, b)]
    room = 0.1 * np.maximum(np.ptp(a.nodes, axis=1), np.ptp(b.nodes, axis=1)) + 10 * within
    rare = np.minimum(*means) < np.where(a.core, means[0], -np.inf).max() - 10
    return bool((rare | (np.abs(means[0] - means[1]) <= room))[a.core].all())
