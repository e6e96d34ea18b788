"""Every branch of equilibria along one parameter, with no guess."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from stagestruct.arrays import Array, Indices, LaneFloats, LaneParameters, State, Vector
from stagestruct.bifurcations.bifurcation import Bifurcation
from stagestruct.bifurcations.equilibria.bifurcation import (
    EquilibriumBifurcation,
    Guess,
    kind_of,
    located,
)
from stagestruct.bifurcations.equilibria.branch_points import BranchPoint, branch_point
from stagestruct.bifurcations.equilibria.branches import (
    MEETS_ANOTHER,
    BranchContinuation,
    Event,
    community_on,
)
from stagestruct.bifurcations.equilibria.continuation import (
    FLOOR_SHARE,
    ON_A_STOP,
    TROUBLES,
    Curve,
    Seed,
)
from stagestruct.bifurcations.equilibria.switching import leaving_seeds, lies_on, until_any
from stagestruct.bifurcations.gaps import Gap
from stagestruct.bifurcations.line import Line, stops_in
from stagestruct.ecology.system import System
from stagestruct.numerics.arclength import VANISHING, End
from stagestruct.numerics.crossings import Vertices
from stagestruct.states import communities
from stagestruct.states.equilibria.lines import lines_of_equilibria
from stagestruct.states.equilibria.newton import EDGE, OPEN, SINGULAR, STABLE
from stagestruct.states.equilibria.roots import Guesses, Roots, solve
from stagestruct.states.equilibria.search import NEAR, Search, doubts, misjudged_sizes
from stagestruct.states.failure import DOUBTS, Doubt

# In each community at each stop. Few, since a branch that is found at one stop is followed to all.
_STARTS = 12
_MOST_ROUNDS = 200
_TOGETHER = (
    "absent populations may grow together, though none does alone, so its stability is unknown; "
    "if they are the sexes or stages of one, group them with populations="
)
# Relative distances within which two points are one: two solves of a threshold; two of a root; a
# branch's end and the invasion that it nears; and a bracket and the threshold solved from it.
_SAME_THRESHOLD, _SAME_ROOT, _SAME_END, _NEAR_ITS_GUESS = 1e-7, 1e-6, 1e-4, 1e-3
# Shares of the range within which a branch has stalled at a bound, or has lost a member at one.
_STALLED_AT_A_BOUND, _LOST_AT_A_BOUND = 1e-7, 1e-6


@dataclass
class EquilibriumBranch:
    """One branch: its vertices' variables, parameter and tests, and its thresholds by vertex."""

    community: int
    x: Float[Array, "variables vertices"]
    values: Float[Array, " vertices"]
    tests: Float[Array, "tests vertices"]
    thresholds: list[tuple[int, Bifurcation]]

    def states_at(self, values: LaneFloats) -> Guesses:
        """Rough ones, wherever it passes each value."""
        after = np.array([vertex + 1 for vertex, _ in self.thresholds], int)
        found = np.reshape([[*t.x, t.value] for _, t in self.thresholds], (-1, len(self.x) + 1))
        z = np.insert(np.vstack([self.x, self.values]).T, after, found, axis=0).T
        point, k = np.nonzero(np.diff(z[-1] > values[:, None]))
        share = (values[point] - z[-1, k]) / (z[-1, k + 1] - z[-1, k])
        x = z[:-1, k] + share * (z[:-1, k + 1] - z[:-1, k])
        return Guesses(point, np.full(len(point), self.community), x)


def roots_at(search: Search, p: LaneParameters, *guesses: Guesses) -> Roots:
    """All equilibria at some values of the parameter, other than the stops."""
    points, search = np.arange(p.shape[1]), search.covering(p)
    roots = search.everywhere(p, points, _STARTS)
    if guesses:
        roots = roots.merged(solve(search.equations, p, Guesses.join(*guesses), NEAR))[0]
    return search.completed(p, points, roots)


class EquilibriumDiagram:
    """Seeds come from searches at fixed values, from each end of a branch, and from where it meets
    another: at an invasion or a branch point.
    """

    exhaustive = True

    def __init__(self, system: System, name: str, low: float, high: float, slices: int) -> None:
        self.system, self.name, self.size = system, name, len(system.variables)
        self.line = Line.of(system, name, stops_in(low, high, slices))
        self.branches: list[EquilibriumBranch] = []
        self.thresholds: list[Bifurcation] = []
        self.gaps: list[Gap] = []
        self.curves: list[Curve] = []
        # The curves yet to be examined, and the branch points yet to be left along another branch.
        self.fresh: list[Curve] = []
        self.forks: list[tuple[BranchPoint, Vector]] = []

    def search_everywhere(self) -> Self:
        self.follower = BranchContinuation(self.system.equations, self.search_at_the_stops())
        self.uncovered = np.ones(len(self.roots), bool)
        self._follow([])
        return self

    def take_up(self, values: LaneFloats, roots: Roots) -> list[Bifurcation]:
        """Follow any stable root at these values that no branch has. Gives the new thresholds."""
        known, roots = set(map(id, self.thresholds)), roots[~roots.has(SINGULAR | EDGE)]
        for row in np.flatnonzero(
            roots.has(STABLE) & ~np.isin(values, self.line.stops)[roots.point]
        ):
            value, community = values[roots.point[row]], roots.community[row]
            count = ((roots.point == roots.point[row]) & (roots.community == community)).sum()
            own = (b for b in self.branches if b.community == community)
            if count > sum(len(b.states_at(np.array([value]))) for b in own):
                # A closed branch is known by coming back to a stop, so the nearest is moved here.
                stops = self.line.stops.copy()
                stops[1 + np.abs(stops[1:-1] - value).argmin()] = value
                line = self.line._replace(stops=stops)
                self._follow([self.follower.seed(line, community, roots.x[:, row], value)])
        return [t for t in self.thresholds if id(t) not in known]

    def _follow(self, links: list[Seed]) -> None:
        for _ in range(_MOST_ROUNDS):
            self._keep(self.follower.continuation.both_ways(links))
            while self.uncovered.any():
                self._keep(self.follower.continuation.both_ways(self._seeds()))
            while self.forks:
                self._switch(*self.forks.pop())
            if not self.fresh:
                break
            self.examine()
            links = self._links()
        self.thresholds.sort(key=lambda t: (t.value, len(t.community)))

    @property
    def usual(self) -> State:
        """The usual size of each variable."""
        return (1 / FLOOR_SHARE) * self.follower.floor

    def search_at_the_stops(self) -> State:
        """Sets `search` and `roots`, and gives the usual size of each variable."""
        stops = self.line.stops
        p, points = self.line.at_each(stops), np.arange(len(stops))
        search = self.search = Search(self.system, p[:, [len(stops) * 2 // 3]], self.line.ranges)
        roots = search.completed(p, points, search.along(p, _STARTS))
        for k in np.flatnonzero(
            doubts(self.system.equations, roots, len(stops))[1:-1] == Doubt.INCOMPLETE
        )[:1]:
            self.add_gap(stops[k + 1], None, DOUBTS[Doubt.INCOMPLETE])
        for reason in misjudged_sizes(self.system.equations, roots):
            self.add_gap(stops[0], None, reason)
        roots = Roots.join(roots, lines_of_equilibria(search, p, roots))
        singular = roots[roots.has(SINGULAR) & (roots.point > 0) & (roots.point < len(stops) - 1)]
        for community, row in zip(*np.unique(singular.community, return_index=True), strict=True):
            self.add_gap(stops[singular.point[row]], community, "it is a line of equilibria")
        at_bound = (roots.point == 0) | (roots.point == len(stops) - 1)
        if self.system.equations.in_ratios.any():
            jointly = roots.has(OPEN) & (roots.invaders == 0) & ~at_bound
            for row in np.flatnonzero(jointly)[:1]:
                self.add_gap(stops[roots.point[row]], roots.community[row], _TOGETHER)
        roots = self.roots = roots[~roots.has(SINGULAR) & ~(roots.has(EDGE) & at_bound)]
        scale = [
            np.median(x[x > 0]) if x.any() else s
            for x, s in zip(roots.x, search.scale, strict=True)
        ]
        return np.array(scale)

    def _seeds(self) -> list[Seed]:
        """An uncovered root of each community, as near the middle as there is one."""
        roots, stops = self.roots, self.line.stops
        rows = np.flatnonzero(self.uncovered)
        rows = rows[np.argsort(np.abs(roots.point[rows] - len(stops) // 2), kind="stable")]
        rows = rows[np.unique(roots.community[rows], return_index=True)[1]]
        self.uncovered[rows] = False
        seed = self.follower.seed
        return [
            seed(self.line, roots.community[k], roots.x[:, k], stops[roots.point[k]]) for k in rows
        ]

    def _near(
        self, a: Float[Array, "... n"], b: Float[Array, "... n"], within: float
    ) -> Bool[Array, "..."]:
        """Whether points, with the parameter after the variables on the last axis, are one."""
        floor = np.append(self.follower.floor, FLOOR_SHARE * self.line.span)
        return (np.abs(a - b) <= within * (np.abs(a) + floor)).all(-1)

    def are_one(self, a: Float[Array, "... n"], b: Float[Array, "... n"]) -> Bool[Array, "..."]:
        return self._near(a, b, _SAME_ROOT)

    def is_near(self, found: Bifurcation, x: State, value: float) -> bool:
        """Whether a threshold is the one that was bracketed there."""
        return bool(
            self._near(np.append(x, value), np.append(found.x, found.value), _NEAR_ITS_GUESS)
        )

    def is_known(self, found: Bifurcation) -> bool:
        return any(self._same(found, other) for other in self.thresholds)

    def is_lost_at_a_bound(self, value: float) -> bool:
        low, high = self.line.bounds
        return min(value - low, high - value) <= _LOST_AT_A_BOUND * (high - low)

    def has_steps(self, curve: Curve) -> bool:
        if curve.z.shape[1] < 2 and End.STALLED in curve.ends:
            self.add_gap(curve.seed.z[self.size], community_on(curve), TROUBLES[End.STALLED])
        return curve.z.shape[1] > 1

    def _switch(self, found: BranchPoint, along: Vector) -> None:
        """Follow the other branches that leave a branch point, each as far as the next."""
        community = int(communities.as_bits(found.mask))
        ends = [t for t in self.thresholds if t.kind == found.kind and (t.mask == found.mask).all()]
        for seed in leaving_seeds(self.follower, self.line, found, along):
            (curve,) = self.follower.continuation.onward([seed])
            curve = until_any(curve, [np.append(t.x, t.value) for t in ends])
            known = [other for other in self.curves if community_on(other) == community]
            if self.has_steps(curve) and not any(lies_on(curve, other) for other in known):
                self.curves.append(curve)
                self.fresh.append(curve)

    def _keep(self, curves: list[Curve]) -> None:
        for curve in curves:
            community = community_on(curve)
            if not self.has_steps(curve):
                continue
            rows = np.flatnonzero(self.roots.community == community)
            known = np.c_[self.roots.x[:, rows].T, self.line.stops[self.roots.point[rows]]]
            marks = self._marks(curve)
            self.uncovered[rows[self._near(known[:, None], marks, _SAME_ROOT).any(1)]] = False
            others = [self._marks(c) for c in self.curves if community_on(c) == community]
            shared = (self._near(marks[:, None], m, _SAME_ROOT).sum() for m in others)
            if not any(count > len(marks) / 2 for count in shared):
                self.curves.append(curve)
                self.fresh.append(curve)

    def _marks(self, curve: Curve) -> Float[Array, "points n"]:
        """The points that a curve shares with any other along the same branch: stops and ends."""
        z, stops = curve.z[: self.size + 1].T, self.line.stops
        marked = (np.abs(z[:, -1:] - stops) < ON_A_STOP * self.line.span).any(1)
        marked[[0, -1]] = True
        return z[marked]

    def examine(self) -> None:
        curves, self.fresh = self.fresh, []
        v, events = self.follower.events(curves)
        guessed = [e for e in events if e.guess]
        found = located([Guess(self.system, self.name, e.value, *e.guess) for e in guessed])  # type: ignore[misc]
        exact: dict[int, Bifurcation | None] = {
            id(e): t for e, t in zip(guessed, found, strict=True) if self.is_near(t, e.x, e.value)
        }
        for event in events:
            # Seen from the branch that turns there, it looks like a fold that cannot be solved.
            is_fold = event.guess and kind_of(self.system, event.guess[1])[0] == "fold"
            if event.trouble == MEETS_ANOTHER or (is_fold and id(event) not in exact):
                mask = communities.as_mask(self.system, community_on(curves[event.curve]))
                at = self.system.moved(self.name, event.value)
                exact[id(event)] = branch_point(at, self.name, event.x, mask)
        for number, curve in enumerate(curves):
            own = [(e, exact.get(id(e))) for e in events if e.curve == number]
            self.record(v, np.flatnonzero(v.curve == number), curve, own)

    def record(
        self,
        v: Vertices,
        own: Indices,
        curve: Curve,
        events: list[tuple[Event, Bifurcation | None]],
    ) -> None:
        """A curve as a branch, with the vertices `own`."""
        community = community_on(curve)
        on_branch = [(e.vertex - own[0], t) for e, t in events if t]
        z = v.z[:, own]
        self.branches.append(
            EquilibriumBranch(community, z[: self.size], z[self.size], v.tests[:, own], on_branch)
        )
        for event, found in events:
            if not found:
                self.add_gap(event.value, community, event.trouble)
            elif not self.is_known(found):
                self.thresholds.append(found)
                if isinstance(found, BranchPoint):
                    chord = np.diff(v.z[: self.size + 1, event.vertex : event.vertex + 2])[:, 0]
                    self.forks.append((found, chord))
        low, high = self.line.bounds
        for end, value in zip(curve.ends, z[self.size, [0, -1]], strict=True):
            # A bound such as a rate of 0 is often singular itself.
            at_bound = min(value - low, high - value) < _STALLED_AT_A_BOUND * (high - low)
            if end in TROUBLES and not (at_bound and end == End.STALLED):
                self.add_gap(value, community, TROUBLES[end])

    def _same(self, a: Bifurcation, b: Bifurcation) -> bool:
        if (a.kind, a.invader) != (b.kind, b.invader) or (a.mask != b.mask).any():
            return False
        close = self._near(np.append(a.x, a.value), np.append(b.x, b.value), _SAME_THRESHOLD)
        return bool(close and np.isclose(a.frequency or 0, b.frequency or 0, rtol=5e-6, atol=0))

    def _links(self) -> list[Seed]:
        """Seeds for the branches that meet known ones at an invasion, and are not known yet."""
        equations, seeds = self.system.equations, []
        members, floor = equations.members, self.follower.floor
        ends = [
            (community_on(c), c.z[: self.size + 1, k])
            for c in self.curves
            for k, end in zip((0, -1), c.ends, strict=True)
            if end == End.VANISHED
        ]
        invasions = [
            t for t in self.thresholds if isinstance(t, EquilibriumBifurcation) and t.invader
        ]
        met = set()
        for t in invasions:
            community = self._with_its_invader(t)
            invasion = np.append(t.x, t.value)
            meeting = {
                n
                for n, (c, z) in enumerate(ends)
                if c == community and self._near(z, invasion, _SAME_END)
            }
            met |= meeting
            if not meeting:
                seeds.append(self.entering(t))
        for number, (community, z) in enumerate(ends):
            if number not in met and not self.is_lost_at_a_bound(z[-1]):
                gone = members @ z[:-1] < VANISHING * (members @ floor)
                rest = community & ~int(communities.as_bits(gone))
                seeds.append(
                    self.follower.seed(self.line, rest, z[:-1] * ~members[gone].any(0), z[-1])
                )
        return seeds

    def _with_its_invader(self, found: Bifurcation) -> int:
        k = list(self.system.populations).index(str(found.invader))
        return int(communities.as_bits(found.mask)) | 1 << k

    def entering(self, found: EquilibriumBifurcation) -> Seed:
        """The start of the branch that has the invader."""
        equations, stages = self.system.equations, np.zeros(self.size + 1)
        stages[equations.dynamic] = np.abs(found.point.v) / np.abs(found.point.v).sum()
        floor = self.follower.floor[equations.dynamic[found.setting.critical]].sum()
        x = found.x + 3 * VANISHING * floor * stages[:-1]
        return self.follower.seed(self.line, self._with_its_invader(found), x, found.value, stages)

    def add_gap(self, value: float, community: int | None, reason: str) -> None:
        names = None if community is None else communities.names(self.system, community)
        gap = Gap({self.name: float(value)}, names, reason)
        if str(gap) not in map(str, self.gaps):
            self.gaps.append(gap)
