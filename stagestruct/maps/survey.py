"""The oscillations at every point: sought on a coarse grid, and refined where neighbours differ."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stagestruct.maps.points import Pass, Points
from stagestruct.maps.sweep import scrambled, sum_by_point
from stagestruct.maps.workers import Workers
from stagestruct.states.chart import Chart
from stagestruct.states.fates import Fate, Fates, distinct_oscillations
from stagestruct.states.newton import EDGE, STABLE
from stagestruct.states.roots import Roots, spans
from stagestruct.states.runs import settle
from stagestruct.states.search import Doubt, Search, doubts
from stagestruct.states.starts import (
    made_feasible,
    revived,
    spread_starts,
    starts_near,
    usual_biomass,
)

# Steps after which a run that never repeats counts as an oscillation.
_PATIENCE = 4000
_RUNS_IN_A_TASK = 2048


@dataclass(frozen=True)
class Ground:
    """What the search needs to know of the equilibria."""

    # Those that no population can invade; at the coarse points, all.
    roots: Roots
    scale: np.ndarray
    doubt: np.ndarray

    @classmethod
    def of(cls, search: Search, roots: Roots, coarse: np.ndarray) -> "Ground":
        """`coarse` is a mask of the points."""
        scale = usual_biomass(roots, len(coarse), search.scale)
        kept = roots[(roots.invaders == 0) | coarse[roots.point]]
        return cls(kept, scale, doubts(roots, len(coarse)))


def _settle(task: tuple[Any, ...]) -> Fates:
    chart, p, scale, roots, point, x = task
    x, feasible = made_feasible(chart.equations, x, p[:, point])
    fates = settle(
        chart, p, scale, roots, point[feasible], chart.encode(x[:, feasible]), _PATIENCE, merge=True
    )
    return fates[np.r_[distinct_oscillations(fates), np.flatnonzero(fates.fate == Fate.UNRESOLVED)]]


class Survey:
    """A point where no run was made has the oscillations of its `source`, a point nearby."""

    def __init__(
        self, search: Search, points: Points, ground: Ground, starts: int, workers: Workers
    ) -> None:
        self.points, self.ground, self.starts, self.workers = points, ground, starts, workers
        self.chart = Chart(search.equations)
        count = len(points)
        self.source = np.arange(count)
        self.found = Fates.pending(np.zeros(0, int), np.zeros((self.chart.size, 0)))
        self.doubt = np.zeros(count, np.int8)
        # What each point's oscillations are, how many, and how large.
        self.mark = np.zeros(count, np.uint64)
        self.count, self.size = np.zeros(count, np.int16), np.zeros(count, np.float32)
        self.visited = np.zeros(count, bool)
        roots = ground.roots[ground.roots.invaders == 0]
        marks = scrambled(roots.community, roots.flags & ~EDGE)
        self.equilibria = sum_by_point(roots.point, marks, count)
        foci = ~roots.has(STABLE) & (roots.index > 0)
        self.foci = sum_by_point(roots.point[foci], marks[foci], count)
        self.stable = roots[roots.has(STABLE)]
        self.has_stable = np.bincount(self.stable.point, minlength=count) > 0
        self.offers = np.zeros(0, int)

    def run(self, advance: Callable[[], Any] = lambda: None) -> None:
        coarse = self.points.coarse()
        self._visit(coarse, [], self.starts, first=True)
        starts = self.starts
        for stride, passes in self.points.levels():
            for step in passes:
                self._fill(step, starts)
            self._share(stride)
            starts //= 4
            advance()
        empty = ~self.has_stable & (self.count == 0) & (self.doubt == Doubt.NONE)
        self.doubt[empty] = Doubt.NO_ATTRACTOR
        self.doubt = np.where(self.ground.doubt != Doubt.NONE, self.ground.doubt, self.doubt)

    def attractors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A row for each attractor: its point, its community, and whether it oscillates."""
        rows, point = self.found.rows_at(self.source)
        community = np.r_[self.stable.community, self.found.community[rows]]
        return (
            np.r_[self.stable.point, point],
            community,
            np.arange(len(community)) >= len(self.stable),
        )

    def _fill(self, step: Pass, starts: int) -> None:
        points, left, right = step.points, step.left, step.right
        agree = (self.mark[left] == self.mark[right]) & (self.doubt[left] == self.doubt[right])
        # Close up, only the equilibria that a cycle can surround say that one may be near.
        kinds = self.equilibria if starts else self.foci
        agree &= (kinds[points] == kinds[left]) & (kinds[points] == kinds[right])
        agree &= self.has_stable[points] | (self.count[left] > 0) | (self.doubt[left] != Doubt.NONE)
        # A small cycle on one side and a large one on the other may overlap in between.
        sizes = self.size[left], self.size[right]
        agree &= np.maximum(*sizes) <= 2.5 * np.minimum(*sizes)
        for known in (self.source, self.mark, self.count, self.size, self.doubt):
            known[points[agree]] = known[left[agree]]
        differ = ~agree
        offers = [(side[differ], points[differ]) for side in (left, right)]
        self._visit(np.sort(points[differ]), offers, starts)

    def _share(self, stride: int) -> None:
        """Offer each oscillation to the neighbours that lack it, until nothing changes."""
        while True:
            source, target = self.points.differing(self.mark, stride)
            new = (self.count[source] >= self.count[target]) & (self.count[source] > 0)
            new &= ~np.isin(self._key(source, target), self.offers)
            if not new.any():
                return
            source, target = source[new], target[new]
            points = np.unique(target)
            heirs = points[~self.visited[points]]
            self._visit(points, [(source, target), (heirs, heirs)], 0)

    def _key(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        return scrambled(self.source[source], target, self.mark[source]).view(int)

    def _visit(
        self, points: np.ndarray, offers: list[tuple[np.ndarray, np.ndarray]], starts: int,
        first: bool = False,
    ) -> None:  # fmt: skip
        """Make runs at these points, given in rising order, and record what they reach."""
        if not len(points):
            return
        scale, fresh = self.ground.scale, points[~self.visited[points]]
        runs = [starts_near(self._roots(fresh), scale, invadable=first)]
        if starts:
            runs.append(spread_starts(scale, points, starts, seed=int(not first)))
        if offers:
            source, target = np.hstack(offers)
            keys, once = np.unique(self._key(source, target), return_index=True)
            self.offers = np.r_[self.offers, keys]
            rows, owner = self.found.rows_at(self.source[source[once]])
            where = target[once][owner]
            runs.append((where, revived(self.chart, self.found[rows], scale[:, where])))
        self._record(points, self._settled(*map(np.hstack, zip(*runs, strict=True))))
        empty = fresh[~self.has_stable[fresh] & (self.count[fresh] == 0)]
        if starts < self.starts and len(empty):
            self._visit(empty[self.doubt[empty] == Doubt.NONE], [], self.starts)

    def _roots(self, points: np.ndarray) -> Roots:
        return self.ground.roots[self.ground.roots.rows_at(points)[0]]

    def _settled(self, point: np.ndarray, x: np.ndarray) -> Fates:
        order = np.argsort(point, kind="stable")
        points, first, count = np.unique(point[order], return_index=True, return_counts=True)
        parts = max(min(self.workers.count, len(point) // 48), len(point) // _RUNS_IN_A_TASK, 1)
        # Dealt out in turn, since neighbours take similar times.
        hands = [np.arange(k, len(points), parts) for k in range(min(parts, len(points)))]

        def task(hand: np.ndarray) -> tuple[Any, ...]:
            here = points[hand]
            rows, local = spans(first[hand], count[hand])
            roots = self._roots(here)
            roots = replace(roots, point=np.searchsorted(here, roots.point))
            p, scale = self.points.parameters(here), self.ground.scale[:, here]
            return self.chart, p, scale, roots, local, x[:, order[rows]]

        results = zip(hands, self.workers.all(_settle, map(task, hands)), strict=True)
        placed = [replace(fates, point=points[hand][fates.point]) for hand, fates in results]
        return Fates.join(self.found[np.zeros(0, int)], *placed)

    def _record(self, points: np.ndarray, fates: Fates) -> None:
        self.doubt[points[~self.visited[points]]] = Doubt.NONE
        failed = fates[fates.fate == Fate.UNRESOLVED]
        self.doubt[failed.point] = failed.detail
        self.visited[points], self.source[points] = True, points

        mine = np.isin(self.found.point, points)
        here = Fates.join(self.found[mine], fates)
        here = here[distinct_oscillations(here)]
        found = Fates.join(self.found[~mine], here)
        self.found = found[np.argsort(found.point, kind="stable")]
        place = np.searchsorted(points, here.point)
        sizes = np.where(here.core, here.high - here.low, 0.0).max(0)
        self.mark[points] = sum_by_point(place, scrambled(here.community), len(points))
        self.count[points] = np.bincount(place, minlength=len(points))
        self.size[points] = np.bincount(place, sizes, len(points))
