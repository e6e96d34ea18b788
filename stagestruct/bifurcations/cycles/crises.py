"""Tracking an attractor that is no simple cycle along a parameter, to where it vanishes."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stagestruct.bifurcations.equilibria.branches import Line
from stagestruct.states.attractors.limit_sets import Fate, Fates, alike, yardstick
from stagestruct.states.attractors.settling import settle
from stagestruct.states.attractors.starts import usual_biomass
from stagestruct.states.cycles.shooting import Orbit
from stagestruct.states.equilibria.search import Search
from stagestruct.states.log_coordinates import Chart

_VALUES, _RUNS = 16, 4
_PATIENCE = 10000
# The steps between values, as shares of the range.
_WIDEST, _FINEST = 1 / 160, 1e-4


class Sighting(NamedTuple):
    value: float
    fate: Fates


def as_fate(chart: Chart, orbit: Orbit) -> Fates:
    nodes = orbit.nodes
    columns = nodes[:, 0], orbit.core, nodes.min(1), nodes.max(1), nodes @ orbit.mesh
    facts = np.array([[0], [Fate.CYCLE], [0], [chart.members(orbit.core)]])
    return Fates(*facts, *(c[:, None] for c in columns), np.array([orbit.period]))  # type: ignore[call-arg]


class Tracker:
    def __init__(self, search: Search, line: Line, span: float | None = None) -> None:
        self.search, self.line, self.chart = search, line, Chart(search.equations)
        self.span = span or line.stops[-1] - line.stops[0]

    def _settled(self, values: np.ndarray, u: np.ndarray) -> Fates:
        """The fates of runs from each of the states `u` at each value, by value."""
        p = self.line.base[:, None] + self.line.along[:, None] * values
        points = np.arange(len(values))
        roots = self.search.completed(p, points, self.search.everywhere(p, points, 12))
        scale = usual_biomass(roots, len(values), self.search.scale)
        starts = np.tile(u, len(values))
        return settle(self.chart, p, scale, roots, points.repeat(u.shape[1]), starts, _PATIENCE)

    def likest(self, values: np.ndarray, u: np.ndarray, fate: Fates) -> Sighting | None:
        """Of the oscillations that runs from `u` reach, the most like one seen further off."""
        runs = self._settled(values, u)
        rows = np.flatnonzero((runs.fate >= Fate.CYCLE) & (runs.community == fate.community))
        if not len(rows):
            return None
        apart = np.abs(runs.low - fate.low) + np.abs(runs.high - fate.high)
        apart = np.where(fate.core, apart / yardstick(fate.high - fate.low, fate.core), 0).max(0)
        # Of those that are about as like, the one at the earliest value.
        row = rows[apart[rows] < 1.5 * apart[rows].min() + 0.1][0]
        return Sighting(float(values[runs.point[row]]), runs[row[None]])

    def sightings(self, values: np.ndarray, fate: Fates, in_turn: bool) -> list[Sighting | None]:
        """The attractor at each value, where all runs stay on it. `in_turn` lets it drift."""
        # Chaos soon parts these runs, so each is another trial of whether it lasts.
        nudge = 1e-4 * np.arange(_RUNS) * (fate.core & self.chart.is_log[:, None])
        fates, seen = self._settled(values, fate.u + nudge), list[Sighting | None]()
        for k, value in enumerate(values):
            runs = fates[np.arange(k * _RUNS, (k + 1) * _RUNS)]
            look = replace(fate, fate=np.array([Fate.IRREGULAR]))[np.zeros(_RUNS, int)]
            # A crisis inside the attractor may widen it at a stroke; it still holds the old one.
            holds = (~look.core | ((runs.low <= look.mean) & (look.mean <= runs.high))).all(0)
            stays = (runs.fate >= Fate.CYCLE) & (
                alike(runs, look) | (holds & (runs.community == look.community))
            )
            seen.append(
                Sighting(float(value), runs[runs.fate.argmax(0, keepdims=True)])
                if stays.all()
                else None
            )
            if in_turn and seen[-1]:
                fate = seen[-1].fate
        return seen

    def track(
        self,
        last: Sighting,
        sign: int,
        is_known: Callable[[Sighting], bool],
        finest: float = _FINEST,
    ) -> tuple[Sighting, float | None]:
        """The last sighting, and the value by which it is lost; `None` if it is not lost.

        Tracking ends at the range's end, and where `is_known` recognises a cycle.
        """
        (low, high), step = self.line.stops[[0, -1]], max(_WIDEST / 8, finest)
        count = _VALUES
        for _ in range(200):
            ahead = last.value + sign * step * self.span * np.arange(1, count + 1)
            values, count = np.unique(np.clip(ahead, low, high))[::sign], _VALUES
            for value, seen in zip(
                values, self.sightings(values, last.fate, in_turn=True), strict=True
            ):
                if seen is None:
                    if step <= finest and value == values[0]:
                        return last, float(value)
                    # These runs began further back, perhaps outside a basin that has thinned.
                    count = _VALUES // 2
                    step = max(step / 8, finest)
                    break
                last = seen
                if value in (low, high) or is_known(seen):
                    return last, None
            else:
                step = min(4 * step, _WIDEST)
        return last, None

    def bracket(self, last: Sighting, lost: float) -> tuple[float, float]:
        """Just past a crisis, transients outlast the runs; so the bracket reaches further in."""
        return lost, last.value - 3 * (lost - last.value)
