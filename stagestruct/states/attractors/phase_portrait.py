"""The equilibria and oscillations of one parameter set, and where runs among them end."""

from collections.abc import Iterable

import numpy as np

from stagestruct.arrays import LaneCoordinates
from stagestruct.ecology.system import System
from stagestruct.equations.names import label
from stagestruct.states.attractors.limit_sets import Kind, LimitSets, alike, distinct_oscillations
from stagestruct.states.attractors.lyapunov import IrregularSet, observe
from stagestruct.states.attractors.settling import settle
from stagestruct.states.attractors.starts import (
    made_feasible,
    spread_starts,
    starts_near,
    usual_biomass,
)
from stagestruct.states.cycles.periodic_orbit import (
    PeriodicOrbit,
    guess_through,
    guesses_from,
    solve_cycle,
)
from stagestruct.states.cycles.shooting import Orbit
from stagestruct.states.equilibria.lines import with_lines
from stagestruct.states.equilibria.newton import STABLE
from stagestruct.states.equilibria.roots import ranked
from stagestruct.states.equilibria.search import doubts, search_one
from stagestruct.states.equilibria.steady_state import SteadyState
from stagestruct.states.failure import DOUBTS, Doubt
from stagestruct.states.log_coordinates import Chart

# Steps after which a run that never repeats counts as irregular.
_PATIENCE = 8000
# With the runs from beside the unstable equilibria, these about fill eight batches.
STARTS = 112
# One batch of runs tests whether an irregular oscillation lasts. Their majority decides.
_TRIALS, _MAJORITY = 16, 0.5
# An irregular run may lie on a long cycle, if it comes back within these shares of its amplitude.
_RADII = [0.003, 0.0003]
# Two solves of one cycle agree in their means to far more digits than this.
_SAME_MEANS = 1e-5


class PhasePortrait:
    def __init__(self, system: System) -> None:
        self.system, self.chart, self.p = system, Chart(system.equations), system.p[:, None]
        search, self.roots = search_one(system)
        self.scale = usual_biomass(self.roots, 1, search.scale)
        every = with_lines(search, self.p, self.roots)
        self.doubts = {Doubt(doubts(every, 1)[0])} - {Doubt.NONE}
        self.notes: list[str] = []
        self.is_stable = self.roots.has(STABLE)

    def limit_sets(
        self, u: LaneCoordinates, merge: bool = False, patience: int = _PATIENCE
    ) -> LimitSets:
        point = np.zeros(u.shape[1], int)
        return settle(self.chart, self.p, self.scale, self.roots, point, u, patience, merge)

    def explore(self, starts: int) -> LimitSets:
        """The ends of runs from beside the unstable equilibria, and from all over."""
        near = starts_near(self.roots, self.scale, invadable=True)[1]
        x = np.hstack([near, spread_starts(self.scale, np.zeros(1, int), starts)[1]])
        x, feasible = made_feasible(self.system.equations, x, self.p.repeat(x.shape[1], 1))
        reached = self.limit_sets(self.chart.encode(x[:, feasible]), merge=True)
        self.doubts |= set(map(Doubt, reached.detail[reached.kind == Kind.UNRESOLVED]))
        return reached

    def stable_equilibria(self) -> list[SteadyState]:
        rows = [row for row in ranked(self.roots) if self.is_stable[row]]
        return [SteadyState.of(self.system, self.roots, row) for row in rows]

    def oscillations(
        self, reached: LimitSets
    ) -> list[tuple[PeriodicOrbit | IrregularSet, LimitSets]]:
        """Each oscillation that the runs reached, refined, with the row that stands for it."""
        found: list[tuple[PeriodicOrbit | IrregularSet, LimitSets]] = []
        # Apart, since chaos can coexist with a cycle that looks much like it.
        for kind in (Kind.CYCLE, Kind.IRREGULAR):
            some = reached[reached.kind == kind]
            for row in distinct_oscillations(some):
                limit_set = some[np.array([row])]
                attractor = self._refined(limit_set)
                if attractor and not any(_is_same_cycle(attractor, a) for a, _ in found):
                    found.append((attractor, limit_set))
        return found

    def _refined(self, limit_set: LimitSets) -> PeriodicOrbit | IrregularSet | None:
        if found := self._stable_cycle(limit_set):
            return found
        if Doubt.NEUTRAL in self.doubts and limit_set.kind[0] == Kind.CYCLE:
            return None  # One of a family of neutral cycles.
        irregular, ends, _, fading = observe(self.system, limit_set)
        later = self.limit_sets(ends[:, :_TRIALS], merge=True, patience=_PATIENCE // 4)
        stayed = later.oscillates & alike(later, limit_set.as_irregular().repeated(len(later)))
        if stayed.mean() < _MAJORITY:
            return None  # A long transient.
        closed = later[np.flatnonzero(later.kind == Kind.CYCLE)[:1]]
        repeats = (later.kind[stayed] == Kind.CYCLE).mean() > _MAJORITY
        if repeats and (found := self._stable_cycle(closed)):
            return found
        if fading:
            self.doubts.add(Doubt.UNSETTLED)
            return None
        if repeats:
            self.notes.append(
                f"an oscillation of {label(self.system.community(irregular.mask))} seems to "
                "repeat, but could not be solved as a cycle; it is listed as irregular"
            )
        return irregular

    def _stable_cycle(self, limit_set: LimitSets) -> PeriodicOrbit | None:
        u, resident = limit_set.u[:, 0], limit_set.resident[:, 0]
        guesses: Iterable[Orbit]
        if limit_set.kind[0] == Kind.CYCLE:
            guesses = [guess_through(self.system, u, limit_set.period[0], resident)]
        else:
            guesses = guesses_from(self.system, u, resident, _RADII)
        for guess in guesses:
            found = solve_cycle(self.system, guess)
            if not found.code and found.attracts_within():
                return found
        return None

    def unresolved(self) -> list[str]:
        return [*(DOUBTS[doubt] for doubt in sorted(self.doubts)), *self.notes]


def _is_same_cycle(a: PeriodicOrbit | IrregularSet, b: PeriodicOrbit | IrregularSet) -> bool:
    if isinstance(a, IrregularSet) or isinstance(b, IrregularSet) or (a.mask != b.mask).any():
        return False
    return bool(np.allclose(a.profile().mean, b.profile().mean, rtol=_SAME_MEANS, atol=0))
