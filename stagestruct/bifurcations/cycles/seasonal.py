"""What a diagram of a seasonal model starts from, in place of its equilibria."""

from collections.abc import Iterator

import numpy as np

from stagestruct.bifurcations.cycles.crises import AttractorPoint
from stagestruct.bifurcations.cycles.endings import vanished
from stagestruct.bifurcations.equilibria.diagram import EquilibriumDiagram, roots_at
from stagestruct.ecology.system import System
from stagestruct.states import communities
from stagestruct.states.attractors.closing import cycle_near
from stagestruct.states.attractors.limit_sets import Kind
from stagestruct.states.attractors.settling import settle
from stagestruct.states.attractors.starts import usual_biomass
from stagestruct.states.cycles.shooting import Orbit
from stagestruct.states.equilibria.newton import STABLE
from stagestruct.states.equilibria.search import Search
from stagestruct.states.log_coordinates import Chart

# These runs only look for seeds; those that check the diagram are longer.
_PATIENCE = 500


class SeasonalLine(EquilibriumDiagram):
    """It has no branches. Its roots are the averaged model's, and are guesses of cycles."""

    def __init__(self, system: System, name: str, low: float, high: float, slices: int) -> None:
        super().__init__(system, name, low, high, slices)
        self.exhaustive = communities.can_all_be_tried(system)
        self._p = self.line.at_each(self.line.stops)
        self.search = Search(system, self._p[:, [len(self.line.stops) * 2 // 3]], self.line.ranges)
        self.roots = roots_at(self.search, self._p)
        self._scale = usual_biomass(
            system.equations, self.roots, self._p.shape[1], self.search.scale
        )

    @property
    def usual(self) -> np.ndarray:
        return np.median(self._scale, axis=1)

    def seeds(self, only_stable: bool) -> Iterator[AttractorPoint | tuple[float, Orbit]]:
        """Cycles of every community at the inner stops, from the middle outwards.

        First those that Newton's method reaches; where it fails, those that runs reach.
        """
        stops, chart = self.line.stops, Chart(self.system.equations)
        roots = self.roots[(self.roots.point > 0) & (self.roots.point < len(stops) - 1)]
        roots = roots[np.argsort(np.abs(roots.point - len(stops) // 2), kind="stable")]
        roots = roots[roots.has(STABLE)] if only_stable else roots
        u, failed = chart.encode(roots.x), []
        for row, k in enumerate(roots.point):
            found = cycle_near(self.system.at(self._p[:, k]), roots.x[:, row])
            if found.code or vanished(found.orbit, chart.encode(self.usual)).any():
                failed.append(row)
            elif found.stable or not only_stable:
                yield stops[k], found.orbit
        if only_stable:
            return
        sets = settle(
            chart, self._p, self._scale, roots, roots.point[failed], u[:, failed], _PATIENCE
        )
        for row in np.flatnonzero(sets.kind == Kind.CYCLE).tolist():
            yield AttractorPoint(stops[sets.point[row]], sets[np.array([row])])
