"""Following one branch of cycles, and finding the thresholds on it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from stagestruct.bifurcations.cycles import defining_systems as cycle_system
from stagestruct.bifurcations.cycles.branch_switching import FIRST_SWING, VANISHED, Start, remeshed
from stagestruct.bifurcations.cycles.defining_systems import (
    DOUBLING,
    FOLD,
    PERIOD,
    TORUS,
    Solution,
    packed,
)
from stagestruct.bifurcations.equilibria.branches import Line
from stagestruct.ecology.model import Model
from stagestruct.states.cycles import shooting
from stagestruct.states.cycles.profile import Profile, profile
from stagestruct.states.log_coordinates import Chart

# The error of integration between thresholds; those are solved more tightly.
_LOOSE = 1e-8
_LONGEST_STEP, _SHORTEST_STEP, _MOST_STEPS = 0.3, 1e-6, 800
_CORNERS = (3e-5, 3e-4)
# Beyond this multiplier, rounding hides the others.
_WILDEST = 1e11
# Beyond this multiplier, a branch that has doubled twice is left: it winds on at great cost.
_FAINT = 100
# So many steps that get nowhere end a branch.
_IDLE_STEPS = 60


class Ending(Enum):
    BOUND = auto()
    KNOWN = auto()
    HOPF = auto()
    HALVED = auto()
    VANISHED = auto()
    HOMOCLINIC = auto()
    UNSTABLE = auto()
    # Only runs can tell whether the cycle ends here, or changes its shape at a stroke.
    LINGERS = auto()
    STALLED = "a branch of cycles cannot be followed further"
    WILD = "a branch of cycles has grown too unstable to follow"
    TOO_LONG = f"a branch of cycles had not ended after {_MOST_STEPS} steps"


class Vertex(NamedTuple):
    found: Solution
    tests: np.ndarray
    # Logarithms of the multipliers' sizes, largest first.
    sizes: np.ndarray
    stable: bool
    # The test that vanishes here, if it is a threshold, and the normal that it was solved with.
    test: int | None = None
    normal: np.ndarray | None = None
    summary: Profile | None = None


@dataclass
class Trail:
    start: Start
    vertices: list[Vertex] = field(default_factory=list)
    ending: Ending = Ending.TOO_LONG
    # Values near which a multiplier left the unit circle, with no threshold found.
    missed: list[float] = field(default_factory=list)


def swing(orbit: shooting.Orbit) -> float:
    return float(np.ptp(orbit.nodes[orbit.core], axis=1).max())


class CycleBranching:
    """`usual` holds the chart's usual coordinates.

    `known(found)` says whether a cycle at a stop lies on a branch followed before, and notes it.
    """

    def __init__(
        self, model: Model, line: Line, usual: np.ndarray, known: Callable[[Solution], bool],
        span: float | None = None,
    ) -> None:  # fmt: skip
        self.equations, self.totals = model._equations, model._totals
        self.line, self.known = line, known
        self.chart, self.span = Chart(self.equations), span or line.stops[-1] - line.stops[0]
        self.usual = np.where(np.isin(np.arange(len(usual)), self.chart.heads), usual, -np.inf)

    def follow(self, start: Start, only_stable: bool = False) -> Trail:
        trail = Trail(start)
        first, h = self._first(start)
        if first is None:
            trail.ending = Ending.STALLED
            return trail
        trail.vertices.append(here := first)
        for _ in range(_MOST_STEPS):
            if ending := self._ending(trail, only_stable):
                trail.ending = ending
                break
            here, stepped, h = self._advance(self._evened(here), h)
            if stepped is None:
                trail.ending = Ending.HOMOCLINIC if self._stretches(trail, 2e-3) else Ending.STALLED
                break
            before, here = here, stepped
            if _repeats(here) or self._halves(before, here):
                trail.ending = Ending.HALVED
                break
            if not self._note_thresholds(trail, before, here):
                trail.ending = Ending.HOMOCLINIC
                break
            trail.vertices.append(here)
            if here.found.value in self.line.stops and self.known(here.found):
                trail.ending = Ending.KNOWN
                break
        return trail

    def _first(self, start: Start) -> tuple[Vertex | None, float]:
        """The first vertex, and the length of the step after it."""
        z, (low, high) = packed(start.orbit, start.value), self.line.stops[[0, -1]]
        # The next doubling of a cascade may be very near.
        for share in (1, 0.2, 0.04) if start.offset else (1,):
            guess = z - (1 - share) * start.offset * start.direction
            found = self._correct(start.orbit, guess, start.direction, cycle_system.TIGHT, 25)
            if not found.converged or abs(found.value - start.value) > 0.05 * self.span:
                continue
            first = self._summarised(self._vertex(found))
            if not start.offset:
                return first, 0.02
            close = first.tests[DOUBLING] > 0 and low <= found.value <= high
            if not _repeats(first) and (close or share < 0.1):
                return first, min(0.02, 3 * share * start.offset)
        return None, 0.0

    def _summarised(self, vertex: Vertex) -> Vertex:
        p = self.line.base + vertex.found.value * self.line.along
        summary = profile(self.equations, vertex.found.orbit, p, self.totals)
        return vertex._replace(summary=Profile(*map(np.asarray, summary)))

    def _weights(self, orbit: shooting.Orbit) -> np.ndarray:
        return cycle_system.metric(orbit, self.span, self.usual)

    def _unit(self, orbit: shooting.Orbit, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The direction at unit length, and the normal that measures distance along it."""
        w = self._weights(orbit)
        unit = direction / np.linalg.norm(direction * w)
        return unit, unit * w * w

    def _correct(
        self, like: shooting.Orbit, z: np.ndarray, direction: np.ndarray, tolerance: float = _LOOSE,
        iterations: int = 6, enough: float = 1e-4,
    ) -> Solution:  # fmt: skip
        normal, line = self._unit(like, direction)[1], self.line
        # A small cycle needs a small error.
        scale = min(1, 10 * swing(like)) ** 2
        tolerance = max(cycle_system.TIGHT, tolerance * scale)
        return cycle_system.correct(
            self.equations,
            like,
            z,
            normal,
            line.base,
            line.along,
            tolerance=tolerance,
            iterations=iterations,
            enough=max(min(enough, 1e-4 * scale**1.5), 1e-8),
        )

    def _vertex(self, found: Solution) -> Vertex:
        p = self.line.base + found.value * self.line.along
        rates = cycle_system.growth_rates(self.equations, found, p)
        sizes = np.sort(np.log(np.abs(cycle_system.multipliers(found)) + 1e-300))[::-1]
        stable = bool(sizes[0] < 0 and not (rates > 0).any())
        return Vertex(found, np.r_[cycle_system.own_tests(found), rates], sizes, stable)

    def _evened(self, here: Vertex) -> Vertex:
        found = here.found
        p = self.line.base + found.value * self.line.along
        if fresh := remeshed(self.equations, found.orbit, found.value, p, found.tangent):
            again = self._correct(*fresh)
            if again.converged and abs(again.value - found.value) < 1e-3 * self.span:
                return here._replace(found=again)
        return here

    def _advance(self, here: Vertex, h: float) -> tuple[Vertex, Vertex | None, float]:
        """The next vertex, `None` if there is none, and the length of the step after it."""
        found, stops = here.found, self.line.stops
        unit, normal = self._unit(found.orbit, found.tangent)
        z, w = packed(found.orbit, found.value), self._weights(found.orbit)
        margin = 1e-9 * self.span
        above = stops[stops > found.value + margin].min(initial=stops[-1])
        below = stops[stops < found.value - margin].max(initial=stops[0])
        shrink = (swing(found.orbit) - swing(shooting.unpack(z + 1e-6 * unit, found.orbit))) / 1e-6
        if shrink > 0:
            # So as not to pass through a Hopf point.
            h = min(h, 0.7 * swing(found.orbit) / shrink)
        while h > _SHORTEST_STEP:
            guess, direction, length = z + h * unit, unit, h
            if not below < guess[-1] < above:
                stop = above if unit[-1] > 0 else below
                length = (stop - found.value) / unit[-1]
                guess, direction = z + length * unit, np.r_[0 * unit[:-1], unit[-1]]
                guess[-1] = stop
            # The tangent is that of the last iterate but one, which must be near on a short step.
            new = self._correct(found.orbit, guess, direction, enough=np.clip(h / 200, 1e-7, 1e-4))
            if new.converged and not _collapses(found.orbit, new.orbit):
                new = new._replace(value=guess[-1]) if direction is not unit else new
                drift = np.linalg.norm((packed(new.orbit, new.value) - guess) * w)
                cosine = normal @ new.tangent / np.linalg.norm(new.tangent * w)
                if drift < 0.4 * length + 1e-5 and cosine > 0.85 and below <= new.value <= above:
                    vertex = self._vertex(new)
                    if h < 2e-3 or not _leaps(here, vertex):
                        vertex = self._summarised(vertex)
                        easy = new.iterations <= 3 and cosine > 0.96
                        # A long step may land on the cycle of half the period, taken twice.
                        if h < 2e-3 or not _repeats(vertex):
                            return here, vertex, min(h * (1.7 if easy else 1.0), _LONGEST_STEP)
            h = 0.45 * min(h, length)
        return here, self._round_corner(found, unit, below, above), 1e-3

    def _round_corner(
        self, found: Solution, unit: np.ndarray, below: float, above: float
    ) -> Vertex | None:
        """Where the orbit first touches a kink, the branch turns however short the step."""
        z, w = packed(found.orbit, found.value), self._weights(found.orbit)
        for h in _CORNERS:
            new = self._correct(found.orbit, z + h * unit, unit, cycle_system.TIGHT, 16)
            chord = packed(new.orbit, new.value) - z
            if new.converged and below <= new.value <= above and np.linalg.norm(chord * w) < 0.02:
                onward = np.sign((chord * w * w) @ new.tangent)
                return self._summarised(self._vertex(new._replace(tangent=onward * new.tangent)))
        return None

    def _halves(self, a: Vertex, b: Vertex) -> bool:
        """The parameter turned with no fold: the branch has met one of half its period."""
        turned = a.found.tangent[-1] * b.found.tangent[-1] < 0
        if not turned or a.tests[FOLD] * b.tests[FOLD] <= 0:
            return False
        return bool(_lopsidedness(a.found.orbit) @ _lopsidedness(b.found.orbit) < 0)

    def _note_thresholds(self, trail: Trail, a: Vertex, b: Vertex) -> bool:
        """False if the multipliers are lost in error, as the orbit lingers at a saddle."""
        like, met, unsolved = a.found.orbit, [], set()
        za, zb = (packed(v.found.orbit, v.found.value) for v in (a, b))
        normal = self._unit(like, zb - za)[1]
        for test in np.flatnonzero(a.tests * b.tests < 0).tolist():
            # The test for a torus also vanishes where two real multipliers have the product 1.
            values = np.concatenate([cycle_system.multipliers(v.found) for v in (a, b)])
            turning = ((values.imag != 0) & (np.abs(values) > 0.2) & (np.abs(values) < 5)).any()
            if test == PERIOD or (test == TORUS and not turning):
                continue
            found = self._located(test, a, b, normal)
            if found is None:
                if self._stretches(trail, 2e-3):
                    return False
                unsolved.add(test)
            elif cycle_system.is_genuine(test, found):
                share = normal @ (packed(found.orbit, found.value) - za)
                vertex = self._summarised(self._vertex(found))._replace(test=test, normal=normal)
                met.append((share, vertex._replace(stable=a.stable or b.stable)))
        trail.vertices += [vertex for _, vertex in sorted(met, key=lambda pair: pair[0])]
        if _misses(a, b, unsolved, solved=bool(met), first=not trail.vertices[1:]):
            trail.missed.append(float(b.found.value))
        return True

    def _located(self, test: int, a: Vertex, b: Vertex, normal: np.ndarray) -> Solution | None:
        like, line, tries = a.found.orbit, self.line, 0
        first, last = (packed(v.found.orbit, v.found.value) for v in (a, b))
        # Secants alone fail where the test is steep, so the bracket is narrowed first.
        small = 0.05 * (1 if test < PERIOD else abs(a.tests[test] - b.tests[test]))
        for k in range(24):
            za, zb = (packed(v.found.orbit, v.found.value) for v in (a, b))
            before, after = np.sinh([a.tests[test], b.tests[test]])
            share = 0.5 if k % 3 == 2 else before / (before - after)
            middle = self._correct(like, za + share * (zb - za), last - first)
            if not middle.converged:
                break
            inner = self._vertex(middle)
            a, b = (a, inner) if a.tests[test] * inner.tests[test] < 0 else (inner, b)
            if abs(inner.tests[test]) > small:
                continue
            z = packed(middle.orbit, middle.value)
            found = cycle_system.locate(
                self.equations, test, like, z, normal, line.base, line.along
            )
            share = normal @ (packed(found.orbit, found.value) - first) / (normal @ (last - first))
            if found.converged and -0.05 < share < 1.05:
                return found
            small, tries = abs(inner.tests[test]) / 10, tries + 1
            if tries == 3:
                break
        return None

    def _stretches(self, trail: Trail, slope: float) -> bool:
        """Whether the period is the longest yet, and grows while the parameter stands still."""
        logs = np.array([v.tests[PERIOD] for v in trail.vertices])
        late = recent(trail)
        drift = np.ptp([v.found.value for v in late])
        return bool(
            logs[-1] > logs.min() + np.log(1.35)
            and logs[-1] == logs.max()
            and drift < slope * self.span
        )

    def _ending(self, trail: Trail, only_stable: bool) -> Ending | None:
        last, stops = trail.vertices[-1], self.line.stops
        found, older = last.found, trail.vertices[max(len(trail.vertices) - 2, 0)].found
        outward = found.value >= stops[-1] if found.tangent[-1] > 0 else found.value <= stops[0]
        if outward:
            return Ending.BOUND
        if swing(found.orbit) < min(2 * FIRST_SWING, swing(older.orbit)):
            return Ending.HOPF
        if self.vanished(found.orbit).any() and not self.vanished(older.orbit).any():
            return Ending.VANISHED
        shortest = min(v.found.orbit.period for v in trail.vertices)
        if self._stretches(trail, 2e-2 if found.orbit.period > 40 * shortest else 1e-5):
            return Ending.HOMOCLINIC
        if last.sizes[0] > np.log(_WILDEST):
            return Ending.HOMOCLINIC if self._stretches(trail, 2e-3) else Ending.WILD
        if snaking(trail, self.span):
            return Ending.HOMOCLINIC
        if self._lingers(trail.vertices[-10:]):
            return Ending.LINGERS
        if len(trail.vertices) > _IDLE_STEPS and self._idles(trail.vertices[-_IDLE_STEPS:], 1e-3):
            return Ending.STALLED
        if trail.start.doublings > 1 and last.sizes[0] > np.log(_FAINT):
            return Ending.UNSTABLE
        if only_stable and len(trail.vertices) > 2 and not last.stable:
            return Ending.UNSTABLE
        return None

    def _idles(self, vertices: list[Vertex], within: float) -> bool:
        """Whether the parameter kept within a share of its range, and the cycle its size."""
        sizes = np.log([(v.found.orbit.period, swing(v.found.orbit)) for v in vertices])
        drift = np.ptp([v.found.value for v in vertices])
        return bool(drift < within * self.span and np.ptp(sizes, axis=0).max() < 0.1)

    def _lingers(self, vertices: list[Vertex]) -> bool:
        """Whether a firmly stable cycle only lengthens, as one that nears a saddle does.

        If its period is long anyway, it may not grow by much before rounding stops the branch.
        """
        firm = len(vertices) > 9 and all(v.stable and v.sizes[0] < -0.5 for v in vertices)
        rising = (np.diff([v.tests[PERIOD] for v in vertices]) > 0).all()
        return bool(firm and rising and self._idles(vertices, 1e-4))

    def vanished(self, orbit: shooting.Orbit) -> np.ndarray:
        return orbit.core & (orbit.nodes.max(1) < self.usual - VANISHED)


def recent(trail: Trail) -> list[Vertex]:
    """The last vertices, over which the period has grown by a fifth."""
    logs = np.array([v.tests[PERIOD] for v in trail.vertices])
    return trail.vertices[np.flatnonzero(logs < logs[-1] - 0.18).max(initial=0) :]


def snaking(trail: Trail, span: float) -> list[float]:
    """The last two turns of a branch that winds in on one value as its period grows, if it does.

    That is how a branch nears an orbit homoclinic to a saddle-focus. The turns never end.
    """
    values = np.array([v.found.value for v in trail.vertices if v.test is None])
    logs = np.array([v.tests[PERIOD] for v in trail.vertices if v.test is None])
    moves = np.diff(values)
    turns = (np.flatnonzero(moves[:-1] * moves[1:] < 0) + 1)[-4:]
    if len(turns) < 4 or (np.diff(logs[turns[0] :]) <= 0).any():
        return []
    widths, gains = np.abs(np.diff(values[turns])), np.diff(np.exp(logs[turns]))
    # Each turn adds half a revolution round the focus.
    regular = (widths[1:] < 0.7 * widths[:-1]).all() and gains.max() < 1.6 * gains.min()
    return values[turns[-2:]].tolist() if regular and widths[-1] < 2e-3 * span else []


def _repeats(vertex: Vertex) -> bool:
    assert vertex.summary is not None
    return bool(vertex.summary.repeats > 1)


def _collapses(a: shooting.Orbit, b: shooting.Orbit) -> bool:
    """Whether a step has fallen onto the equilibrium, or through it onto the same cycles."""
    first, second = ((o.nodes - o.nodes.mean(1, keepdims=True))[o.core] for o in (a, b))
    return bool((first * second).sum() < 0.1 * (first * first).sum())


def _lopsidedness(orbit: shooting.Orbit) -> np.ndarray:
    """How the nodes differ from those half a period later."""
    times = np.cumsum(orbit.mesh) - orbit.mesh
    rows = orbit.nodes[orbit.core]
    later = np.array([np.interp(times + 0.5, times, row, period=1) for row in rows])
    return (rows - later).ravel()


def _leaps(a: Vertex, b: Vertex) -> bool:
    """Whether a multiplier near the unit circle moved so far that it may have crossed twice."""
    move = np.abs(a.sizes - b.sizes)
    near = np.minimum(np.abs(a.sizes), np.abs(b.sizes))
    own = (move > 0.7 + 1.2 * near) & (np.maximum(a.sizes, b.sizes) > -1.5)
    changes = (a.tests * b.tests < 0)[[FOLD, DOUBLING]]
    return bool(own.any() or changes.all())


def _misses(a: Vertex, b: Vertex, unsolved: set[int], *, solved: bool, first: bool) -> bool:
    """Whether a step holds a threshold that was not solved, given the tests that failed on it."""
    # A torus point takes two multipliers across the unit circle; the test's other zeros take none.
    pair = abs((a.sizes > 0).sum() - (b.sizes > 0).sum()) > 1
    if unsolved - {FOLD, TORUS} or (TORUS in unsolved and pair):
        return True
    # Where a branch begins, or its cycle is tiny, a multiplier near 1 may cross by error alone.
    young = first or swing(b.found.orbit) <= 0.03
    if young and np.abs([a.sizes, b.sizes]).min() < 1e-4:
        return False
    return FOLD in unsolved or (a.stable != b.stable and not solved)
