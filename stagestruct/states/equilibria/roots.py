"""A table of the equilibria found at many parameter sets."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from stagestruct.engine.kernel import Gathered
from stagestruct.equations.equations import Equations
from stagestruct.states.equilibria.newton import FOUND, OPEN, POSITIVE, solve_roots

# Two roots closer than this, relatively, are one.
SAME = 1e-6


@dataclass(frozen=True)
class Table:
    """Arrays with a row for each item, on their last axis."""

    point: np.ndarray

    def __len__(self) -> int:
        return len(self.point)

    def __getitem__(self, rows: Any) -> Self:
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return type(self)(*(getattr(self, f.name).take(rows, axis=-1) for f in fields(self)))

    @classmethod
    def join(cls, *tables: Self) -> Self:
        columns = ([getattr(t, f.name) for t in tables] for f in fields(cls))
        return cls(*(np.concatenate(column, axis=-1) for column in columns))

    def rows_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In a table sorted by point: the rows of these points, and whose each row is."""
        first = np.searchsorted(self.point, points)
        return spans(first, np.searchsorted(self.point, points, side="right") - first)


def spans(first: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices in all ranges `first[k] : first[k] + count[k]`, and the `k` of each."""
    owner = np.repeat(np.arange(len(count)), count)
    return np.arange(len(owner)) + (first - np.cumsum(count) + count)[owner], owner


@dataclass(frozen=True)
class Guesses(Table):
    community: np.ndarray
    x: np.ndarray


@dataclass(frozen=True)
class Roots(Guesses):
    flags: np.ndarray
    # Bits of the absent populations that can invade.
    invaders: np.ndarray

    def has(self, flag: int) -> np.ndarray:
        return self.flags & flag != 0

    @property
    def index(self) -> np.ndarray:
        """What each root adds to the check of completeness, where nothing invades it."""
        return np.where(self.has(OPEN), 0, np.where(self.has(POSITIVE), 1, -1))

    def distinct(self) -> np.ndarray:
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


def attempt(equations: Equations, p: np.ndarray, guesses: Guesses, iterations: int) -> Roots:
    """Newton's method from each guess, with a row for each, found or not."""
    at = Gathered(p, guesses.point)
    x, flags, invaders = solve_roots(equations, iterations, guesses.x, at, guesses.community)
    return Roots(guesses.point, guesses.community, x, flags, invaders)


def solve(equations: Equations, p: np.ndarray, guesses: Guesses, iterations: int) -> Roots:
    """The roots that the guesses lead to."""
    # Lanes of one community tend to finish together.
    roots = attempt(equations, p, guesses[np.argsort(guesses.community, kind="stable")], iterations)
    return roots[roots.has(FOUND)]
