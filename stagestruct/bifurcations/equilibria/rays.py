"""What first happens to an equilibrium as parameters move in a straight line."""

from typing import NamedTuple

import numpy as np

from stagestruct.arrays import Parameters, State
from stagestruct.bifurcations.bifurcation import in_words
from stagestruct.bifurcations.equilibria import eigenvalues
from stagestruct.bifurcations.equilibria.bifurcation import kind_of
from stagestruct.bifurcations.equilibria.branches import BranchContinuation
from stagestruct.bifurcations.equilibria.continuation import TROUBLES
from stagestruct.bifurcations.equilibria.defining_systems import Critical, Setting
from stagestruct.bifurcations.line import Line
from stagestruct.numerics.arclength import End
from stagestruct.states import communities
from stagestruct.states.equilibria.steady_state import SteadyState


class Encounter(NamedTuple):
    p: Parameters
    words: str
    # The threshold's guess; `None` if the branch could not be followed.
    guess: tuple[Critical, Setting] | None
    # Whether the state ceases to exist there.
    fatal: bool


class Ray(NamedTuple):
    encounters: list[Encounter]
    # The state at the far end; NaN if it is lost on the way.
    x: State


class Rays:
    """Straight lines in parameter space along which one equilibrium is followed."""

    def __init__(self, start: SteadyState) -> None:
        self.system, x = start.system, np.asarray(start.x)
        self.community = int(communities.as_bits(start.mask))
        self.follower = BranchContinuation(
            self.system.equations, np.where(x > 0, x, x.max() or 1.0)
        )

    def follow(self, x: list[State], starts: list[Parameters], ends: list[Parameters]) -> list[Ray]:
        """From the states `x` at the parameters `starts`, to the parameters `ends`."""
        lines = [Line(a, b - a, np.array([0.0, 1.0])) for a, b in zip(starts, ends, strict=True)]
        seeds = [
            self.follower.seed(line, self.community, y, 0.0)
            for line, y in zip(lines, x, strict=True)
        ]
        curves = self.follower.continuation.onward(seeds)
        for curve in curves:
            curve.z = curve.z if curve.z.size else curve.seed.z[:, None]
        _, events = self.follower.events(curves)
        rays = []
        for number, (line, curve) in enumerate(zip(lines, curves, strict=True)):
            met = [
                self._met(line.at(e.value), e.guess, e.trouble) for e in events if e.curve == number
            ]
            last, p = curve.z[:-2, -1], line.at(curve.z[-2, -1])
            # A curve that turns back ends at a bound too: at the one that it came from.
            arrived = curve.ends[1] == End.BOUND and round(curve.z[-2, -1]) == 1
            if curve.ends[1] == End.VANISHED:
                met.append(self._loss(last, p))
            elif not arrived:
                met.append(
                    Encounter(p, TROUBLES.get(curve.ends[1], TROUBLES[End.STALLED]), None, True)
                )
            fatal = [k for k, encounter in enumerate(met) if encounter.fatal]
            rays.append(Ray(met[: fatal[0] + 1], last * np.nan) if fatal else Ray(met, last))
        return rays

    def _met(
        self, p: Parameters, guess: tuple[Critical, Setting] | None, trouble: str
    ) -> Encounter:
        if guess is None:
            return Encounter(p, trouble, None, False)
        kind, invader = kind_of(self.system, guess[1])
        words = in_words(kind, communities.names(self.system, self.community), invader)
        return Encounter(p, words, guess, kind == "fold")

    def _loss(self, x: State, p: Parameters) -> Encounter:
        """A member's loss is its invasion threshold in the community of the others."""
        name, guess = self.follower.loss(self.community, x, p)
        return Encounter(p, f"{name} is lost" if guess else eigenvalues.UNDEFINED, guess, True)
