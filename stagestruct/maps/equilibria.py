"""Every equilibrium at every point of a tile, with neighbours as guesses."""

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from stagestruct.arrays import Array, Indices, LaneInts
from stagestruct.ecology.system import System
from stagestruct.engine.paths import Path, on_path
from stagestruct.maps.lessons import (
    CHOICES,
    Lesson,
    islands,
    learned,
    lies_outside,
    probes,
    taught_roots,
)
from stagestruct.maps.points import Grid, Midpoints, Points, scrambled
from stagestruct.states import communities
from stagestruct.states.equilibria.lines import with_lines
from stagestruct.states.equilibria.newton import EDGE, FOUND, SINGULAR, UNSURE
from stagestruct.states.equilibria.roots import (
    SAME,
    Guesses,
    Roots,
    attempt,
    prepare_roots,
    solve,
    spans,
)
from stagestruct.states.equilibria.search import MOST_LANES, NEAR, SIZED, Search, judged
from stagestruct.states.failure import warn
from stagestruct.states.runs.segments import prepare_segments

# Starts in each community, at a point with no solved neighbour.
_STARTS = 16
# At the next two strides. They find islands of equilibria that lie between the coarse points.
_PROBES = (16, 4)
# From a guess between two neighbours, Newton needs two or three.
_INTERPOLATED = 6
# A table is sampled at one in so many rows; at least and at most the next two.
_ROWS_FOR_EACH_SAMPLED, _SAMPLED = 16, (256, 4096)


def sum_by_point(
    point: Indices, values: Shaped[Array, " rows"], count: int
) -> Shaped[Array, " points"]:
    total = np.zeros(count, values.dtype)
    np.add.at(total, point, values)
    return total


def prepared_search(system: System, points: Points, runs: bool) -> tuple[Search, float]:
    """The search for these points, and about how many roots each has.

    If `runs` will follow in this process, their kernel is compiled meanwhile.
    """
    samples, ranges, equations = points.samples(), points.ranges(), system.equations
    # A web that is too large is refused before anything is compiled.
    communities.possible(system, ranges)
    prepare_roots(equations.averaged)
    if runs:
        prepare_segments(equations)
    with on_path(Path.FULL):
        search = Search(system, samples, ranges)
        search.excuse_unbounded(samples)
    for reason in search.misjudged():
        warn(f"{reason}.")
    return search, max(1.0, len(search.pilot) / samples.shape[1])


def lesson_of(search: Search, points: Points) -> Lesson | None:
    """If there are enough points to pay for one. It does not depend on the order of a table."""
    rows = points.shuffled()
    count = min(len(rows) // _ROWS_FOR_EACH_SAMPLED, _SAMPLED[1])
    if count < _SAMPLED[0]:
        return None
    sample = points.table(rows[:count])
    with on_path(Path.FULL):
        return learned(search, sample.parameters(), sweep(search, sample))


def sweep(search: Search, tile: Points, lesson: Lesson | None = None) -> Roots:
    """The roots, sorted by point and community."""
    state = _Sweep(search, tile)
    coarse = tile.coarse()
    if lesson := None if isinstance(tile, Grid) else lesson:
        state.as_learned(lesson)
    else:
        state.finish(coarse, state.from_starts(coarse, search.sized(_STARTS, 0)[:, None]))
    for level, (stride, passes) in enumerate(tile.levels()):
        for step in passes:
            state.fill(step)
        if passes and level <= len(_PROBES):
            state.probe(np.sort(np.concatenate([s.points for s in passes])), _PROBES[level - 1])
        if (stride == 1 or not passes) and not lesson:
            state.share(stride)
    roots = judged(search.equations, state.p, state.roots_at(np.arange(len(tile))))
    return with_lines(search, state.p, roots)


class _Sweep:
    """Root `k` of a point is in row `first + k * step` of the table, which only grows.

    Points with the same `mark` have the same kinds of roots, in the same order.
    """

    def __init__(self, search: Search, tile: Points) -> None:
        self.search, self.tile, self.p = search, tile, tile.parameters()
        self.first, self.step, self.count = np.zeros((3, len(tile)), int)
        self.mark = np.zeros(len(tile), np.uint64)
        self.table, self.used = search.pilot[np.zeros(0, int)], 0

    def roots_at(self, points: Indices) -> Roots:
        slot, owner = spans(np.zeros(len(points), int), self.count[points])
        return self.table[self.first[points][owner] + slot * self.step[points][owner]]

    def probe(self, points: Indices, starts: int) -> None:
        """Look for more roots at solved points, from starts that differ between neighbours."""
        choice = (points[:, None] + CHOICES // starts * np.arange(starts)) % CHOICES
        self._add(points, self.from_starts(points, self.search.sized(CHOICES, 1)[:, choice]))

    def as_learned(self, lesson: Lesson) -> None:
        """Solve all points from the lesson's guesses, and from a few starts that they take in turn.

        Where those show several roots in a community that the sample did not, it has an island of
        pairs, and is searched from scratch.
        """
        search, points = self.search, np.arange(len(self.tile))
        found, starts = [taught_roots(search, self.p, lesson)], search.sized(CHOICES, 1)
        turn = (self.tile.marks() >> 2).astype(int)
        for community, choice in zip(*probes(lesson, search.communities, turn), strict=True):
            guesses = Guesses(points, community, starts[:, choice])
            found.append(solve(search.equations, self.p, guesses, SIZED))
        if len(outlying := np.flatnonzero(lies_outside(lesson, self.p))):
            found.append(self.from_starts(outlying, search.sized(_STARTS, 0)[:, None]))
        roots = Roots.join(*found)
        self.finish(points, roots[roots.distinct()])
        if len(missed := islands(lesson, roots := self.roots_at(points))):
            more = self.from_starts(points, search.sized(_STARTS, 0)[:, None], missed)
            self._add(points, more, roots)

    def from_starts(
        self, points: Indices, x: Float[Array, "variables points starts"],
        communities: LaneInts | None = None,
    ) -> Roots:  # fmt: skip
        """The roots in these communities, or in all. One column of starts may serve all points."""
        size, _, starts = (x := self.search.enough(x)).shape
        x = np.broadcast_to(x, (size, len(points), starts))
        every, found = self.search.communities if communities is None else communities, []
        step = max(1, MOST_LANES // (starts * len(every)))
        for k in range(0, len(points), step):
            where = np.tile(points[k : k + step], starts)
            guesses = Guesses(
                np.tile(where, len(every)),
                every.repeat(len(where)),
                np.tile(x[:, k : k + step].swapaxes(1, 2).reshape(size, -1), len(every)),
            )
            roots = attempt(self.search.equations, self.p, guesses, SIZED)
            roots = roots[roots.has(FOUND)]
            found.append(roots[roots.distinct()])
        return Roots.join(*found)

    def _add(self, points: Indices, more: Roots, own: Roots | None = None) -> Indices:
        """Add roots to those of these points. Returns the points that gained any."""
        roots, new = (self.roots_at(points) if own is None else own).merged(more)
        # On a line of equilibria every guess leads to a new root.
        gained = np.unique(new.point[~new.has(SINGULAR)])
        if len(gained):
            self.finish(gained, roots[np.isin(roots.point, gained)])
        return gained

    def finish(self, points: Indices, roots: Roots) -> None:
        """Complete the roots of these points, given in rising order, and keep them."""
        roots = self.search.completed(self.p, points, roots)
        kind = roots.flags & ~EDGE
        roots = roots[np.lexsort((roots.invaders, kind, roots.community, roots.point))]
        place = np.searchsorted(points, roots.point)
        count = np.bincount(place, minlength=len(points))
        self.first[points] = self._append(roots) + np.cumsum(count) - count
        self.step[points], self.count[points] = 1, count
        marks = scrambled(roots.community, roots.flags & ~EDGE, roots.invaders)
        self.mark[points] = sum_by_point(place, marks, len(points))

    def fill(self, step: Midpoints) -> None:
        """Solve new points from between their neighbours; search where that does not settle it."""
        agree = np.flatnonzero(self.mark[step.left] == self.mark[step.right])
        agree = agree[np.argsort(self.mark[step.left[agree]], kind="stable")]
        cuts = np.flatnonzero(np.diff(self.mark[step.left[agree]])) + 1
        settled = np.zeros(len(step.points), bool)
        groups = [g for g in np.split(agree, cuts) if len(g) and self.count[step.left[g[0]]]]
        if groups:
            guesses = Guesses.join(*(self._between(step, group) for group in groups))
            start = self._append(attempt(self.search.equations, self.p, guesses, _INTERPOLATED))
            for group in groups:
                settled[group] = self._accept(step.points[group], step.left[group[0]], start)
                start += len(group) * self.count[step.left[group[0]]]
        rest = np.flatnonzero(~settled)
        if len(rest):
            points = step.points[rest]
            guesses = self._offered(np.r_[step.left[rest], step.right[rest]], np.r_[points, points])
            roots = solve(self.search.equations, self.p, guesses, NEAR)
            self.finish(np.sort(points), roots[roots.distinct()])

    def share(self, stride: int) -> None:
        """Pass roots to neighbours that lack them, until nothing changes."""
        changed = np.ones(len(self.tile), bool)
        while True:
            source, target = self.tile.differing(self.mark, stride)
            source, target = source[changed[source]], target[changed[source]]
            points = np.unique(target)
            own = self.roots_at(points)
            guesses = self._offered(source, target, beyond=own)
            points = self._add(points, solve(self.search.equations, self.p, guesses, NEAR), own)
            if not len(points):
                return
            changed[:] = False
            changed[points] = True

    def _offered(self, source: Indices, target: Indices, beyond: Roots | None = None) -> Guesses:
        """Each source's roots as guesses for its target: if `beyond`, where it has more of them."""
        roots = self.roots_at(source)
        pair = np.arange(len(source)).repeat(self.count[source])
        guesses = Guesses(target[pair], roots.community, roots.x)
        if beyond is None:
            return guesses

        def tally(keys: Indices, point: Indices, community: Indices) -> Indices:
            size, known = len(self.search.communities), self.search.communities
            table = point * size + np.searchsorted(known, community)
            wanted = keys * size + np.searchsorted(known, roots.community)
            return np.searchsorted(table, wanted, "right") - np.searchsorted(table, wanted)

        more = tally(pair, pair, roots.community) > tally(
            guesses.point, beyond.point, beyond.community
        )
        return guesses[more]

    def _rows(self, points: Indices) -> Int[Array, "roots points"]:
        """The rows of points that have one mark."""
        return self.first[points] + np.arange(self.count[points[0]])[:, None] * self.step[points]

    def _between(self, step: Midpoints, group: Indices) -> Guesses:
        rows = self._rows(step.left[group])
        left, x = (self.table.x.take(r, axis=1) for r in (rows, self._rows(step.right[group])))
        x -= left
        x *= step.weight[group]
        x += left
        community = self.table.community[rows[:, 0]].repeat(len(group))
        return Guesses(np.tile(step.points[group], len(rows)), community, x.reshape(len(x), -1))

    def _accept(self, points: Indices, model_point: int, start: int) -> Bool[Array, " points"]:
        """Keep the points whose roots, from row `start` on, are of a neighbour's kinds."""
        like = self.roots_at(np.array([model_point]))
        shape = len(like), len(points)
        cut = slice(start, start + shape[0] * shape[1])
        flags, invaders = (a[cut].reshape(shape) for a in (self.table.flags, self.table.invaders))
        same = ((flags ^ like.flags[:, None]) & ~EDGE == 0) & (invaders == like.invaders[:, None])
        good = same.all(0)
        x = self.table.x[:, cut].reshape(-1, *shape)
        kinds = scrambled(like.community, like.flags & ~(EDGE | UNSURE), like.invaders)
        for a, b in zip(*np.nonzero(np.triu(kinds == kinds[:, None], 1)), strict=True):
            if not like.has(SINGULAR)[a]:
                good &= (np.abs(x[:, a] - x[:, b]) > SAME * x[:, a]).any(0)
        self.first[points] = start + np.arange(len(points))
        self.step[points], self.count[points] = len(points), len(like)
        self.mark[points] = self.mark[model_point]
        return good

    def _append(self, roots: Roots) -> int:
        start, self.used = self.used, self.used + len(roots)
        if self.used > len(self.table):
            solved = max(int(np.count_nonzero(self.count)), len(np.unique(roots.point)), 1)
            room = max(2 * self.used, int(1.3 * self.used / solved * len(self.tile)))
            old = vars(self.table)
            self.table = Roots(
                **{k: np.empty((*a.shape[:-1], room), a.dtype) for k, a in old.items()}
            )
            for name, column in vars(self.table).items():
                column[..., :start] = old[name][..., :start]
        for name, column in vars(self.table).items():
            column[..., start : self.used] = getattr(roots, name)
        return start
