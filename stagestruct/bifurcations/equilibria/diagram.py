"""Every branch of equilibria along one parameter, with no guess."""

from dataclasses import dataclass

import numpy as np

from stagestruct.bifurcations.equilibria.branches import Branching, Event, Line, community_on
from stagestruct.bifurcations.equilibria.continuation import TROUBLES, Path, Seed, stops_in
from stagestruct.bifurcations.gaps import Gap
from stagestruct.bifurcations.threshold import EquilibriumThreshold, located
from stagestruct.ecology.model import Model
from stagestruct.numerics.arclength import VANISHING, End
from stagestruct.numerics.crossings import Vertices
from stagestruct.states import communities
from stagestruct.states.equilibria.lines import idle_lines
from stagestruct.states.equilibria.newton import EDGE, SINGULAR
from stagestruct.states.equilibria.roots import Roots
from stagestruct.states.equilibria.search import DOUBTS, Doubt, Search, doubts

_STARTS = 12
_MOST_ROUNDS = 200


@dataclass
class Traced:
    """One branch: its vertices' variables, parameter and tests, and its thresholds by vertex."""

    community: int
    x: np.ndarray
    values: np.ndarray
    tests: np.ndarray
    thresholds: list[tuple[int, EquilibriumThreshold]]


class Atlas:
    """Seeds come from searches at fixed values, and from each end of a branch and each invasion."""

    def __init__(self, model: Model, name: str, low: float, high: float, slices: int) -> None:
        self.model, self.name, self.size = model, name, len(model.variables)
        along = 1.0 * (np.arange(len(model.params)) == model._position(name))
        self.line = Line(model._vector * (1 - along), along, stops_in(low, high, slices))
        self.branches: list[Traced] = []
        self.thresholds: list[EquilibriumThreshold] = []
        self.gaps: list[Gap] = []
        self.paths: list[Path] = []

        self.roots, scale = self._search()
        self.branching = Branching(model._equations, scale)
        self.uncovered = np.ones(len(self.roots), bool)
        self.fresh: list[Path] = []
        links: list[Seed] = []
        for _ in range(_MOST_ROUNDS):
            self._keep(self.branching.tracer.both_ways(links))
            while self.uncovered.any():
                self._keep(self.branching.tracer.both_ways(self._seeds()))
            if not self.fresh:
                break
            self._examine()
            links = self._links()
        self.thresholds.sort(key=lambda t: (t.value, len(t.community)))

    def _search(self) -> tuple[Roots, np.ndarray]:
        stops = self.line.stops
        p, points = (
            self.line.base[:, None] + self.line.along[:, None] * stops,
            np.arange(len(stops)),
        )
        search = self.search = Search(self.model, p[:, [len(stops) * 2 // 3]])
        roots = search.completed(p, points, search.everywhere(p, points, _STARTS))
        for k in np.flatnonzero(doubts(roots, len(stops))[1:-1] == Doubt.INCOMPLETE)[:1]:
            self._gap(stops[k + 1], None, DOUBTS[Doubt.INCOMPLETE])
        roots = Roots.join(roots, idle_lines(search, p, roots))
        singular = roots[roots.has(SINGULAR) & (roots.point > 0) & (roots.point < len(stops) - 1)]
        for community, row in zip(*np.unique(singular.community, return_index=True), strict=True):
            self._gap(stops[singular.point[row]], community, "it is a line of equilibria")
        at_bound = (roots.point == 0) | (roots.point == len(stops) - 1)
        roots = roots[~roots.has(SINGULAR) & ~(roots.has(EDGE) & at_bound)]
        scale = [
            np.median(x[x > 0]) if x.any() else s
            for x, s in zip(roots.x, search.scale, strict=True)
        ]
        return roots, np.array(scale)

    def _seeds(self) -> list[Seed]:
        """An uncovered root of each community, as near the middle as there is one."""
        roots, stops = self.roots, self.line.stops
        rows = np.flatnonzero(self.uncovered)
        rows = rows[np.argsort(np.abs(roots.point[rows] - len(stops) // 2), kind="stable")]
        rows = rows[np.unique(roots.community[rows], return_index=True)[1]]
        self.uncovered[rows] = False
        seed = self.branching.seed
        return [
            seed(self.line, roots.community[k], roots.x[:, k], stops[roots.point[k]]) for k in rows
        ]

    def _near(self, a: np.ndarray, b: np.ndarray, within: float) -> np.ndarray:
        """Whether points, with the parameter after the variables on the last axis, are one."""
        span = self.line.stops[-1] - self.line.stops[0]
        floor = np.append(self.branching.floor, 0.01 * span)
        return (np.abs(a - b) <= within * (np.abs(a) + floor)).all(-1)

    def _keep(self, paths: list[Path]) -> None:
        for path in paths:
            community, z = community_on(path), path.z[: self.size + 1].T
            if len(z) < 2:
                if End.STALLED in path.ends:
                    self._gap(path.seed.z[self.size], community, TROUBLES[End.STALLED])
                continue
            rows = np.flatnonzero(self.roots.community == community)
            known = np.c_[self.roots.x[:, rows].T, self.line.stops[self.roots.point[rows]]]
            marks = self._marks(path)
            self.uncovered[rows[self._near(known[:, None], marks, 1e-6).any(1)]] = False
            others = [self._marks(p) for p in self.paths if community_on(p) == community]
            if not any(self._near(marks[:, None], m, 1e-6).sum() > len(marks) / 2 for m in others):
                self.paths.append(path)
                self.fresh.append(path)

    def _marks(self, path: Path) -> np.ndarray:
        """The points that a path shares with any other along the same branch: stops and ends."""
        z, stops = path.z[: self.size + 1].T, self.line.stops
        marked = (np.abs(z[:, -1:] - stops) < 1e-11 * (stops[-1] - stops[0])).any(1)
        marked[[0, -1]] = True
        return z[marked]

    def _examine(self) -> None:
        paths, self.fresh = self.fresh, []
        v, events = self.branching.events(paths)
        guessed = [e for e in events if e.guess]
        found = located([(self.model, self.name, e.value, *e.guess) for e in guessed])  # type: ignore[misc]
        exact = {
            id(e): t
            for e, t in zip(guessed, found, strict=True)
            if self._near(np.append(e.x, e.value), np.append(t._x, t.value), 1e-3)
        }
        for number, path in enumerate(paths):
            self._record(
                v, number, path, [(e, exact.get(id(e))) for e in events if e.path == number]
            )

    def _record(
        self,
        v: Vertices,
        number: int,
        path: Path,
        events: list[tuple[Event, EquilibriumThreshold | None]],
    ) -> None:
        own, community = np.flatnonzero(v.curve == number), community_on(path)
        on_branch = [(e.vertex - own[0], t) for e, t in events if t]
        z = v.z[:, own]
        self.branches.append(
            Traced(community, z[: self.size], z[self.size], v.tests[:, own], on_branch)
        )
        for event, found in events:
            if not found:
                self._gap(event.value, community, event.trouble)
            elif not any(self._same(found, other) for other in self.thresholds):
                self.thresholds.append(found)
        low, high = self.line.stops[[0, -1]]
        for end, value in zip(path.ends, z[self.size, [0, -1]], strict=True):
            # A bound such as a rate of 0 is often singular itself.
            at_bound = min(value - low, high - value) < 1e-7 * (high - low)
            if end in TROUBLES and not (at_bound and end == End.STALLED):
                self._gap(value, community, TROUBLES[end])

    def _same(self, a: EquilibriumThreshold, b: EquilibriumThreshold) -> bool:
        if (a.kind, a.invader) != (b.kind, b.invader) or (a._mask != b._mask).any():
            return False
        close = self._near(np.append(a._x, a.value), np.append(b._x, b.value), 1e-7)
        return bool(close and np.isclose(a._point.kappa, b._point.kappa, rtol=1e-5, atol=1e-30))

    def _links(self) -> list[Seed]:
        """Seeds for the branches that meet known ones at an invasion, and are not known yet."""
        equations, seeds = self.model._equations, []
        members, floor = equations.members, self.branching.floor
        ends = [
            (community_on(p), p.z[: self.size + 1, k])
            for p in self.paths
            for k, end in zip((0, -1), p.ends, strict=True)
            if end == End.VANISHED
        ]
        invasions = [t for t in self.thresholds if t.invader]
        met = set()
        for t in invasions:
            k = list(equations.populations).index(str(t.invader))
            community = int(communities.as_bits(t._mask)) | 1 << k
            here = np.append(t._x, t.value)
            meeting = {
                n for n, (c, z) in enumerate(ends) if c == community and self._near(z, here, 1e-4)
            }
            met |= meeting
            if not meeting:
                stages = np.zeros(self.size + 1)
                stages[equations.dynamic] = np.abs(t._point.v) / np.abs(t._point.v).sum()
                x = t._x + 3 * VANISHING * floor[members[k]].sum() * stages[:-1]
                seeds.append(self.branching.seed(self.line, community, x, t.value, stages))
        low, high = self.line.stops[[0, -1]]
        for number, (community, z) in enumerate(ends):
            if number not in met and min(z[-1] - low, high - z[-1]) > 1e-6 * (high - low):
                gone = members @ z[:-1] < VANISHING * (members @ floor)
                rest = community & ~int(communities.as_bits(gone))
                seeds.append(
                    self.branching.seed(self.line, rest, z[:-1] * ~members[gone].any(0), z[-1])
                )
        return seeds

    def _gap(self, value: float, community: int | None, reason: str) -> None:
        names = None if community is None else communities.names(self.model, community)
        gap = Gap({self.name: float(value)}, names, reason)
        if str(gap) not in map(str, self.gaps):
            self.gaps.append(gap)
