"""What first happens to an equilibrium as parameters move in a straight line."""

from typing import NamedTuple

import numpy as np

from stagestruct.bifurcations.equilibria import eigenvalues as spectra
from stagestruct.bifurcations.equilibria.branches import Branching, Line
from stagestruct.bifurcations.equilibria.continuation import TROUBLES
from stagestruct.bifurcations.equilibria.defining_systems import Critical, Setting, guess_at
from stagestruct.bifurcations.threshold import in_words, kind_of
from stagestruct.numerics.arclength import VANISHING, End
from stagestruct.states import communities
from stagestruct.states.equilibria.equilibrium import Equilibrium


class Encounter(NamedTuple):
    p: np.ndarray
    words: str
    # The threshold's guess; `None` if the branch could not be followed.
    guess: tuple[Critical, Setting] | None
    # Whether the state ceases to exist there.
    fatal: bool


class Ray(NamedTuple):
    encounters: list[Encounter]
    # The state at the far end; NaN if it is lost on the way.
    x: np.ndarray


class Rays:
    """Straight lines in parameter space along which one equilibrium is followed."""

    def __init__(self, start: Equilibrium) -> None:
        self.model, x = start.model, np.asarray(start._x)
        self.community = int(communities.as_bits(start._mask))
        self.branching = Branching(self.model._equations, np.where(x > 0, x, x.max() or 1.0))

    def follow(
        self, x: list[np.ndarray], starts: list[np.ndarray], ends: list[np.ndarray]
    ) -> list[Ray]:
        """From the states `x` at the parameters `starts`, to the parameters `ends`."""
        lines = [Line(a, b - a, np.array([0.0, 1.0])) for a, b in zip(starts, ends, strict=True)]
        seeds = [
            self.branching.seed(line, self.community, y, 0.0)
            for line, y in zip(lines, x, strict=True)
        ]
        paths = self.branching.tracer.onward(seeds)
        for path in paths:
            path.z = path.z if path.z.size else path.seed.z[:, None]
        _, events = self.branching.events(paths)
        rays = []
        for number, (line, path) in enumerate(zip(lines, paths, strict=True)):
            met = [
                self._met(line.base + e.value * line.along, e.guess, e.trouble)
                for e in events
                if e.path == number
            ]
            last, p = path.z[:-2, -1], line.base + path.z[-2, -1] * line.along
            if path.ends[1] == End.VANISHED:
                met.append(self._loss(last, p))
            elif path.ends[1] != End.BOUND or path.z[-2, -1] < 0.5:
                met.append(
                    Encounter(p, TROUBLES.get(path.ends[1], TROUBLES[End.STALLED]), None, True)
                )
            fatal = [k for k, encounter in enumerate(met) if encounter.fatal]
            rays.append(Ray(met[: fatal[0] + 1], last * np.nan) if fatal else Ray(met, last))
        return rays

    def _met(
        self, p: np.ndarray, guess: tuple[Critical, Setting] | None, trouble: str
    ) -> Encounter:
        if guess is None:
            return Encounter(p, trouble, None, False)
        kind, invader = kind_of(self.model, guess[1])
        words = in_words(kind, communities.names(self.model, self.community), invader)
        return Encounter(p, words, guess, kind == "fold")

    def _loss(self, x: np.ndarray, p: np.ndarray) -> Encounter:
        """A member's loss is its invasion threshold in the community of the others."""
        equations = self.model._equations
        members, mask = equations.members, communities.as_mask(self.model, self.community)
        share = np.where(mask, members @ x / (VANISHING * members @ self.branching.floor), np.inf)
        lost = int(share.argmin())
        x, mask[lost] = np.where(members[lost], 0.0, x), False
        matrix = spectra.relative_jacobians(equations, x[:, None], p[:, None])[0]
        here, critical = (a[equations.dynamic] for a in (equations.present(mask), members[lost]))
        if np.isnan(matrix[np.ix_(critical, critical)]).any():
            return Encounter(p, spectra.UNDEFINED, None, True)
        point, _ = guess_at(x[equations.dynamic], matrix, critical, 0j)
        words = f"{list(equations.populations)[lost]} is lost"
        return Encounter(p, words, (point, Setting(here, critical, np.False_)), True)
