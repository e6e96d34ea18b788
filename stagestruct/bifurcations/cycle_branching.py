"""Following one branch of cycles, and finding the thresholds on it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from stagestruct.bifurcations import cycle_system
from stagestruct.bifurcations.branching import Line
from stagestruct.bifurcations.cycle_starts import FIRST_SWING, VANISHED, Start, remeshed
from stagestruct.bifurcations.cycle_system import (
    DOUBLING,
    FOLD,
    PERIOD,
    TORUS,
    Solution,
    packed,
)
from stagestruct.ecology.equations import Equations
from stagestruct.states import shooting
from stagestruct.states.chart import Chart

# The error of integration between thresholds; those are solved more tightly.
_LOOSE = 1e-8
_LONGEST_STEP, _SHORTEST_STEP, _MOST_STEPS = 0.3, 1e-6, 800
# Beyond this multiplier, rounding hides the others.
_WILDEST = 1e11


class Ending(Enum):
    BOUND = auto()
    KNOWN = auto()
    HOPF = auto()
    HALVED = auto()
    VANISHED = auto()
    HOMOCLINIC = auto()
    UNSTABLE = auto()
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
        self, equations: Equations, line: Line, usual: np.ndarray, known: Callable[[Solution], bool]
    ) -> None:
        self.equations, self.line, self.known = equations, line, known
        self.chart, self.span = Chart(equations), line.stops[-1] - line.stops[0]
        self.usual = np.where(np.isin(np.arange(len(usual)), self.chart.heads), usual, -np.inf)

    def follow(self, start: Start, only_stable: bool = False) -> Trail:
        trail = Trail(start)
        z = packed(start.orbit, start.value)
        first = self._correct(start.orbit, z, start.direction, cycle_system.TIGHT, 25)
        if not first.converged:
            trail.ending = Ending.STALLED
            return trail
        trail.vertices.append(here := self._vertex(first))
        h = 0.02
        for _ in range(_MOST_STEPS):
            if ending := self._ending(trail, only_stable):
                trail.ending = ending
                break
            here, stepped, h = self._advance(self._evened(here), h)
            if stepped is None:
                trail.ending = Ending.HOMOCLINIC if self._stretches(trail, 2e-3) else Ending.STALLED
                break
            before, here = here, stepped
            if self._halves(before, here):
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

    def _weights(self, orbit: shooting.Orbit) -> np.ndarray:
        return cycle_system.metric(orbit, self.span, self.usual)

    def _unit(self, orbit: shooting.Orbit, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The direction at unit length, and the normal that measures distance along it."""
        w = self._weights(orbit)
        unit = direction / np.linalg.norm(direction * w)
        return unit, unit * w * w

    def _correct(
        self, like: shooting.Orbit, z: np.ndarray, direction: np.ndarray, tolerance: float = _LOOSE,
        iterations: int = 6,
    ) -> Solution:  # fmt: skip
        normal, line = self._unit(like, direction)[1], self.line
        # A small cycle needs a small error.
        tolerance = max(cycle_system.TIGHT, tolerance * min(1, swing(like)) ** 2)
        return cycle_system.correct(
            self.equations,
            like,
            z,
            normal,
            line.base,
            line.along,
            tolerance=tolerance,
            iterations=iterations,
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
            new = self._correct(found.orbit, guess, direction)
            if new.converged:
                new = new._replace(value=guess[-1]) if direction is not unit else new
                drift = np.linalg.norm((packed(new.orbit, new.value) - guess) * w)
                cosine = normal @ new.tangent / np.linalg.norm(new.tangent * w)
                if drift < 0.4 * length + 1e-5 and cosine > 0.85 and below <= new.value <= above:
                    vertex = self._vertex(new)
                    if h < 2e-3 or not _leaps(here, vertex):
                        easy = new.iterations <= 3 and cosine > 0.96
                        return here, vertex, min(h * (1.7 if easy else 1.0), _LONGEST_STEP)
            h = 0.45 * min(h, length)
        return here, None, h

    def _halves(self, a: Vertex, b: Vertex) -> bool:
        """The parameter turned with no fold: the branch has met one of half its period."""
        turned = a.found.tangent[-1] * b.found.tangent[-1] < 0
        if not turned or a.tests[FOLD] * b.tests[FOLD] <= 0:
            return False
        return bool(_lopsidedness(a.found.orbit) @ _lopsidedness(b.found.orbit) < 0)

    def _note_thresholds(self, trail: Trail, a: Vertex, b: Vertex) -> bool:
        """False if the multipliers are lost in error, as the orbit lingers at a saddle."""
        like, met, unsolved = a.found.orbit, [], False
        za, zb = (packed(v.found.orbit, v.found.value) for v in (a, b))
        normal = self._unit(like, zb - za)[1]
        for test in np.flatnonzero(a.tests * b.tests < 0).tolist():
            # The test for a torus also vanishes where two real multipliers have the product 1.
            values = np.concatenate([cycle_system.multipliers(v.found) for v in (a, b)])
            turning = ((values.imag != 0) & (np.abs(values) > 0.2) & (np.abs(values) < 5)).any()
            if test == PERIOD or (test == TORUS and not turning):
                continue
            found = self._located(test, a, b, normal)
            if found is None and self._stretches(trail, 2e-3):
                return False
            unsolved |= found is None and test != TORUS
            if found is not None and cycle_system.is_genuine(test, found):
                share = normal @ (packed(found.orbit, found.value) - za)
                vertex = self._vertex(found)._replace(test=test, normal=normal)
                met.append((share, vertex._replace(stable=a.stable or b.stable)))
        trail.vertices += [vertex for _, vertex in sorted(met, key=lambda pair: pair[0])]
        # The multiplier of a tiny cycle is too near 1 to say much.
        unsolved |= a.stable != b.stable and not met
        if unsolved and trail.vertices[1:] and swing(b.found.orbit) > 0.03:
            trail.missed.append(float(b.found.value))
        return True

    def _located(self, test: int, a: Vertex, b: Vertex, normal: np.ndarray) -> Solution | None:
        like, line = a.found.orbit, self.line
        for _ in range(3):
            za, zb = (packed(v.found.orbit, v.found.value) for v in (a, b))
            guess = za + a.tests[test] / (a.tests[test] - b.tests[test]) * (zb - za)
            found = cycle_system.locate(
                self.equations, test, like, guess, normal, line.base, line.along
            )
            share = normal @ (packed(found.orbit, found.value) - za) / (normal @ (zb - za))
            if found.converged and -0.05 < share < 1.05:
                return found
            middle = self._correct(like, (za + zb) / 2, zb - za)
            if not middle.converged:
                break
            half = self._vertex(middle)
            a, b = (a, half) if a.tests[test] * half.tests[test] < 0 else (half, b)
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
        if only_stable and len(trail.vertices) > 2 and not last.stable:
            return Ending.UNSTABLE
        return None

    def vanished(self, orbit: shooting.Orbit) -> np.ndarray:
        return orbit.core & (orbit.nodes.max(1) < self.usual - VANISHED)


def recent(trail: Trail) -> list[Vertex]:
    """The last vertices, over which the period has grown by a fifth."""
    logs = np.array([v.tests[PERIOD] for v in trail.vertices])
    return trail.vertices[np.flatnonzero(logs < logs[-1] - 0.18).max(initial=0) :]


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
