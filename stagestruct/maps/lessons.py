"""Learning from a sample of a table which few guesses find its equilibria."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from stagestruct.arrays import Array, Indices, LaneInts, LaneMask, LaneParameters, LaneStates
from stagestruct.numerics.control import module_of
from stagestruct.states.equilibria.newton import FOUND, SINGULAR
from stagestruct.states.equilibria.roots import SAME, Guesses, Roots, attempt
from stagestruct.states.equilibria.search import Search
from stagestruct.states.starvation import Ranges, ranges_of

# Roots of the sample that are tried as guesses, in each community.
_CANDIDATES = 32
# Iterations from one. A guess that needs more is not worth keeping.
ITERATIONS = 10
# The check of completeness shows a missing root, and a harder search then finds it; so this share
# may be left to that. It does not show a missing pair, so each of those is reached by this many.
_LEFT, _OF_A_PAIR = 2e-3, 2
# Probes take turns among this many starts: a prime, so that neighbours get different ones. Each row
# has the second number more in a community with pairs.
CHOICES, _FOR_PAIRS = 61, 2
# A root is known again among the last so many of its point and community, to this share.
_REMEMBERED, _SAME_MARK = 3, 1e-13


class Lesson(NamedTuple):
    """The guesses that every row gets."""

    community: LaneInts
    x: LaneStates
    # The communities that have several equilibria at some row of the sample.
    several: LaneInts
    # Each community as often as it has equilibria at any one row; and whether most have a line.
    slots: LaneInts
    has_lines: bool
    # The least and the greatest value of each parameter in the sample.
    ranges: Ranges


def learned(search: Search, p: LaneParameters, roots: Roots) -> Lesson:
    """From all roots of the sample, sorted by point."""
    has_lines = 2 * len(np.unique(roots.point[roots.has(SINGULAR)])) > p.shape[1]
    roots, random = roots[~roots.has(SINGULAR)], np.random.default_rng(0)
    tables, slots = [roots[roots.point < 0]], []
    for community in np.unique(roots.community):
        own = roots[roots.community == community]
        points, count = np.unique(own.point, return_counts=True)
        is_paired = count.repeat(count) > 1
        slots += [community] * count.max()
        # As many from among the pairs as from the rest, however rare those are.
        chance = 1 / np.bincount(is_paired)[is_paired.astype(int)]
        rows = random.choice(len(own), min(_CANDIDATES, len(own)), False, chance / chance.sum())
        x = own.x[:, rows].repeat(len(points), 1)
        guesses = Guesses(np.tile(points, len(rows)), np.full(x.shape[1], community), x)
        found = attempt(search.equations, p, guesses, ITERATIONS)
        ends = np.where(found.has(FOUND), found.x, np.nan).reshape(len(x), len(rows), -1)
        apart = np.abs(ends.repeat(count, 2) - own.x[:, None])
        tables.append(own[rows[_covering((apart <= SAME * own.x[:, None]).all(0), is_paired)]])
    chosen = Roots.join(*tables)
    listed = np.array(slots, roots.community.dtype)
    several = np.unique(listed[1:][np.diff(listed) == 0])
    return Lesson(chosen.community, chosen.x, several, listed, has_lines, ranges_of(p))


def lies_outside(lesson: Lesson, p: LaneParameters) -> LaneMask:
    """The sample says nothing of such a point."""
    return ((p < lesson.ranges[0, :, None]) | (p > lesson.ranges[1, :, None])).any(0)


def probes(
    lesson: Lesson, communities: LaneInts, turn: Indices
) -> tuple[Int[Array, "probes points"], Int[Array, "probes points"]]:
    """The communities and choices of further starts, which points take in turn to find islands."""
    xp = module_of(turn)
    anywhere = communities[turn // CHOICES % len(communities)]
    probed = xp.vstack([anywhere, lesson.several.repeat(_FOR_PAIRS)[:, None] + 0 * turn])
    return probed, (turn + np.arange(len(probed))[:, None]) % CHOICES


def islands(lesson: Lesson, roots: Roots) -> LaneInts:
    """The communities with several of these sorted roots at a point, which the sample lacked."""
    again = (np.diff(roots.point) == 0) & (np.diff(roots.community) == 0) & ~roots.has(SINGULAR)[1:]
    return np.setdiff1d(roots.community[1:][again], lesson.several)


def taught_roots(search: Search, p: LaneParameters, lesson: Lesson) -> Roots:
    """Those that the guesses reach at each point, most of them only once."""
    points, tables = np.arange(p.shape[1]), [search.pilot[search.pilot.point < 0]]
    # A sum of all variables tells nearly all roots apart, and far sooner than sorting them does.
    weights = np.sqrt(np.arange(2.0, len(lesson.x) + 2)) / search.scale
    latest: dict[int, Array] = {}
    for community, x in zip(lesson.community, lesson.x.T, strict=True):
        starts = np.broadcast_to(x[:, None], (len(x), len(points)))
        found = attempt(
            search.equations, p, Guesses(points, community + 0 * points, starts), ITERATIONS
        )
        known = latest.setdefault(community, np.full((_REMEMBERED, len(points)), np.nan))
        mark = np.einsum("v,vr->r", weights, found.x)
        new = found.has(FOUND) & ~(np.abs(known - mark) < _SAME_MARK * mark).any(0)
        known[:, new] = np.vstack([mark[new], known[:-1, new]])
        tables.append(found[new])
    return Roots.join(*tables)


def _covering(reaches: Bool[Array, "guesses roots"], is_paired: Bool[Array, " roots"]) -> list[int]:
    """Few guesses that reach the roots often enough, the best first."""
    lacking, chosen = np.where(is_paired, _OF_A_PAIR, 1), list[int]()
    while True:
        gains = reaches @ ((lacking > 0) * np.where(is_paired, 1, 1 / (1 + _LEFT * len(lacking))))
        gains[chosen] = 0
        if gains.max() < 1:
            return chosen
        chosen.append(int(gains.argmax()))
        lacking = lacking - reaches[chosen[-1]]
