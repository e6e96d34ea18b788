"""The curves in a plane at which stable cycles and irregular attractors change or vanish."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from stagestruct.bifurcations import cycle_system
from stagestruct.bifurcations.atlas import Atlas, Gap
from stagestruct.bifurcations.boundary import Boundary, named
from stagestruct.bifurcations.branching import Line
from stagestruct.bifurcations.crises import Sighting, Tracker
from stagestruct.bifurcations.cycle_atlas import CycleAtlas
from stagestruct.bifurcations.cycle_branching import swing
from stagestruct.bifurcations.cycle_starts import VANISHED, remeshed
from stagestruct.bifurcations.cycle_system import INVASION, PERIOD, TORUS, Solution, packed
from stagestruct.bifurcations.cycle_threshold import BracketedThreshold, CycleThreshold
from stagestruct.bifurcations.threshold import Threshold
from stagestruct.ecology.model import Model
from stagestruct.states import shooting
from stagestruct.states.chart import Chart
from stagestruct.states.fates import Fate
from stagestruct.states.profile import profile

# Steps along a curve, in a plane scaled to the unit square.
_LONGEST_STEP, _SHORTEST_STEP, _MOST_STEPS = 0.03, 1e-4, 400
_CRISIS_STEP = 1 / 32
# A curve is left after so many vertices that no stable state meets.
_HIDDEN = 6


class _Vertex(NamedTuple):
    place: np.ndarray
    x: np.ndarray
    stable: bool
    period: float


class _Square:
    """The plane, scaled so that both parameters run from 0 to 1."""

    def __init__(self, model: Model, ranges: Mapping[str, tuple[float, float]]) -> None:
        self.model, self.names, self.chart = model, list(ranges), Chart(model._equations)
        self.low, high = np.transpose(list(ranges.values()))
        self.span = high - self.low
        self.axes = np.array([[1.0 * (p == name) for p in model.params] for name in self.names])

    def parameters(self, place: np.ndarray) -> np.ndarray:
        return (
            self.model._vector * (1 - self.axes.sum(0)) + (self.low + place * self.span) @ self.axes
        )

    def place(self, model: Model) -> np.ndarray:
        return (self.axes @ model._vector - self.low) / self.span


class _CycleCurve:
    """A threshold of cycles, solved on a line across the curve at each step along it."""

    def __init__(self, square: _Square, test: int, usual: np.ndarray) -> None:
        self.square, self.test, self.equations = square, test, square.model._equations
        self.usual = usual
        # Why the last direction ended, if it was no natural end.
        self.stalled: _Vertex | None = None

    def solved(
        self, orbit: shooting.Orbit, normal: np.ndarray, place: np.ndarray, across: np.ndarray
    ) -> tuple[Solution, _Vertex] | None:
        square = self.square
        base, along = square.parameters(place), (across * square.span) @ square.axes
        found = cycle_system.locate(
            self.equations, self.test, orbit, packed(orbit, 0.0), normal, base, along, rough=True
        )
        if not found.converged or not cycle_system.is_genuine(self.test, found, within=2e-2):
            return None
        p = base + found.value * along
        rates = cycle_system.growth_rates(self.equations, found, p)
        if self.test >= INVASION:
            rates[self.test - INVASION] = np.nan
        critical = (self.test < PERIOD) + (self.test == TORUS)
        outside = (np.abs(cycle_system.multipliers(found)) > 1 - 2e-2).sum()
        summary = profile(self.equations, found.orbit, p, square.model._totals)
        if summary.repeats > 1:
            return None
        stable = bool(outside <= critical and not (rates > 0).any())
        return found, _Vertex(
            place + found.value * across, np.asarray(summary.mean), stable, found.orbit.period
        )

    def onward(self, first: Solution, start: _Vertex, heading: np.ndarray) -> list[_Vertex]:
        found, vertices, h = first, [start], _LONGEST_STEP / 16
        trend = 0 * packed(first.orbit, 0.0)
        across_before = np.array([-heading[1], heading[0]])
        while len(vertices) < _MOST_STEPS:
            here = vertices[-1]
            with np.errstate(divide="ignore", invalid="ignore"):
                room = np.where(heading == 0, np.inf, ((heading > 0) - here.place) / heading)
            if room.min() < 1e-9 or self._ends(found, vertices):
                return vertices
            length = min(h, room.min())
            across = np.array([-heading[1], heading[0]])
            if length < h:
                across = np.sign(across) * (room != room.min())
            guess = shooting.unpack(packed(found.orbit, 0.0) + length * trend, found.orbit)
            w = cycle_system.metric(found.orbit, 1.0)
            direction = found.tangent * np.r_[np.ones(len(w) - 1), across @ across_before]
            normal = direction * w * w / np.linalg.norm(direction * w)
            step = self.solved(guess, normal, here.place + length * heading, across)
            # The first step's direction is only a guess.
            if (
                step is None
                or abs(step[0].value) > (30 if len(vertices) == 1 else 0.35) * length + 1e-7
            ):
                h = 0.4 * length
                if h < _SHORTEST_STEP:
                    self.stalled = (
                        here if here.stable and swing(found.orbit) > 0.05 else self.stalled
                    )
                    return vertices
                continue
            new, vertex = step
            if ((vertex.place < -1e-9) | (vertex.place > 1 + 1e-9)).any():
                return vertices
            chord = vertex.place - here.place
            distance = float(np.linalg.norm(chord))
            trend = (packed(new.orbit, 0.0) - packed(found.orbit, 0.0)) / distance
            h = min(distance * (1.7 if abs(new.value) < 0.1 * length else 1.0), _LONGEST_STEP)
            found, heading, across_before = new, chord / distance, across
            vertices.append(vertex)
            p = self.square.parameters(vertex.place)
            if fresh := remeshed(self.equations, found.orbit, 0.0, p, found.tangent):
                moved = remeshed(self.equations, found.orbit, 0.0, p, trend)
                assert moved is not None
                even = found._replace(orbit=fresh[0], tangent=fresh[2])
                normal = fresh[2] * w * w / np.linalg.norm(fresh[2] * w)
                if again := self.solved(even.orbit, normal, vertex.place, across):
                    found, trend = again[0], moved[2]
        self.stalled = vertices[-1]
        return vertices

    def _ends(self, found: Solution, vertices: list[_Vertex]) -> bool:
        orbit, heads = found.orbit, self.square.chart.heads
        closed = len(vertices) > 12 and np.linalg.norm(
            vertices[-1].place - vertices[0].place
        ) < 0.6 * np.linalg.norm(vertices[-1].place - vertices[-2].place)
        hidden = len(vertices) > _HIDDEN and not any(v.stable for v in vertices[-_HIDDEN:])
        vanished = (orbit.core & (orbit.nodes.max(1) < self.usual - VANISHED / 2))[heads].any()
        return bool(
            closed
            or hidden
            or vanished
            or swing(orbit) < 0.01
            or orbit.period > 20 * vertices[0].period
        )


def _cycle_curve(
    square: _Square, found: Threshold, usual: np.ndarray
) -> tuple[list[_Vertex], _Vertex | None]:
    """The curve through a threshold, and where it could not be followed, if anywhere."""
    axis = square.names.index(found.parameter)
    across = np.eye(2)[axis]
    if isinstance(found, CycleThreshold):
        test, orbit, normal = found._test, found._orbit, found._normal.copy()
        normal[-1] *= square.span[axis]
    else:
        assert isinstance(found, BracketedThreshold)
        # A cycle of very long period stays next to the homoclinic curve.
        test, orbit = PERIOD, found._witness.orbit
        normal = 1.0 * (np.arange(orbit.nodes.size + 2) == orbit.nodes.size)
    curve, place = _CycleCurve(square, test, usual), square.place(found.model)
    if test == PERIOD:
        place[axis] = (found._witness.value - square.low[axis]) / square.span[axis]  # type: ignore[union-attr]
    first = curve.solved(orbit, normal, place, across)
    if first is None:
        return [], _Vertex(place, found._x, True, 0.0)
    halves = []
    for sign in (1, -1):
        heading = sign * across[::-1]
        # Oriented so that the tangent's last entry is along the first step's own line.
        turn = np.r_[np.ones(len(normal) - 1), np.array([-heading[1], heading[0]]) @ across]
        halves.append(
            curve.onward(first[0]._replace(tangent=first[0].tangent * turn), first[1], heading)
        )
    return halves[1][:0:-1] + halves[0], curve.stalled


def _is_far(expected: float, reach: float, seen: Sighting) -> bool:
    return abs(seen.value - expected) > reach


def _crisis_curve(square: _Square, found: BracketedThreshold, atlas: Atlas) -> list[_Vertex]:
    """Brackets on parallel lines, for as long as the attractor that vanishes stays irregular."""
    axis, (witness, sign) = square.names.index(found.parameter), found._witness
    start, nothing = square.place(found.model), np.full(len(square.model._names), np.nan)
    halves = []
    for way in (1, -1):
        last: Sighting = witness
        place, slope, vertices, regular = start, 0.0, [], 0
        while 0 < place[1 - axis] < 1 and regular < 2:
            place = place + slope * np.eye(2)[axis]
            place[1 - axis] = np.clip(place[1 - axis] + way * _CRISIS_STEP, 0, 1)
            line = Line(
                square.parameters(place) * (1 - square.axes[axis]),
                square.axes[axis],
                atlas.line.stops,
            )
            tracker = Tracker(atlas.search, line)
            expected = square.low[axis] + place[axis] * square.span[axis]
            inward = -sign * square.span[axis] * np.geomspace(3e-4, 0.06, 16)
            values = np.clip(expected + inward, *line.stops[[0, -1]])
            seen = next(filter(None, tracker.sightings(values, last.fate, in_turn=False)), None)
            if seen is None:
                break
            far = partial(_is_far, expected, 0.1 * tracker.span)
            last, lost = tracker.track(seen, sign, far, finest=5e-4)
            if lost is None:
                break
            regular = regular + 1 if last.fate.fate[0] == Fate.CYCLE else 0
            reached = (np.mean(tracker.bracket(last, lost)) - square.low[axis]) / square.span[axis]
            slope += reached - place[axis]
            place[axis] = reached
            vertices.append(_Vertex(place.copy(), nothing, True, 0.0))
        halves.append(vertices)
    return [*halves[1][::-1], _Vertex(start, nothing, True, 0.0), *halves[0]]


def _lies_on(vertices: list[_Vertex], place: np.ndarray, found: Threshold) -> bool:
    a = np.array([v.place for v in vertices + vertices[-1:]])
    chords = np.diff(a, axis=0)
    share = np.clip(((place - a[:-1]) * chords).sum(1) / ((chords**2).sum(1) + 1e-300), 0, 1)
    distance = np.linalg.norm(a[:-1] + share[:, None] * chords - place, axis=1)
    periods = np.array([v.period for v in vertices + vertices[-1:]])
    period = periods[:-1] + share * np.diff(periods)
    if found.approximate:
        return bool(distance.min() < 6e-3)
    return bool(((distance < 2e-3) & np.isclose(period, found.period, rtol=0.02)).any())


def cycle_boundaries(
    model: Model, ranges: Mapping[str, tuple[float, float]], atlases: list[Atlas]
) -> tuple[list[Boundary], list[Gap]]:
    """The curves through the stable thresholds of cycles on the atlases' lines."""
    square = _Square(model, ranges)
    traced: list[tuple[Threshold, list[_Vertex]]] = []
    gaps: list[Gap] = []
    # Every other line, since each costs seconds.
    for atlas in atlases[1::2]:
        cycles = CycleAtlas(atlas, only_stable=True)
        fixed = {name: atlas.model.params[name] for name in square.names}
        gaps += [Gap(fixed | gap.place, gap.community, gap.reason) for gap in cycles.gaps]
        for found in cycles.thresholds:
            known = [v for t, v in traced if t.description == found.description]
            # Later doublings crowd on the first, and change no regime.
            if (
                not found.stable
                or id(found) in cycles.later
                or any(_lies_on(v, square.place(found.model), found) for v in known)
            ):
                continue
            if isinstance(found, BracketedThreshold) and found.kind == "crisis":
                vertices, stalled = _crisis_curve(square, found, atlas), None
            else:
                vertices, stalled = _cycle_curve(square, found, cycles.usual)
            if stalled is not None:
                place = dict(
                    zip(
                        square.names,
                        (square.low + stalled.place * square.span).tolist(),
                        strict=True,
                    )
                )
                gaps.append(
                    Gap(
                        place,
                        found.community,
                        f"a curve ({found.description}) cannot be followed further",
                    )
                )
            if vertices:
                traced.append((found, vertices))

    def boundary(found: Threshold, vertices: list[_Vertex]) -> Boundary:
        place, x, stable, _ = map(np.array, zip(*vertices, strict=True))
        values = named(model, square.names, [*(square.low + place * square.span).T, *x.T])
        return Boundary(found.kind, found.community, found.invader, stable, values)

    return [boundary(*pair) for pair in traced], gaps
