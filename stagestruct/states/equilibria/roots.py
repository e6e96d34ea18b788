"""A table of the equilibria found at many parameter sets."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from jaxtyping import Bool

from stagestruct.arrays import Array, Indices, LaneInts, LaneMask, LaneParameters, LaneStates
from stagestruct.engine.kernel import Gathered
from stagestruct.equations.equations import Equations
from stagestruct.states import communities
from stagestruct.states.equilibria.newton import FOUND, OPEN, POSITIVE, solve_roots
from stagestruct.states.rates import as_words, from_words

# Two roots closer than this, relatively, are one.
SAME = 1e-6


@dataclass(frozen=True)
class Table:
    """Arrays with a row for each item, on their last axis."""

    # The number of each row's parameter set.
    point: Indices

    def __len__(self) -> int:
        return len(self.point)

    def __getitem__(self, rows: Indices | Bool[Array, " rows"]) -> Self:
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return type(self)(*(getattr(self, f.name).take(rows, axis=-1) for f in fields(self)))

    @classmethod
    def join(cls, *tables: Self) -> Self:
        columns = ([getattr(t, f.name) for t in tables] for f in fields(cls))
        return cls(*(np.concatenate(column, axis=-1) for column in columns))

    def rows_at(self, points: Indices) -> tuple[Indices, Indices]:
        """In a table sorted by point: the rows of these points, and whose each row is."""
        first = np.searchsorted(self.point, points)
        return spans(first, np.searchsorted(self.point, points, side="right") - first)


def spans(first: Indices, count: Indices) -> tuple[Indices, Indices]:
    """The indices in all ranges `first[k] : first[k] + count[k]`, and the `k` of each."""
    owner = np.repeat(np.arange(len(count)), count)
    return np.arange(len(owner)) + (first - np.cumsum(count) + count)[owner], owner


@dataclass(frozen=True)
class Guesses(Table):
    community: LaneInts
    x: LaneStates


@dataclass(frozen=True)
class Roots(Guesses):
    flags: LaneInts
    # Bits of the absent populations that can invade.
    invaders: LaneInts

    def has(self, flag: int) -> LaneMask:
        return self.flags & flag != 0

    @property
    def index(self) -> LaneInts:
        """What each root adds to the check of completeness, where nothing invades it."""
        return np.where(self.has(OPEN), 0, np.where(self.has(POSITIVE), 1, -1))

    def distinct(self) -> Indices:
        """The rows that come first among their equals, sorted by point and community."""
        weights = np.sqrt(np.arange(2.0, len(self.x) + 2))
        # Sorting by one variable would not bring equals together if it is the same in two roots.
        mark = (np.log(self.x + 1e-300) * weights[:, None]).sum(0)
        order = np.lexsort((mark, self.community, self.point))
        x = self.x[:, order]
        differs = (np.abs(np.diff(x)) > SAME * x[:, 1:]).any(0)
        differs |= (np.diff(self.point[order]) != 0) | (np.diff(self.community[order]) != 0)
        return (
            np.minimum.reduceat(order, np.flatnonzero(np.r_[True, differs]))
            if len(order)
            else order
        )

    def merged(self, more: "Roots") -> tuple["Roots", "Roots"]:
        """These roots with more, and those among them that are new."""
        both = Roots.join(self, more)
        rows = both.distinct()
        return both[rows], both[rows[rows >= len(self)]]


def ranked(roots: Roots) -> list[int]:
    """The rows of one point's roots: by community, and then by their variables in turn."""
    # Rounded, so that a variable that is the same in two roots leaves the order to the next.
    x = roots.x.astype(np.float32).T.tolist()
    return sorted(range(len(roots)), key=lambda k: (communities.order(roots.community[k]), x[k]))


def attempt(equations: Equations, p: LaneParameters, guesses: Guesses, iterations: int) -> Roots:
    """Newton's method from each guess, with a row for each, found or not."""
    at = Gathered(p, guesses.point)
    community = as_words(equations, guesses.community)
    x, flags, invaders = solve_roots(equations, iterations, guesses.x, at, community)
    return Roots(guesses.point, guesses.community, x, flags, from_words(equations, invaders))


def prepare_roots(equations: Equations) -> None:
    x, p = (np.zeros((len(names), 0)) for names in (equations.variables, equations.parameters))
    solve_roots.prepare(equations, 0, x, p, as_words(equations, equations.bits[:0]))


def solve(equations: Equations, p: LaneParameters, guesses: Guesses, iterations: int) -> Roots:
    """The roots that the guesses lead to."""
    # Lanes of one community tend to finish together.
    roots = attempt(equations, p, guesses[np.argsort(guesses.community, kind="stable")], iterations)
    return roots[roots.has(FOUND)]
