"""A scan's results for one tile."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from stagestruct.arrays import Array, Indices, LaneMask
from stagestruct.engine import paths
from stagestruct.engine.kernel import Gathered
from stagestruct.maps import datasets
from stagestruct.maps.equilibria import sweep
from stagestruct.maps.lessons import Lesson, islands
from stagestruct.maps.oscillations import KnownEquilibria, OscillationSearch
from stagestruct.maps.points import Points
from stagestruct.maps.scans import resident
from stagestruct.maps.scans.sensitivities import solve_slopes
from stagestruct.maps.workers import Workers
from stagestruct.states import communities
from stagestruct.states.equilibria.newton import EDGE, SINGULAR, STABLE
from stagestruct.states.equilibria.roots import Roots
from stagestruct.states.equilibria.search import Search
from stagestruct.states.rates import as_words

# A community, and how many slots of that community come before this one.
Slot = tuple[int, int]


def in_order(slots: Iterable[Slot]) -> list[Slot]:
    return sorted(set(slots), key=lambda slot: (communities.order(slot[0]), slot[1]))


@dataclass(frozen=True)
class Rows:
    """Values along an axis of slots, with a row for each slot that a point fills."""

    slots: list[Slot]
    point: Indices
    slot: Indices
    values: dict[str, Shaped[Array, "rows ..."]]

    @classmethod
    def join(cls, parts: "list[Rows]") -> "Rows":
        """With only the slots that are in use."""
        slots = in_order(
            own.slots[k] for own in parts for k in np.flatnonzero(np.bincount(own.slot))
        )
        place = {slot: k for k, slot in enumerate(slots)}
        slot = [np.array([place.get(s, -1) for s in own.slots], int)[own.slot] for own in parts]
        values = {
            name: np.concatenate([own.values[name] for own in parts]) for name in parts[0].values
        }
        return cls(
            slots, np.concatenate([own.point for own in parts]), np.concatenate(slot), values
        )


@dataclass(frozen=True)
class TileResult:
    doubt: Int[Array, " points"]
    # By the name of their axis.
    rows: dict[str, Rows]


@dataclass(frozen=True)
class Job:
    """What to compute at every point. With no `starts`, attractors are not sought."""

    search: Search
    sensitivities: tuple[int, ...]
    starts: int | None
    lesson: Lesson | None

    def __call__(self, tile: Points) -> TileResult:
        lesson, search = self.lesson, self.search
        # On a CPU the host's search is faster.
        if (
            lesson
            and not self.starts
            and paths.has_accelerator()
            and resident.suits(search, lesson)
        ):
            return self._on_the_device(tile, lesson)
        return self._result(tile, sweep(search, tile, lesson))

    def _on_the_device(self, tile: Points, lesson: Lesson) -> TileResult:
        search, values = self.search, np.array(tile.table(np.arange(len(tile))).values)
        found = resident.solve_tile(
            search, lesson, tile.base, tile.positions, values, self.sensitivities
        )
        slot, point = np.nonzero(np.where(found.unusual, 0, found.flags))
        columns = {
            "biomass": np.ascontiguousarray(search.equations.shown(found.x[:, slot, point]).T),
            "stable": found.flags[slot, point] & STABLE != 0,
        }
        if self.sensitivities:
            columns["sensitivity"] = np.ascontiguousarray(found.slopes[..., slot, point].T)
        ranks = np.arange(len(lesson.slots)) - np.searchsorted(lesson.slots, lesson.slots)
        slots = list(zip(lesson.slots.tolist(), ranks.tolist(), strict=True))
        doubt, parts = np.zeros(len(tile), np.int8), [Rows(slots, point, slot, columns)]
        if len(left := np.flatnonzero(found.unusual)):
            with paths.on_the_cpu():
                roots = sweep(search, rest := tile.table(left))
                if len(islands(lesson, roots)):
                    return self._result(tile, sweep(search, tile, lesson))
                others = self._result(rest, roots)
            rows, doubt[left] = others.rows["equilibrium"], others.doubt
            parts.append(replace(rows, point=left[rows.point]))
        return TileResult(doubt, {"equilibrium": Rows.join(parts)})

    def _result(self, tile: Points, roots: Roots) -> TileResult:
        doubt, rows = self.search.doubts(roots, len(tile)), {}
        if self.starts:
            doubt, rows["attractor_community"] = self._attractors(tile, roots, self.starts)
        # With seasons they were only starts.
        roots = roots[roots.point < 0] if self.search.system.equations.seasons else roots
        roots = _without_repeats(roots)
        shown = self.search.equations.shown(roots.x)
        values = {"biomass": np.ascontiguousarray(shown.T), "stable": roots.has(STABLE)}
        if self.sensitivities:
            values["sensitivity"], undefined = self._slopes(tile, roots)
            points = roots.point[undefined]
            doubt[points[doubt[points] == 0]] = datasets.NO_DERIVATIVE
        rows["equilibrium"] = Rows(*_slots(roots), values)
        return TileResult(doubt, rows)

    def _slopes(
        self, tile: Points, roots: Roots
    ) -> tuple[Float[Array, "rows variables chosen"], LaneMask]:
        static, p = (self.search.equations, self.sensitivities), tile.parameters()
        lanes = roots.x, Gathered(p, roots.point), as_words(self.search.equations, roots.community)
        slopes, finite = solve_slopes(static, self.search.scale, *lanes, order="F")
        slopes, undefined = slopes.T, roots.has(EDGE) | ~finite
        slopes[undefined] = np.nan
        return slopes, undefined

    def _attractors(
        self, tile: Points, roots: Roots, starts: int
    ) -> tuple[Int[Array, " points"], Rows]:
        coarse = np.zeros(len(tile), bool)
        coarse[tile.coarse()] = True
        equilibria = KnownEquilibria.of(self.search, roots, coarse)
        oscillations = OscillationSearch(self.search, tile, equilibria, starts, Workers(1))
        oscillations.run()
        found, counts = datasets.count_attractors(len(tile), *oscillations.attractors())
        point, slot = np.nonzero(counts.any(-1))
        slots = [(int(community), 0) for community in found]
        return oscillations.doubt, Rows(slots, point, slot, {"attractors": counts[point, slot]})


def _follows_its_like(roots: Roots) -> LaneMask:
    """Mask of the rows with the point and the community of the row before."""
    same = np.zeros(len(roots), bool)
    same[1:] = (roots.point[1:] == roots.point[:-1]) & (roots.community[1:] == roots.community[:-1])
    return same


def _without_repeats(roots: Roots) -> Roots:
    """A line of equilibria is represented by one of its points."""
    singular = np.flatnonzero(roots.has(SINGULAR))
    repeats = singular[_follows_its_like(roots[singular])]
    return roots[np.delete(np.arange(len(roots)), repeats)] if len(repeats) else roots


def _slots(roots: Roots) -> tuple[list[Slot], Indices, Indices]:
    """The slots in use, and each root's point and slot, in the order of `equilibria`."""
    follows = _follows_its_like(roots)
    shared = np.flatnonzero(follows | np.roll(follows, -1))
    first = np.maximum.accumulate(np.where(follows[shared], 0, np.arange(len(shared))))
    # Rounded, so that a variable that is the same in two roots leaves the order to the next.
    key = first << 32 | np.abs(roots.x[0, shared]).astype(np.float32).view(np.int32)
    order = np.argsort(key, kind="stable")
    if (np.diff(key[order]) == 0).any():
        order = np.lexsort((*roots.x[:0:-1, shared].astype(np.float32), key))
    rank = np.arange(len(shared)) - first
    most = int(rank.max(initial=0)) + 1
    # Hashing finds the few distinct communities faster than a search for each root does.
    code, found = pd.factorize(roots.community)
    code *= most
    code[shared[order]] += rank
    used = np.bincount(code) > 0
    slots = [(int(found[k // most]), int(k % most)) for k in np.flatnonzero(used)]
    return slots, roots.point, (np.cumsum(used) - 1)[code]
