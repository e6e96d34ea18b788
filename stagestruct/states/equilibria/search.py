"""Finding every equilibrium at many parameter sets, with no guess."""

from copy import copy

import numpy as np
from jaxtyping import Float, Int

from stagestruct.arrays import Array, Indices, LaneInts, LaneParameters, LaneStates
from stagestruct.ecology.system import System
from stagestruct.equations.equations import Equations
from stagestruct.numerics.sampling import sobol_points
from stagestruct.states import communities
from stagestruct.states.equilibria.newton import SINGULAR, STABLE, UNSURE
from stagestruct.states.equilibria.roots import Guesses, Roots, solve
from stagestruct.states.failure import Doubt
from stagestruct.states.rates import jacobians
from stagestruct.states.starvation import Ranges, ranges_of

# Iterations allowed from a neighbour's root, from a start of the right size, and from any start.
NEAR, SIZED, WIDE = 12, 24, 60
# Guesses solved at once, which bounds the memory.
MOST_LANES = 2**17
# Starts in a community that fails the check, in each round. The first only lets invaders in.
_HARDER_STARTS = (0, 24, 96, 512)
# In all its communities: a large web that is unbounded lacks a root in most.
_HARDER_STARTS_AT_A_POINT = 2**14
# Beyond so many communities the starts are most of the work, and so many neighbours share them.
_MANY_COMMUNITIES, _SHARING = 256, 6
# As shares of its stated size: a signed variable is 0 to rounding, or within a hundred times the
# distance at which roots are one.
_AT_ZERO, _UNRESOLVED_SIZE = 1e-13, 1e-4
# A real part is rounding error below these shares of the largest eigenvalue, and of its own
# imaginary part: a centre's Jacobian is exact only as far as its root is.
_NOISE, _NOISE_OF_A_CENTRE = 1e-14, 1e-9


class Search:
    """The search for one model. `p` holds a parameter set in each column, called a point.

    A seasonal model has no equilibria. Those of its averaged model are found, to start runs from.
    """

    def __init__(self, system: System, samples: LaneParameters, ranges: Ranges | None) -> None:
        """Learn the size of each variable from a few parameter sets: units are the user's.

        It serves for points within the `ranges`; with none, for the model's own values.
        """
        self.system, self.ranges = system, ranges
        self.communities = self.checked = communities.possible(system, ranges)
        if system.equations.seasons and not communities.can_all_be_tried(system):
            self.checked = self.checked[:0]
        self.scale = np.ones(len(system.variables))
        points = np.arange(samples.shape[1])
        starts = int(np.clip(512 // len(self.communities), 2, 32))
        self.pilot = self._from_starts(samples, *self._all(points), self._wide(starts, 0), WIDE)
        sizes = np.array([np.median(x[x > 0]) if x.any() else np.nan for x in self.pilot.x])
        if not np.isnan(sizes).all():
            self.scale = np.where(np.isnan(sizes), np.nanmedian(sizes), sizes)

    @property
    def equations(self) -> Equations:
        return self.system.equations.averaged

    def covering(self, p: LaneParameters) -> "Search":
        """For these points too, at which a consumer may have no need of its food."""
        own = self.system.p if self.ranges is None else self.ranges.T
        wider = copy(self)
        wider.ranges = ranges_of(np.c_[own, p])
        more = np.setdiff1d(communities.possible(self.system, wider.ranges), self.communities)
        wider.communities = np.union1d(self.communities, more)
        wider.checked = np.union1d(self.checked, more)
        return wider

    def enough(self, x: Float[Array, "... starts"]) -> Float[Array, "... starts"]:
        """Of these starts. Newton's method solves a linear community from any one."""
        return x[..., :1] if self.equations.is_linear else x

    def misjudged(self) -> list[str]:
        return misjudged_sizes(self.system.equations, self.pilot)

    def doubts(self, roots: Roots, count: int) -> Int[Array, " points"]:
        """Where states cannot be told apart, a pair may be missing at any point."""
        found = doubts(self.system.equations, roots, count)
        if self.misjudged():
            found[found == Doubt.NONE] = Doubt.INCOMPLETE
        return found

    def excuse_unbounded(self, samples: LaneParameters) -> None:
        """Stop searching harder in the sub-webs that fail the check at every sample, regardless.

        They are unbounded, as a nutrient with input and no uptake is.
        """
        points = np.arange(samples.shape[1])
        _, lacking = self.lacking(points, self.completed(samples, points, self.pilot))
        community, count = np.unique(lacking, return_counts=True)
        excused = community[(count == len(points)) & (community != self.communities[-1])]
        self.checked = np.setdiff1d(self.checked, excused)

    def everywhere(self, p: LaneParameters, points: Indices, starts: int) -> Roots:
        """Roots from so many starts in each community."""
        return self._from_starts(p, *self._all(points), self.enough(self.sized(starts, 0)), SIZED)

    def along(self, p: LaneParameters, starts: int) -> Roots:
        """The same at points that follow one another on a line.

        With many communities, neighbours share out the starts, and then pass on their roots.
        """
        points = np.arange(p.shape[1])
        if len(self.communities) <= _MANY_COMMUNITIES or self.equations.is_linear:
            return self.everywhere(p, points, starts)
        shares = np.array_split(self.sized(starts, 0), _SHARING, axis=1)
        found = [
            self._from_starts(p, *self._all(points[k::_SHARING]), x, SIZED)
            for k, x in enumerate(shares)
        ]
        roots = new = Roots.join(*found)
        while len(new):
            offers = Guesses.join(*(Guesses(new.point + k, new.community, new.x) for k in (-1, 1)))
            roots, new = roots.merged(
                solve(self.equations, p, offers[np.isin(offers.point, points)], NEAR)
            )
            new = new[~new.has(SINGULAR)]
        return roots

    def completed(
        self, p: LaneParameters, points: Indices, roots: Roots, thorough: bool = False
    ) -> Roots:
        """The roots of these points, with those that invasions and harder searches add."""
        if thorough := thorough and not self.equations.is_linear:
            roots = self._assembled(p, roots, roots, thorough)
        budget, complete = _HARDER_STARTS_AT_A_POINT * len(points), []
        for attempt, starts in enumerate(_HARDER_STARTS):
            point, community = self.lacking(points, roots)
            if not len(point):
                break
            # The other points are set aside, since each merge sorts all the roots.
            points, is_open = np.unique(point), np.isin(roots.point, point)
            complete.append(roots[~is_open])
            roots = new = roots[is_open]
            if starts:
                starts = max(8, min(starts, budget // len(point)))
                x = np.hstack([self.sized(starts // 2, attempt), self._wide(starts // 2, attempt)])
                found = self._from_starts(p, point, community, x, WIDE)
                if attempt == 1:
                    found = Roots.join(found, self._barely_invaded(p, roots, point, community))
                roots, new = roots.merged(found)
            if attempt == 2:
                new = roots
            roots = self._assembled(p, roots, new, thorough or attempt == 2)
        if not complete:
            return roots
        roots = Roots.join(*complete, roots)
        return roots[np.argsort(roots.point, kind="stable")]

    def lacking(self, points: Indices, roots: Roots) -> tuple[Indices, LaneInts]:
        """The points and communities that fail the check of completeness.

        The members of any community form a web of their own. If that is bounded, the signs of
        det(-Jacobian) sum to 1 over its equilibria that none of its members can invade.
        """
        place: Indices = np.searchsorted(points, roots.point)
        index = roots.index
        lacking = np.zeros((len(points), len(self.checked)), bool)
        # So many sub-webs at a time, to bound the memory.
        width = max(1, 2**22 // max(len(roots), 1))
        first = np.flatnonzero(np.diff(place, prepend=-1))
        for k in range(0, len(self.checked), width):
            web = self.checked[k : k + width, None]
            counted = ((roots.community & ~web) | (roots.invaders & web) == 0) * index
            total = np.zeros((len(web), len(points)), int)
            if len(first):
                total[:, place[first]] = np.add.reduceat(counted, first, axis=1)
            lacking[:, k : k + width] = total.T != 1
        row, column = np.nonzero(lacking)
        return points[row], self.checked[column]

    def _assembled(self, p: LaneParameters, roots: Roots, new: Roots, thorough: bool) -> Roots:
        """Let invaders into the new roots, until that leads to no more.

        A thorough search adds or removes any one member, and also starts around each root.
        """
        bits = 1 << np.arange(len(self.equations.members))
        while len(new):
            change = np.full(len(new), -1) if thorough else new.invaders
            member, row = np.nonzero(change & bits[:, None])
            community = new.community[row] ^ bits[member]
            guesses = Guesses(new.point[row], community, new.x[:, row])
            guesses = guesses[np.isin(community, self.communities)]
            rare = [np.where(guesses.x > 0, guesses.x, f * self.scale[:, None]) for f in (0.01, 1)]
            tables = [Guesses(guesses.point, guesses.community, x) for x in rare]
            if thorough:
                shifts = np.exp(3 * sobol_points(len(self.scale), 8) - 1.5)
                tables += [Guesses(new.point, new.community, new.x * s[:, None]) for s in shifts.T]
            roots, new = roots.merged(solve(self.equations, p, Guesses.join(*tables), SIZED))
            # On a line of equilibria, every start leads to another one.
            new = new[~new.has(SINGULAR)]
        return roots

    def _barely_invaded(
        self, p: LaneParameters, roots: Roots, point: Indices, community: LaneInts
    ) -> Roots:
        """Roots of these communities next to those that lack one member.

        Where an invasion lies close to a fold, only a start of nearly the right rarity gets there.
        """
        rows, owner = roots.rows_at(point)
        missing = roots.community[rows] ^ community[owner]
        near = (np.bitwise_count(missing) == 1) & (missing & community[owner] != 0)
        x, where, who = roots.x[:, rows[near]], point[owner[near]], community[owner[near]]
        levels = [np.where(x > 0, x, f * self.scale[:, None]) for f in np.geomspace(1e-7, 0.3, 14)]
        return solve(
            self.equations, p, Guesses.join(*(Guesses(where, who, y) for y in levels)), SIZED
        )

    def _all(self, points: Indices) -> tuple[Indices, LaneInts]:
        return np.repeat(points, len(self.communities)), np.tile(self.communities, len(points))

    def sized(self, count: int, seed: int) -> LaneStates:
        """Starts of about the right size: from 1/180 of it to 18 times, since most are smaller."""
        u = sobol_points(len(self.scale), count, seed)
        return self._signed(self.scale[:, None] * 10 ** (3.5 * u - 2.25), u, 1)

    def _wide(self, count: int, seed: int) -> LaneStates:
        """Starts over 24 orders of magnitude, each with its variables within four."""
        u = sobol_points(len(self.scale) + 1, count, seed)
        return self._signed(self.scale[:, None] * 10 ** (24 * u[0] - 12 + 4 * u[1:] - 2), u[1:], 3)

    def _signed(self, x: LaneStates, u: LaneStates, above: float) -> LaneStates:
        """Signed variables start on both sides of 0, up to `10**above` times their size."""
        rows = self.equations.signed
        side = 2 * u[rows] - 1
        usual = np.maximum(np.abs(np.sinh(np.log(self.scale[rows, None]))), 1)
        x[rows] = np.exp(np.arcsinh(np.sign(side) * usual * 10 ** ((above + 2) * np.abs(side) - 2)))
        return x

    def _from_starts(
        self,
        p: LaneParameters,
        point: Indices,
        community: LaneInts,
        x: LaneStates,
        iterations: int,
    ) -> Roots:
        count, found = x.shape[1], []
        step = max(1, MOST_LANES // count)
        for k in range(0, max(len(point), 1), step):
            where, who = point[k : k + step], community[k : k + step]
            guesses = Guesses(where.repeat(count), who.repeat(count), np.tile(x, len(where)))
            roots = solve(self.equations, p, guesses, iterations)
            found.append(roots[roots.distinct()])
        roots = Roots.join(*found)
        return roots[roots.distinct()] if len(found) > 1 else roots


def judged(equations: Equations, p: LaneParameters, roots: Roots) -> Roots:
    """The roots, with eigenvalues deciding wherever the quick test of stability could not."""
    rows = np.flatnonzero(roots.has(UNSURE))
    if len(rows):
        x = roots.x[:, rows]
        matrices = jacobians(equations, x, p[:, roots.point[rows]])
        for row, matrix, free in zip(rows, matrices, x[equations.dynamic].T > 0, strict=True):
            if not np.isfinite(matrix).all():
                continue
            values = np.linalg.eigvals(matrix[np.ix_(free, free)])
            noise = _NOISE * np.abs(values).max(initial=0) + _NOISE_OF_A_CENTRE * np.abs(
                values.imag
            )
            if (values.real < -noise).all():
                roots.flags[row] ^= UNSURE | STABLE
            elif (values.real > noise).any():
                roots.flags[row] ^= UNSURE
    return roots


def doubts(equations: Equations, roots: Roots, count: int) -> Int[Array, " points"]:
    """A `Doubt` for each of so many points."""
    if equations.seasons:
        return np.zeros(count, np.int8)
    total = np.bincount(roots.point, roots.index * (roots.invaders == 0), count)
    if equations.in_ratios.sum() > 1:
        # Where several are absent whose ratios matter, the rates are not smooth: one that can be
        # invaded may still attract, and then counts as 1.
        lacking = np.asarray(roots.community & equations.bits[equations.in_ratios, None] == 0, bool)
        singular = (lacking.sum(0) > 1) & (roots.invaders != 0)
        total = np.maximum(total, np.minimum(total + np.bincount(roots.point, singular, count), 1))
    doubt = np.where(total == 1, Doubt.NONE, Doubt.INCOMPLETE).astype(np.int8)
    doubt[roots.point[roots.has(UNSURE)]] = Doubt.NEUTRAL
    doubt[roots.point[roots.has(SINGULAR)]] = Doubt.SINGULAR
    return doubt


def misjudged_sizes(equations: Equations, roots: Roots) -> list[str]:
    """Of signed variables that stay so far within their stated size that states would merge."""
    reach = np.abs(np.log(roots.x[equations.signed])).max(1, initial=0.0)
    small = equations.signed[(reach > _AT_ZERO) & (reach < _UNRESOLVED_SIZE)]
    return [
        f"{name} stays far closer to 0 than its stated size, so its states cannot be told apart; "
        f"give its rough size, as in signed={{{name!r}: 1e-6}}"
        for name in (equations.variables[k] for k in small)
    ]


def search_one(system: System) -> tuple[Search, Roots]:
    """The most careful search, for the model's own parameter values."""
    p, point = system.p[:, None], np.zeros(1, int)
    search = Search(system, p, None)
    starts = int(np.clip(1024 // len(search.communities), 8, 128))
    roots, _ = search.everywhere(p, point, starts).merged(search.pilot)
    return search, judged(search.equations, p, search.completed(p, point, roots, thorough=True))
