"""Probing for thresholds in many directions, and moving to the nearest point of each."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from stagestruct.arrays import Array, Parameters, State, Vector
from stagestruct.bifurcations.equilibria.bifurcation import EquilibriumBifurcation, Guess, located
from stagestruct.bifurcations.equilibria.defining_systems import Critical
from stagestruct.bifurcations.equilibria.rays import Encounter, Rays
from stagestruct.bifurcations.nearest.constrained import constrained_nearest
from stagestruct.bifurcations.nearest.descent import Surface, descend
from stagestruct.numerics.sampling import sobol_points
from stagestruct.states.equilibria.steady_state import SteadyState
from stagestruct.states.sensitivity import sensitivity_table

# Besides those along the axes.
_SPREAD_RAYS = 48
# Thresholds met up to this many times farther than the nearest may still have a nearer point.
_BEYOND = 2.5
_MOST_CANDIDATES = 8
# One threshold can have several near points. Encounters more than 60 degrees apart are tried each.
_OTHER_DIRECTION = 0.5
# The way to an optimum is normal to the threshold within this angle. The distance is then right to
# about its square.
_STATIONARY = 1e-5
# A probe that ends beyond this share of the optimum's distance has met the optimum itself.
_AT_THE_OPTIMUM = 0.9999
# Near a cusp the state moves like a cube root of the distance, so it arrives only this near.
_AT_A_CUSP = 0.03


class Outcome(NamedTuple):
    encounter: Encounter
    # Why it is no optimum, if it is none.
    failure: str | None


def _moved(encounter: Encounter, p: Parameters, point: Critical) -> Encounter:
    assert encounter.guess is not None
    return encounter._replace(p=p, guess=(point, encounter.guess[1]))


class NearestSearch:
    def __init__(self, start: SteadyState, names: list[str], reach: float) -> None:
        self.system, self.names, self.reach = start.system, names, reach
        self.default, self.x, self.rays = start.system.p, np.asarray(start.x), Rays(start)
        self.chosen = np.isin(self.system.equations.parameters, names)
        self.positions = [self.system.position(name) for name in names]
        self.bounds = self.system.intervals

    def ratios(self, p: Parameters) -> Parameters:
        return np.log(np.where(self.chosen, p, 1.0) / np.where(self.chosen, self.default, 1.0))

    def distance(self, encounter: Encounter) -> float:
        return float(np.linalg.norm(self.ratios(encounter.p)))

    def probe(
        self, directions: Float[Array, "rays parameters"], radii: Iterable[float]
    ) -> tuple[list[Encounter], list[State]]:
        """The first encounter along each direction of log ratios, nearest first.

        Also the last state along each direction that had none.
        """
        count, met = len(directions), list[Encounter]()
        x, p = [self.x] * count, [self.default] * count
        for radius in radii:
            ends = list(np.clip(self.default * np.exp(radius * directions), *self.bounds))
            moving = [k for k, end in enumerate(ends) if (end != p[k]).any()]
            if not moving:
                break
            rays = self.rays.follow(*([a[k] for k in moving] for a in (x, p, ends)))
            met += [ray.encounters[0] for ray in rays if ray.encounters]
            x = [ray.x for ray in rays if not ray.encounters]
            going = [k for k, ray in zip(moving, rays, strict=True) if not ray.encounters]
            p, directions = [ends[k] for k in going], directions[going]
            if met and radius > _BEYOND * min(map(self.distance, met)):
                break
        return sorted(met, key=self.distance), x

    def normal(self, found: EquilibriumBifurcation) -> Vector:
        """A threshold's normal, in the log ratios of the parameters that may change."""
        normal = -sensitivity_table(found, self.names, elasticity=True).iloc[0]
        normal[found.parameter] = 1.0
        return np.asarray(normal)

    def threshold_at(self, encounter: Encounter) -> EquilibriumBifurcation | None:
        """The threshold, in the parameter that it is most sensitive to."""
        assert encounter.guess is not None
        system = self.system.at(encounter.p)
        found = located(
            [Guess(system, name, system.params[name], *encounter.guess) for name in self.names]
        )
        for first in found:
            if first.status == "ok" and np.isclose(
                first.value, system.params[first.parameter], rtol=1e-4
            ):
                best = found[int(np.abs(self.normal(first)).argmax())]
                return best if best.status == "ok" else first
        return None

    def is_stationary(self, found: EquilibriumBifurcation) -> bool:
        """Whether the way to a threshold's point is normal to it."""
        normal, way = self.normal(found), self.ratios(found.system.p)[self.positions]
        aside = way - normal * (way @ normal) / (normal @ normal)
        return bool(np.linalg.norm(aside) < _STATIONARY * np.linalg.norm(way))

    def optimised(self, encounter: Encounter) -> Encounter | None:
        """The nearest point of the same threshold, within the parameters' bounds, if found."""
        found = self.threshold_at(encounter)
        for _ in range(3):
            if found is None:
                return None
            if self.is_stationary(found):
                return _moved(encounter, found.system.p, found.point)
            p, free = found.system.p, found.free
            varies = self.chosen & ~free
            surface = Surface(
                found.point, found.setting, free, p @ free, self.default, self.ratios(p), varies
            )
            ratios, point, _ = descend(self.system.equations, surface)
            target = self.default * np.exp(ratios)
            inside = ((target >= self.bounds[0]) & (target <= self.bounds[1])).all()
            if not (inside and (nearer := self.threshold_at(_moved(encounter, target, point)))):
                break
            found = nearer
        assert found is not None
        solved = constrained_nearest(found, self.default, self.x, self.positions, self.bounds)
        best = _moved(encounter, *solved) if solved else None
        return best if best and self.threshold_at(best) else None

    def confirmed(self, encounter: Encounter) -> Outcome:
        """The optimum from a probe, if the state does last until there; else the probe's point."""
        for _ in range(4):
            best = self.optimised(encounter)
            if best is None:
                return Outcome(encounter, "the optimiser did not converge")
            distance = self.distance(best)
            direction = self.ratios(best.p)[None] / distance
            radii = distance * np.r_[np.linspace(0.1, 0.9, 9), 0.999]
            met, _ = self.probe(direction, [*radii, 1.001 * distance])
            if not met or self.distance(met[0]) > _AT_THE_OPTIMUM * distance:
                if met and met[0].words == best.words:
                    return Outcome(best, None)
                # At a cusp the state only touches the fold, so a probe passes it.
                _, x = self.probe(direction, [*radii, (1 - 1e-7) * distance])
                assert best.guess is not None
                dynamic = self.system.equations.dynamic
                if x and np.allclose(x[0][dynamic], best.guess[0].x, rtol=_AT_A_CUSP, atol=0):
                    return Outcome(best, None)
            if not met or met[0].guess is None or self.distance(met[0]) > self.distance(encounter):
                break
            encounter = met[0]
        return Outcome(encounter, "the state could not be followed to the optimiser's point")

    def candidates(self) -> list[Encounter]:
        count = len(self.names)
        spread = ndtri(sobol_points(count, _SPREAD_RAYS)).T if count > 1 else np.zeros((0, 1))
        own = np.vstack([np.eye(count), -np.eye(count), spread])
        directions = np.zeros((len(own), len(self.default)))
        directions[:, self.positions] = own / np.linalg.norm(own, axis=1, keepdims=True)
        radii = np.r_[0.003, 0.01, 0.03, np.arange(0.07, 1, 0.15), np.arange(1.2, self.reach, 0.4)]
        return self.probe(directions, [*radii[radii < self.reach], self.reach])[0]

    def optima(self, met: list[Encounter]) -> list[Outcome]:
        """From the nearest encounters with each threshold, in rising order of distance."""
        starts: list[Encounter] = []
        for encounter in met:
            way = self.ratios(encounter.p) / self.distance(encounter)
            alike = [s for s in starts if s.words == encounter.words]
            if encounter.guess and all(
                way @ self.ratios(s.p) < _OTHER_DIRECTION * self.distance(s) for s in alike
            ):
                starts.append(encounter)
        outcomes = map(self.confirmed, starts[:_MOST_CANDIDATES])
        return sorted(outcomes, key=lambda outcome: self.distance(outcome.encounter))
