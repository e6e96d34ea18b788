"""The oscillations at every point: sought on a coarse grid, and refined where neighbours differ."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from stagestruct.arrays import (
    Array,
    Indices,
    LaneInts,
    LaneMask,
    LaneStates,
)
from stagestruct.engine import paths
from stagestruct.engine.kernel import ACCELERATOR_WIDTHS
from stagestruct.maps.equilibria import sum_by_point
from stagestruct.maps.points import Midpoints, Pairs, Points, scrambled
from stagestruct.maps.runs import Runs, reached
from stagestruct.maps.workers import Workers
from stagestruct.states.attractors.limit_sets import (
    Kind,
    LimitSets,
    distinct_sets,
    representatives,
)
from stagestruct.states.attractors.starts import (
    attracts,
    spread_starts,
    starts_near,
    usual_biomass,
)
from stagestruct.states.equilibria.newton import EDGE, STABLE
from stagestruct.states.equilibria.roots import Roots
from stagestruct.states.equilibria.search import Search
from stagestruct.states.failure import Doubt
from stagestruct.states.log_coordinates import Chart

# Spread-out runs at each coarse point, by default.
STARTS = 24
# Each task pays for the same rounds in Python, so fewer runs are one task, whose kernels share the
# cores. Tasks have less than twice the second number, which bounds the memory.
_RUNS_IN_A_TASK = 600, 8192
# A GPU is not shared out among the host's cores: each task should fill it.
_RUNS_ON_A_GPU = ACCELERATOR_WIDTHS[-1], 4 * ACCELERATOR_WIDTHS[-1]
# The `detail` of an oscillation that a point has from a neighbour, and not from a run.
_ADOPTED = -1
# Cycles whose amplitudes differ by more than this factor may be two, which overlap in between.
_SAME_SIZE = 2.5
# The points and states of runs.
_Starts = tuple[Indices, LaneStates]


@dataclass(frozen=True)
class KnownEquilibria:
    """What the search needs to know of the equilibria."""

    # Those that no population can invade; at the coarse points, all.
    roots: Roots
    scale: Float[Array, "variables points"]
    doubt: Int[Array, " points"]

    @classmethod
    def of(cls, search: Search, roots: Roots, coarse: Bool[Array, " points"]) -> "KnownEquilibria":
        equations = search.system.equations
        scale = usual_biomass(equations, roots, len(coarse), search.scale)
        # Where ratios matter, one that can be invaded may still attract.
        kept = roots[(roots.invaders == 0) | coarse[roots.point] | equations.in_ratios.any()]
        return cls(kept, scale, search.doubts(roots, len(coarse)))


class OscillationSearch:
    """A point where no run was made inherits the oscillations of its `source`."""

    def __init__(
        self,
        search: Search,
        points: Points,
        equilibria: KnownEquilibria,
        starts: int,
        workers: Workers,
    ) -> None:
        self.points, self.equilibria, self.starts, self.workers = (
            points,
            equilibria,
            starts,
            workers,
        )
        self.chart = Chart(search.system.equations)
        count = len(points)
        self.source = np.arange(count)
        self.found = LimitSets.pending(self.chart, np.zeros(0, int), np.zeros((self.chart.size, 0)))
        self.doubt = np.zeros(count, np.int8)
        # What each point's oscillations are, how many, and how large.
        self.mark = np.zeros(count, np.uint64)
        self.count, self.size = np.zeros(count, np.int16), np.zeros(count, np.float32)
        self.visited = np.zeros(count, bool)
        roots = equilibria.roots[equilibria.roots.invaders == 0]
        marks = scrambled(roots.community, roots.flags & ~EDGE)
        self.kinds = sum_by_point(roots.point, marks, count)
        foci = ~roots.has(STABLE) & (roots.index > 0)
        self.foci = sum_by_point(roots.point[foci], marks[foci], count)
        self.stable = roots[attracts(self.chart.equations, roots)]
        self.has_stable = np.bincount(self.stable.point, minlength=count) > 0
        self.offers, self.spare = np.zeros(0, int), count

    def run(self, advance: Callable[[], Any] = lambda: None) -> None:
        coarse = self.points.coarse()
        self._visit(coarse, [], coarse, self.starts, first=True)
        starts = self.starts
        for stride, passes in self.points.levels():
            for step in passes:
                self._fill(step, starts)
            self._share(stride, starts)
            starts //= 4
            advance()
        empty = ~self.has_stable & (self.count == 0) & (self.doubt == Doubt.NONE)
        self.doubt[empty] = Doubt.NO_ATTRACTOR
        self.doubt = np.where(
            self.equilibria.doubt != Doubt.NONE, self.equilibria.doubt, self.doubt
        )

    def attractors(self) -> tuple[Indices, LaneInts, LaneMask]:
        """A row for each attractor: its point, its community, and whether it oscillates."""
        rows, point = self.found.rows_at(self.source)
        community = np.r_[self.stable.community, self.found.community[rows]]
        return (
            np.r_[self.stable.point, point],
            community,
            np.r_[np.zeros(len(self.stable), bool), self.found.kind[rows] != Kind.COLLAPSE],
        )

    def _fill(self, step: Midpoints, starts: int) -> None:
        points, left, right = step.points, step.left, step.right
        agree = (self.mark[left] == self.mark[right]) & (self.doubt[left] == self.doubt[right])
        # Close up, only the equilibria that a cycle can surround say that one may be near.
        kinds = self.kinds if starts else self.foci
        familiar = kinds[points] == kinds[left], kinds[points] == kinds[right]
        agree &= familiar[0] & familiar[1]
        agree &= self.has_stable[points] | (self.count[left] > 0) | (self.doubt[left] != Doubt.NONE)
        sizes = self.size[left], self.size[right]
        agree &= np.maximum(*sizes) <= _SAME_SIZE * np.minimum(*sizes)
        for known in (self.source, self.mark, self.count, self.size, self.doubt):
            known[points[agree]] = known[left[agree]]
        differ = ~agree
        offers = [(side[differ], points[differ]) for side in (left, right)]
        probed = differ & (~(familiar[0] | familiar[1]) | (starts > 0))
        self._visit(np.sort(points[differ]), offers, points[probed], starts)

    def _share(self, stride: int, starts: int) -> None:
        """Offer each oscillation to the neighbours that lack it, until nothing changes."""
        while True:
            source, target = self.points.differing(self.mark, stride)
            new = (self.count[source] >= self.count[target]) & (self.count[source] > 0)
            # Two alike ends may hide a gap between them, which shows next to it. Close up, a
            # change of the equilibria is reason enough for a border.
            unexplained = (starts > 0) | (self.foci[source] == self.foci[target])
            new |= ~self.visited[target] & unexplained
            new &= ~np.isin(self._key(source, target), self.offers)
            if not new.any():
                return
            source, target = source[new], target[new]
            points = np.unique(target)
            self._visit(points, [(source, target), (points, points)], points[:0], 0)

    def _key(self, source: Indices, target: Indices) -> Indices:
        return scrambled(self.source[source], target, self.mark[source]).view(int)

    def _visit(
        self, points: Indices, offers: list[Pairs], probed: Indices, starts: int,
        first: bool = False,
    ) -> None:  # fmt: skip
        """Make runs at these points, given in rising order, and record what they reach.

        Runs start on what is offered, beside the unstable equilibria of the `probed` points, and
        from so many spread-out `starts`.
        """
        if not len(points):
            return
        scale, fresh = self.equilibria.scale, points[~self.visited[points]]
        runs = [starts_near(self.chart.equations, self._roots(probed), scale, invadable=first)]
        if starts:
            runs.append(
                spread_starts(self.chart.equations, scale, points, starts, seed=int(not first))
            )
        adopted = disputed = self.found[points[:0]]
        if offers:
            adopted, disputed = self._offered(offers[0], offers[1], close_up=not starts)
        ends = self._settled(disputed, *runs)
        # A run that strayed may have found an adopted oscillation, moved too far to look alike.
        known = LimitSets.join(adopted, disputed, ends)
        rows = np.flatnonzero(known.needs_runs)
        strays = rows[representatives(known, rows, rough=True) >= len(known) - len(ends)]
        unsure = np.isin(adopted.point, known.point[strays])
        if unsure.any():
            ends = LimitSets.join(ends, self._settled(adopted[unsure]))
        self._record(points, LimitSets.join(ends, adopted[~unsure]))
        empty = fresh[~self.has_stable[fresh] & (self.count[fresh] == 0)]
        if starts < self.starts and len(empty):
            empty = empty[self.doubt[empty] == Doubt.NONE]
            self._visit(empty, [], empty, self.starts)

    def _offered(self, one: Pairs, other: Pairs, close_up: bool) -> tuple[LimitSets, LimitSets]:
        """The oscillations that two sides offer to points: those to adopt, and those to try.

        Close up, one that both sides have needs no run, if one side has it at first hand.
        """
        source, target = np.hstack([one, other])
        self.offers = np.r_[self.offers, self._key(source, target)]
        rows, owner = self.found.rows_at(self.source[source])
        first_hand = self.visited[source][owner] & (self.found.detail[rows] != _ADOPTED)
        own = first_hand & (source == target)[owner]
        # The first of several alike stands for them.
        order = np.lexsort((~first_hand, ~own))
        rows, owner, first_hand, own = (a[order] for a in (rows, owner, first_hand, own))
        offered = replace(
            self.found[rows], point=target[owner], detail=np.full(len(rows), _ADOPTED)
        )
        each = np.arange(len(offered))
        leader = representatives(offered, each, rough=True)
        sides = np.zeros((2, len(offered)), bool)
        sides[(owner >= len(one[0])).astype(int), leader] = True
        agreed = own | (close_up & sides.all(0) & first_hand)
        # Where a source has two that are much alike, only runs can tell which is which.
        twins = representatives(replace(offered, point=owner), each, rough=True) != each
        agreed[leader[twins]] = False
        # Close up, one guess of a cycle is as good as another.
        spare = close_up & (offered.kind == Kind.CYCLE) & (leader != each)
        spare &= ~np.isin(leader, leader[twins])
        return offered[agreed & (leader == each)], offered[~agreed[leader] & ~spare]

    def _roots(self, points: Indices) -> Roots:
        return self.equilibria.roots[self.equilibria.roots.rows_at(points)[0]]

    def _settled(self, offered: LimitSets, *runs: _Starts) -> LimitSets:
        none = offered.point[:0], self.equilibria.scale[:, :0]
        point, x = map(np.hstack, zip(none, *runs, strict=True))
        points, count = np.union1d(point, offered.point), len(point) + len(offered)
        fewest, most = _RUNS_ON_A_GPU if paths.has_accelerator() else _RUNS_IN_A_TASK
        parts = max(min(self.workers.count, count // fewest), count // most, 1)
        # Dealt out in turn, since neighbours take similar times.
        hands = [np.arange(k, len(points), parts) for k in range(min(parts, len(points)))]

        def task(hand: Indices) -> Runs:
            here = points[hand]
            roots, own, started = (
                self._roots(here),
                np.isin(offered.point, here),
                np.isin(point, here),
            )
            roots = replace(roots, point=np.searchsorted(here, roots.point))
            sets = replace(offered[own], point=np.searchsorted(here, offered.point[own]))
            local = np.searchsorted(here, point[started])
            p, scale = self.points.parameters(here), self.equilibria.scale[:, here]
            return Runs(self.chart, p, scale, roots, sets, local, x[:, started])

        results = zip(hands, self.workers.all(reached, map(task, hands)), strict=True)
        placed = [replace(sets, point=points[hand][sets.point]) for hand, sets in results]
        return LimitSets.join(self.found[np.zeros(0, int)], *placed)

    def _record(self, points: Indices, sets: LimitSets) -> None:
        again = self.visited[points]
        self.doubt[points[~again]] = Doubt.NONE
        failed = sets[sets.kind == Kind.UNRESOLVED]
        self.doubt[failed.point] = failed.detail
        self.visited[points], self.source[points] = True, points

        mine = np.isin(self.found.point, points)
        here = LimitSets.join(self.found[mine & (self.found.detail != _ADOPTED)], sets)
        # What is adopted is from other parameters, so it is only roughly like what runs reach.
        rows, is_adopted = np.flatnonzero(here.needs_runs), here.detail == _ADOPTED
        rows = rows[np.argsort(is_adopted[rows], kind="stable")]
        doubled = is_adopted[rows] & ~is_adopted[representatives(here, rows, rough=True)]
        here = here[np.sort(rows[~doubled])]
        here = here[distinct_sets(here)]
        place = np.searchsorted(points, here.point)
        mark = sum_by_point(place, scrambled(here.community), len(points))
        changed = points[again & (mark != self.mark[points])]
        inherited = [self._inherited(changed)] if len(changed) else []
        found = LimitSets.join(self.found[~mine], here, *inherited)
        self.found = found[np.argsort(found.point, kind="stable")]
        sizes = np.where(here.resident, here.high - here.low, 0.0).max(0)
        self.mark[points] = mark
        self.count[points] = np.bincount(place, minlength=len(points))
        self.size[points] = np.bincount(place, sizes, len(points))

    def _inherited(self, changed: Indices) -> LimitSets:
        """What these points had so far, under spare numbers, for the points that inherit it."""
        inheriting = np.flatnonzero(np.isin(self.source, changed, kind="table") & ~self.visited)
        old = self.found[self.found.rows_at(np.unique(self.source[inheriting]))[0]]
        self.source[inheriting] += self.spare
        old = replace(old, point=old.point + self.spare)
        self.spare += len(self.source)
        return old
