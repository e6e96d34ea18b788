"""Tracking an attractor that is no simple cycle along a parameter, to where it vanishes."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stagestruct.bifurcations.branching import Line
from stagestruct.states.chart import Chart
from stagestruct.states.fates import Fate, Fates, alike
from stagestruct.states.runs import settle
from stagestruct.states.search import Search
from stagestruct.states.starts import usual_biomass

_VALUES, _RUNS = 16, 4
_PATIENCE = 10000
# The steps between values, as shares of the range.
_WIDEST, _FINEST = 1 / 160, 1e-4


class Sighting(NamedTuple):
    value: float
    fate: Fates


class Tracker:
    def __init__(self, search: Search, line: Line) -> None:
        self.search, self.line, self.chart = search, line, Chart(search.equations)
        self.span = line.stops[-1] - line.stops[0]

    def survivors(self, values: np.ndarray, fate: Fates) -> Fates:
        """The fates of runs from an attractor's state: `_RUNS` for each value, in order."""
        p, points = (
            self.line.base[:, None] + self.line.along[:, None] * values,
            np.arange(len(values)),
        )
        roots = self.search.completed(p, points, self.search.everywhere(p, points, 12))
        scale = usual_biomass(roots, len(values), self.search.scale)
        # Chaos soon parts these runs, so each is another trial of whether it lasts.
        nudge = (
            1e-4 * np.tile(np.arange(_RUNS), len(values)) * (fate.core & self.chart.is_log[:, None])
        )
        return settle(self.chart, p, scale, roots, points.repeat(_RUNS), fate.u + nudge, _PATIENCE)

    def sightings(self, values: np.ndarray, fate: Fates, in_turn: bool) -> list[Sighting | None]:
        """The attractor at each value, where all runs stay on it. `in_turn` lets it drift."""
        fates, seen = self.survivors(values, fate), list[Sighting | None]()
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
        (low, high), step = self.line.stops[[0, -1]], _WIDEST / 8
        for _ in range(200):
            values = np.unique(
                np.clip(last.value + sign * step * self.span * np.arange(1, _VALUES + 1), low, high)
            )[::sign]
            for value, seen in zip(
                values, self.sightings(values, last.fate, in_turn=True), strict=True
            ):
                if seen is None:
                    if step <= finest:
                        return last, float(value)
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
