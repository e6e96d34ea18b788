"""Everything that a web can settle on."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stagestruct.ecology.limits import require_whole
from stagestruct.ecology.model import Model, require_model
from stagestruct.ecology.tabular import Results
from stagestruct.equations.names import label
from stagestruct.states import communities
from stagestruct.states.attractors.irregular import Irregular, observe
from stagestruct.states.attractors.limit_sets import Fate, Fates, alike, distinct_oscillations
from stagestruct.states.attractors.settling import settle
from stagestruct.states.attractors.starts import (
    made_feasible,
    spread_starts,
    starts_near,
    usual_biomass,
)
from stagestruct.states.cycles.cycle import Cycle, guess_through, guesses_from, solve_cycle
from stagestruct.states.equilibria.equilibrium import Equilibrium, as_equilibrium, ranked
from stagestruct.states.equilibria.lines import with_idle_lines
from stagestruct.states.equilibria.newton import STABLE
from stagestruct.states.equilibria.search import DOUBTS, Doubt, doubts, search_one
from stagestruct.states.failure import warn
from stagestruct.states.log_coordinates import Chart

Attractor = Equilibrium | Cycle | Irregular
# Steps after which a run that never repeats counts as irregular.
_PATIENCE = 8000
STARTS = 112


class Landscape:
    """One parameter set with its equilibria, from which runs can be followed to their ends."""

    def __init__(self, model: Model) -> None:
        self.model, self.chart, self.p = model, Chart(model._equations), model._vector[:, None]
        search, self.roots = search_one(model)
        self.scale = usual_biomass(self.roots, 1, search.scale)
        every = with_idle_lines(search, self.p, self.roots)
        self.doubts = {Doubt(doubts(every, 1)[0])} - {Doubt.NONE}
        self.notes: list[str] = []
        self.is_stable = self.roots.has(STABLE)

    def fates(self, u: np.ndarray, merge: bool = False, patience: int = _PATIENCE) -> Fates:
        point = np.zeros(u.shape[1], int)
        return settle(self.chart, self.p, self.scale, self.roots, point, u, patience, merge)

    def explore(self, starts: int) -> Fates:
        """The fates of runs from beside the unstable equilibria, and from all over."""
        near = starts_near(self.roots, self.scale, invadable=True)[1]
        x = np.hstack([near, spread_starts(self.scale, np.zeros(1, int), starts)[1]])
        x, feasible = made_feasible(self.model._equations, x, self.p.repeat(x.shape[1], 1))
        fates = self.fates(self.chart.encode(x[:, feasible]), merge=True)
        self.doubts |= set(map(Doubt, fates.detail[fates.fate == Fate.UNRESOLVED]))
        return fates

    def stable_equilibria(self) -> list[Equilibrium]:
        rows = [row for row in ranked(self.roots) if self.is_stable[row]]
        return [as_equilibrium(self.model, self.roots, row) for row in rows]

    def oscillations(self, fates: Fates) -> list[tuple[Cycle | Irregular, Fates]]:
        """Each oscillation that the runs reached, refined, with the fate that stands for it."""
        found: list[tuple[Cycle | Irregular, Fates]] = []
        # Apart, since chaos can coexist with a cycle that looks much like it.
        for kind in (Fate.CYCLE, Fate.IRREGULAR):
            some = fates[fates.fate == kind]
            for row in distinct_oscillations(some):
                fate = some[np.array([row])]
                attractor = self._refined(fate)
                if attractor is not None and not any(same(attractor, a) for a, _ in found):
                    found.append((attractor, fate))
        return found

    def _refined(self, fate: Fates) -> Cycle | Irregular | None:
        if found := self._stable_cycle(fate):
            return found
        if Doubt.NEUTRAL in self.doubts and fate.fate[0] == Fate.CYCLE:
            return None  # One of a family of neutral cycles.
        irregular, ends, _, fading = observe(self.model, fate)
        later = self.fates(ends[:, :16], merge=True, patience=_PATIENCE // 4)
        stayed = (later.fate >= Fate.CYCLE) & alike(
            later, replace(fate, fate=np.array([Fate.IRREGULAR]))[np.zeros(len(later), int)]
        )
        if stayed.mean() < 0.5:
            return None  # A long transient.
        closed = later[np.flatnonzero(later.fate == Fate.CYCLE)[:1]]
        repeats = (later.fate[stayed] == Fate.CYCLE).mean() > 0.5
        if repeats and (found := self._stable_cycle(closed)):
            return found
        if fading:
            self.doubts.add(Doubt.UNSETTLED)
            return None
        if repeats:
            self.notes.append(
                f"an oscillation of {label(irregular.community)} seems to repeat, but could not be "
                "solved as a cycle; it is listed as irregular"
            )
        return irregular

    def _stable_cycle(self, fate: Fates) -> Cycle | None:
        u, core = fate.u[:, 0], fate.core[:, 0]
        if fate.fate[0] == Fate.CYCLE:
            guesses: Any = [guess_through(self.model, u, fate.period[0], core)]
        else:
            guesses = guesses_from(self.model, u, core, [0.003, 0.0003])
        for guess in guesses:
            found = solve_cycle(self.model, guess)
            if not found._status and found._attracts_within():
                return found
        return None

    def unresolved(self) -> list[str]:
        return [*(DOUBTS[doubt] for doubt in sorted(self.doubts)), *self.notes]


def same(a: Attractor, b: Attractor) -> bool:
    if a.kind != b.kind or a.community != b.community or isinstance(a, Irregular):
        return False
    return bool(np.allclose(list(a.mean.values()), list(b.mean.values()), rtol=1e-5, atol=0))


def describe_attractor(attractor: Attractor) -> dict[str, Any]:
    row: dict[str, Any] = {"kind": attractor.kind, "community": label(attractor.community)}
    row["period"] = attractor.period if isinstance(attractor, Cycle) else np.nan
    mean = attractor.mean
    return row | {f"mean {name}": mean[name] for name in attractor.model.variables}


class _Attractors(Results[Attractor]):
    def to_frame(self) -> pd.DataFrame:
        """A table with a row for each attractor."""
        return pd.DataFrame(list(map(describe_attractor, self))).dropna(axis=1, how="all")


def distinct_labels(found: list[Attractor]) -> list[str]:
    words = [f"{label(a.community)} {a.kind}" for a in found]
    return [
        w if words.count(w) == 1 else f"{w} {words[: k + 1].count(w)}" for k, w in enumerate(words)
    ]


def in_order(found: list[Attractor]) -> list[Attractor]:
    def key(attractor: Attractor) -> tuple[Any, ...]:
        mask = np.isin(list(attractor.model.populations), attractor.community)
        return communities.order(int(communities.as_bits(mask))), attractor.kind != "equilibrium"

    return sorted(found, key=key)


def attractors(model: Model, *, starts: int = STARTS) -> Results[Attractor]:
    """Every stable equilibrium, and every cycle or irregular attractor that runs can find.

    Each has `.kind`, `.community`, and `.minimum`, `.maximum` and `.mean` by name. If the list is
    in doubt, an `UnresolvedWarning` and its `.unresolved` say why.

    Args:
        model: The model.
        starts: Spread-out runs, besides those that start next to unstable equilibria. More find
            smaller basins.
    """
    require_model(model, "attractors")
    require_whole("starts", starts, 1)
    landscape = Landscape(model)
    found: list[Attractor] = [*landscape.stable_equilibria()]
    found += [attractor for attractor, _ in landscape.oscillations(landscape.explore(starts))]
    if not found and not landscape.doubts:
        landscape.doubts.add(Doubt.NO_ATTRACTOR)
    if unresolved := landscape.unresolved():
        warn(f"attractors is unresolved: {'; '.join(unresolved)}.")
    return _Attractors("Attractors", in_order(found), unresolved)
