"""Following a threshold of cycles through a plane."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stagestruct.bifurcations.cycles import defining_systems as cycle_system
from stagestruct.bifurcations.cycles.branch_switching import VANISHED, remeshed
from stagestruct.bifurcations.cycles.branches import swing
from stagestruct.bifurcations.cycles.defining_systems import (
    FOLD,
    INVASION,
    PERIOD,
    TORUS,
    Solution,
    packed,
)
from stagestruct.bifurcations.equilibria.branches import Line
from stagestruct.ecology.model import Model
from stagestruct.states.cycles import shooting
from stagestruct.states.cycles.profile import profile
from stagestruct.states.log_coordinates import Chart

# Steps along a curve, in a plane scaled to the unit square.
_LONGEST_STEP, _SHORTEST_STEP = 0.03, 1e-4
# In each direction; two steps that succeed make up for one that fails.
_MOST_STEPS, _MOST_FAILURES = 150, 8
# A curve is left after so many vertices that no stable state meets.
_HIDDEN = 3


class Point(NamedTuple):
    place: np.ndarray
    x: np.ndarray
    stable: bool
    orbit: shooting.Orbit


class CycleSeed(NamedTuple):
    """A threshold of cycles on a line in the direction `across`, and its branch's normal."""

    test: int
    orbit: shooting.Orbit
    normal: np.ndarray
    place: np.ndarray
    across: np.ndarray


class Half(NamedTuple):
    points: list[Point]
    # Whether it ends for want of steps that succeed.
    stalled: bool


class Square:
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

    def line(self, place: np.ndarray, across: np.ndarray) -> Line:
        """The line through a place, as far as the square reaches, in distances from the place."""
        low, high = -_room(place, -across).min(), _room(place, across).min()
        return Line(self.parameters(place), (across * self.span) @ self.axes, np.array([low, high]))


def _room(place: np.ndarray, heading: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(heading == 0, np.inf, ((heading > 0) - place) / heading)


def stride(place: np.ndarray, heading: np.ndarray, h: float) -> tuple[float, np.ndarray]:
    """The length of a step that stays in the square, and the direction across it, to its left."""
    room, across = _room(place, heading), np.array([-heading[1], heading[0]])
    # One that ends on a side is corrected along that side.
    return (h, across) if h < room.min() else (room.min(), np.sign(across) * (room != room.min()))


class _CycleCurve:
    """A threshold of cycles, solved on a line across the curve at each step along it."""

    def __init__(self, square: Square, test: int, usual: np.ndarray) -> None:
        self.square, self.test, self.equations = square, test, square.model._equations
        self.usual = usual

    def solved(
        self, orbit: shooting.Orbit, normal: np.ndarray, place: np.ndarray, across: np.ndarray
    ) -> tuple[Solution, Point] | None:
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
        return found, Point(
            place + found.value * across, np.asarray(summary.mean), stable, found.orbit
        )

    def onward(self, first: Solution, start: Point, heading: np.ndarray) -> Half:
        found, vertices, h = first, [start], _LONGEST_STEP / 16
        trend = 0 * packed(first.orbit, 0.0)
        across_before, distance, failures = np.array([-heading[1], heading[0]]), np.inf, 0.0
        # The solutions on the present mesh.
        past = [(first, start)]
        for _ in range(_MOST_STEPS):
            here = vertices[-1]
            length, across = stride(here.place, heading, h)
            if length < 1e-9 or self._ends(found, vertices):
                return Half(vertices, False)
            guess = shooting.unpack(packed(found.orbit, 0.0) + length * trend, found.orbit)
            w = cycle_system.metric(found.orbit, 1.0)
            direction = found.tangent * np.r_[np.ones(len(w) - 1), across @ across_before]
            normal = direction * w * w / np.linalg.norm(direction * w)
            step = self.solved(guess, normal, here.place + length * heading, across)
            # The heading is that of the last chord, and at first only a guess.
            slack = 30 if len(vertices) == 1 else min(0.3 + 0.1 * distance / length, 3)
            if step is None or abs(step[0].value) > slack * length + 1e-7:
                h, failures = 0.4 * length, failures + 1
                if h >= _SHORTEST_STEP and failures <= _MOST_FAILURES:
                    continue
                step = self._past_cusp(past, across) if self.test == FOLD else None
                if step is None:
                    return Half(vertices, swing(found.orbit) > 0.05)
                past, failures = [], 0.0
            new, vertex = step
            if ((vertex.place < -1e-9) | (vertex.place > 1 + 1e-9)).any():
                return Half(vertices, False)
            chord = vertex.place - here.place
            distance = float(np.linalg.norm(chord))
            trend = (packed(new.orbit, 0.0) - packed(found.orbit, 0.0)) / distance
            h = min(distance * (1.7 if abs(new.value) < 0.1 * length else 1.0), _LONGEST_STEP)
            found, heading, across_before = new, chord / distance, across
            vertices.append(vertex)
            past.append(step)
            failures = max(failures - 0.5, 0.0)
            p = self.square.parameters(vertex.place)
            if fresh := remeshed(self.equations, found.orbit, 0.0, p, found.tangent):
                moved = remeshed(self.equations, found.orbit, 0.0, p, trend)
                assert moved is not None
                even = found._replace(orbit=fresh[0], tangent=fresh[2])
                normal = fresh[2] * w * w / np.linalg.norm(fresh[2] * w)
                if again := self.solved(even.orbit, normal, vertex.place, across):
                    found, trend, past = again[0], moved[2], [again]
        return Half(vertices, True)

    def _past_cusp(
        self, past: list[tuple[Solution, Point]], across: np.ndarray
    ) -> tuple[Solution, Point] | None:
        """At a cusp a curve of folds turns back, while its cycles go on changing as they did."""
        found, end = past[-1]
        z, w = packed(found.orbit, 0.0), cycle_system.metric(found.orbit, 1.0)
        earlier = [pair for pair in past[::-1] if np.linalg.norm(pair[1].place - end.place) > 1e-3]
        for before, point in earlier[:3]:
            change = z - packed(before.orbit, 0.0)
            normal = change * w * w / np.linalg.norm(change * w)
            step = self.solved(
                shooting.unpack(z + change, found.orbit), normal, point.place, across
            )
            if step and abs(step[0].value) < np.linalg.norm(point.place - end.place):
                moved = normal @ (packed(step[0].orbit, 0.0) - z) / (normal @ change)
                if 0.3 < moved < 3:
                    return step
        return None

    def _ends(self, found: Solution, vertices: list[Point]) -> bool:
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
            or orbit.period > 20 * vertices[0].orbit.period
        )


def cycle_curve(square: Square, seed: CycleSeed, usual: np.ndarray) -> list[Half]:
    """Both halves of the curve through a threshold; none if that cannot be solved again."""
    curve, across = _CycleCurve(square, seed.test, usual), seed.across
    first = curve.solved(seed.orbit, seed.normal, seed.place, across)
    if first is None:
        return []
    halves = []
    for sign in (1, -1):
        # Oriented so that the tangent's last entry is along the first step's own line.
        turned = first[0]._replace(
            tangent=first[0].tangent * np.r_[np.ones(len(seed.normal) - 1), sign]
        )
        halves.append(curve.onward(turned, first[1], sign * np.array([across[1], -across[0]])))
    return halves
