"""Following one branch of cycles, and finding the thresholds on it."""

from collections.abc import Callable

import numpy as np

from stagestruct.arrays import Coordinates, Vector
from stagestruct.bifurcations.cycles import defining_systems
from stagestruct.bifurcations.cycles.branch_switching import (
    Start,
    remeshed,
)
from stagestruct.bifurcations.cycles.defining_systems import (
    CRITICAL,
    DOUBLING,
    FOLD,
    PERIOD,
    TORUS,
    Solution,
    packed,
)
from stagestruct.bifurcations.cycles.endings import ending_of, nears_a_saddle
from stagestruct.bifurcations.cycles.vertices import MOST_STEPS, CycleBranch, Ending, Vertex
from stagestruct.bifurcations.line import Line
from stagestruct.ecology.system import System
from stagestruct.states.cycles import shooting
from stagestruct.states.cycles.profile import Profile, profile
from stagestruct.states.cycles.shooting import Packed
from stagestruct.states.log_coordinates import Chart

# The error of integration between thresholds; those are solved more tightly.
_LOOSE = 1e-8
# Steps are in the distance of `defining_systems.metric`.
_LONGEST_STEP, _FIRST_STEP, _SHORTEST_STEP = 0.3, 0.02, 1e-6
# A step this short is taken even if a multiplier leaps: shorter ones would not show more.
_SHORT_STEP = 2e-3
# A step is kept if the tangent turned by less than 32 degrees, and the next is longer below 16.
_SMOOTH_COSINE, _STRAIGHT_COSINE = 0.85, 0.96
# A corrector that moves further than this share of the step may have reached another branch. The
# second number allows for the error of integration.
_MOST_DRIFT, _NOISE = 0.4, 1e-5
# The steps that are tried round a corner, and how far their corrector may go.
_CORNERS, _ROUND_A_CORNER = (3e-5, 3e-4), 0.02
# Shares of the range by which the parameter may move as a first cycle is solved, and as a cycle is
# solved on a new mesh. One that moves further is another cycle.
_NEAR_THE_START, _SAME_CYCLE = 0.05, 1e-3
# The next doubling of a cascade may be very near, so the first step is tried at these shares.
_OFFSETS = (1, 0.2, 0.04)
# A located threshold may lie outside its step by this share, since the step's ends are rough.
_OVERHANG = 0.05
# Only a complex pair within this factor of the unit circle can cross it in one step.
_NEAR_THE_CIRCLE = 5
# An orbit that keeps less than this share of its shape has fallen onto the equilibrium.
_COLLAPSED = 0.1
# A multiplier's logarithm may move by the first number in a step, and by the second for each unit
# of its distance from the circle. One that stays below the third cannot have crossed.
_LEAP, _LEAP_FURTHER_OFF, _DEEP_INSIDE = 0.7, 1.2, -1.5
# On a cycle of a smaller amplitude, a multiplier near 1 may cross by error alone.
_TINY = 0.03


class CycleContinuation:
    """`usual` holds the chart's usual coordinates.

    `known(found)` says whether a cycle at a stop lies on a branch followed before, and notes it.
    """

    def __init__(
        self, system: System, line: Line, usual: Coordinates, known: Callable[[Solution], bool],
        span: float | None = None,
    ) -> None:  # fmt: skip
        self.equations, self.totals = system.equations, system.totals
        self.line, self.known = line, known
        self.chart, self.span = Chart(self.equations), span or line.span
        self.usual = np.where(np.isin(np.arange(len(usual)), self.chart.heads), usual, -np.inf)

    def follow(self, start: Start, only_stable: bool = False) -> CycleBranch:
        branch = CycleBranch(start)
        first, h = self._first(start)
        if first is None:
            branch.ending = Ending.STALLED
            return branch
        branch.vertices.append(here := first)
        for _ in range(MOST_STEPS):
            if ending := ending_of(branch, self.line.bounds, self.span, self.usual, only_stable):
                branch.ending = ending
                break
            here, stepped, h = self._advance(self._evened(here), h)
            if stepped is None:
                homoclinic = nears_a_saddle(branch, self.span)
                branch.ending = Ending.HOMOCLINIC if homoclinic else Ending.STALLED
                break
            before, here = here, stepped
            if here.repeats() or self._halves(before, here):
                branch.ending = Ending.HALVED
                break
            if not self._note_thresholds(branch, before, here):
                branch.ending = Ending.HOMOCLINIC
                break
            branch.vertices.append(here)
            if here.found.value in self.line.stops and self.known(here.found):
                branch.ending = Ending.KNOWN
                break
        return branch

    def _first(self, start: Start) -> tuple[Vertex | None, float]:
        """The first vertex, and the length of the step after it."""
        z, (low, high) = packed(start.orbit, start.value), self.line.bounds
        for share in _OFFSETS if start.offset else (1,):
            guess = z - (1 - share) * start.offset * start.direction
            found = self._correct(start.orbit, guess, start.direction, defining_systems.TIGHT, 25)
            if not found.converged or abs(found.value - start.value) > _NEAR_THE_START * self.span:
                continue
            first = self._summarised(self._vertex(found))
            if not start.offset:
                return first, _FIRST_STEP
            close = first.tests[DOUBLING] > 0 and low <= found.value <= high
            if not first.repeats() and (close or share == _OFFSETS[-1]):
                return first, min(_FIRST_STEP, 3 * share * start.offset)
        return None, 0.0

    def _summarised(self, vertex: Vertex) -> Vertex:
        p = self.line.at(vertex.found.value)
        summary = profile(self.equations, vertex.found.orbit, p, self.totals)
        return vertex._replace(profile=Profile(*map(np.asarray, summary)))

    def _weights(self, orbit: shooting.Orbit) -> Packed:
        return defining_systems.metric(orbit, self.span, self.usual)

    def _unit(self, orbit: shooting.Orbit, direction: Packed) -> tuple[Packed, Packed]:
        """The direction at unit length, and the normal that measures distance along it."""
        w = self._weights(orbit)
        unit = direction / np.linalg.norm(direction * w)
        return unit, unit * w * w

    def _correct(
        self, like: shooting.Orbit, z: Packed, direction: Packed, tolerance: float = _LOOSE,
        iterations: int = 6, enough: float = 1e-4,
    ) -> Solution:  # fmt: skip
        normal, line = self._unit(like, direction)[1], self.line
        # A small cycle needs a small error.
        scale = min(1, 10 * like.amplitude) ** 2
        tolerance = max(defining_systems.TIGHT, tolerance * scale)
        return defining_systems.correct(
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
        p = self.line.at(found.value)
        rates = defining_systems.growth_rates(self.equations, found, p)
        sizes = np.sort(np.log(np.abs(defining_systems.multipliers(found)) + 1e-300))[::-1]
        stable = bool(sizes[0] < 0 and not (rates > 0).any())
        return Vertex(found, np.r_[defining_systems.own_tests(found), rates], sizes, stable)

    def _evened(self, here: Vertex) -> Vertex:
        found = here.found
        p = self.line.at(found.value)
        if fresh := remeshed(self.equations, found.orbit, found.value, p, found.tangent):
            again = self._correct(*fresh)
            if again.converged and abs(again.value - found.value) < _SAME_CYCLE * self.span:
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
        ahead = shooting.unpack(z + _SHORTEST_STEP * unit, found.orbit)
        shrink = (found.orbit.amplitude - ahead.amplitude) / _SHORTEST_STEP
        if shrink > 0:
            # So as not to pass through a Hopf point.
            h = min(h, 0.7 * found.orbit.amplitude / shrink)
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
                follows = drift < _MOST_DRIFT * length + _NOISE and cosine > _SMOOTH_COSINE
                if follows and below <= new.value <= above:
                    vertex = self._vertex(new)
                    if h < _SHORT_STEP or not _leaps(here, vertex):
                        vertex = self._summarised(vertex)
                        easy = new.iterations <= 3 and cosine > _STRAIGHT_COSINE
                        # A long step may land on the cycle of half the period, taken twice.
                        if h < _SHORT_STEP or not vertex.repeats():
                            return here, vertex, min(h * (1.7 if easy else 1.0), _LONGEST_STEP)
            h = 0.45 * min(h, length)
        return here, self._round_corner(found, unit, below, above), 1e-3

    def _round_corner(
        self, found: Solution, unit: Packed, below: float, above: float
    ) -> Vertex | None:
        """Where the orbit first touches a kink, the branch turns however short the step."""
        z, w = packed(found.orbit, found.value), self._weights(found.orbit)
        for h in _CORNERS:
            new = self._correct(found.orbit, z + h * unit, unit, defining_systems.TIGHT, 16)
            chord = packed(new.orbit, new.value) - z
            near = np.linalg.norm(chord * w) < _ROUND_A_CORNER
            if new.converged and below <= new.value <= above and near:
                onward = np.sign((chord * w * w) @ new.tangent)
                return self._summarised(self._vertex(new._replace(tangent=onward * new.tangent)))
        return None

    def _halves(self, a: Vertex, b: Vertex) -> bool:
        """The parameter turned with no fold: the branch has met one of half its period."""
        turned = a.found.tangent[-1] * b.found.tangent[-1] < 0
        if not turned or a.tests[FOLD] * b.tests[FOLD] <= 0:
            return False
        return bool(_lopsidedness(a.found.orbit) @ _lopsidedness(b.found.orbit) < 0)

    def _note_thresholds(self, branch: CycleBranch, a: Vertex, b: Vertex) -> bool:
        """False if the multipliers are lost in error, as the orbit lingers at a saddle."""
        like, met, unsolved = a.found.orbit, [], set()
        za, zb = (packed(v.found.orbit, v.found.value) for v in (a, b))
        normal = self._unit(like, zb - za)[1]
        for test in np.flatnonzero(a.tests * b.tests < 0).tolist():
            # The test for a torus also vanishes where two real multipliers have the product 1.
            values = np.concatenate([defining_systems.multipliers(v.found) for v in (a, b)])
            sizes = np.abs(values[values.imag != 0])
            turning = ((sizes > 1 / _NEAR_THE_CIRCLE) & (sizes < _NEAR_THE_CIRCLE)).any()
            if test == PERIOD or (test == TORUS and not turning):
                continue
            found = self._located(test, a, b, normal)
            if found is None:
                if nears_a_saddle(branch, self.span):
                    return False
                unsolved.add(test)
            elif defining_systems.is_genuine(test, found):
                share = normal @ (packed(found.orbit, found.value) - za)
                vertex = self._summarised(self._vertex(found))._replace(test=test, normal=normal)
                met.append((share, vertex._replace(stable=a.stable or b.stable)))
        branch.vertices += [vertex for _, vertex in sorted(met, key=lambda pair: pair[0])]
        if _misses(a, b, unsolved, solved=bool(met), first=not branch.vertices[1:]):
            branch.missed.append(float(b.found.value))
        return True

    def _located(self, test: int, a: Vertex, b: Vertex, normal: Packed) -> Solution | None:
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
            found = defining_systems.locate(
                self.equations, test, like, z, normal, line.base, line.along
            )
            share = normal @ (packed(found.orbit, found.value) - first) / (normal @ (last - first))
            if found.converged and -_OVERHANG < share < 1 + _OVERHANG:
                return found
            small, tries = abs(inner.tests[test]) / 10, tries + 1
            if tries == 3:
                break
        return None


def _collapses(a: shooting.Orbit, b: shooting.Orbit) -> bool:
    """Whether a step has fallen onto the equilibrium, or through it onto the same cycles."""
    first, second = ((o.nodes - o.nodes.mean(1, keepdims=True))[o.resident] for o in (a, b))
    return bool((first * second).sum() < _COLLAPSED * (first * first).sum())


def _lopsidedness(orbit: shooting.Orbit) -> Vector:
    """How the nodes differ from those half a period later."""
    times = np.cumsum(orbit.mesh) - orbit.mesh
    rows = orbit.nodes[orbit.resident]
    later = np.array([np.interp(times + 0.5, times, row, period=1) for row in rows])
    return (rows - later).ravel()


def _leaps(a: Vertex, b: Vertex) -> bool:
    """Whether a multiplier near the unit circle moved so far that it may have crossed twice."""
    move = np.abs(a.sizes - b.sizes)
    near = np.minimum(np.abs(a.sizes), np.abs(b.sizes))
    own = (move > _LEAP + _LEAP_FURTHER_OFF * near) & (np.maximum(a.sizes, b.sizes) > _DEEP_INSIDE)
    changes = (a.tests * b.tests < 0)[[FOLD, DOUBLING]]
    return bool(own.any() or changes.all())


def _misses(a: Vertex, b: Vertex, unsolved: set[int], *, solved: bool, first: bool) -> bool:
    """Whether a step holds a threshold that was not solved, given the tests that failed on it."""
    # A torus point takes two multipliers across the unit circle; the test's other zeros take none.
    pair = abs((a.sizes > 0).sum() - (b.sizes > 0).sum()) > 1
    if unsolved - {FOLD, TORUS} or (TORUS in unsolved and pair):
        return True
    # Where a branch begins, or its cycle is tiny, a multiplier near 1 may cross by error alone.
    young = first or b.found.orbit.amplitude <= _TINY
    if young and np.abs([a.sizes, b.sizes]).min() < CRITICAL:
        return False
    return FOLD in unsolved or (a.stable != b.stable and not solved)
