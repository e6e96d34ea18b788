"""The smallest change of several parameters that ends a state's stability."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pandas as pd
from jax import Array, lax
from scipy.special import ndtri

from stagestruct.bifurcations.equilibria import defining_systems as defining
from stagestruct.bifurcations.equilibria.defining_systems import Critical, Setting
from stagestruct.bifurcations.equilibria.rays import Encounter, Rays
from stagestruct.bifurcations.nearest.constrained import constrained_nearest
from stagestruct.bifurcations.threshold import EquilibriumThreshold, Threshold, located
from stagestruct.ecology.limits import as_number
from stagestruct.ecology.tabular import Tabular
from stagestruct.equations.equations import Equations
from stagestruct.equations.names import label, require_distinct
from stagestruct.numerics.sampling import sobol_points
from stagestruct.states.equilibria.equilibrium import Equilibrium, require_equilibrium
from stagestruct.states.failure import SolveError, warn
from stagestruct.states.sensitivity import sensitivity

_SPREAD_RAYS = 48
# Thresholds met up to this many times farther than the nearest may still have a nearer point.
_BEYOND = 2.5
_MOST_CANDIDATES = 8


@dataclass(frozen=True, repr=False, eq=False)
class NearestThreshold(Tabular):
    """A local optimum: the nearest point of each threshold that probes met, and the best of those.

    A threshold that lies between all probes could be nearer.

    Attributes:
        distance: The Euclidean norm of the parameters' log ratios.
        direction: Those log ratios, divided by the distance.
        params: The parameters' values at the threshold.
        threshold: The threshold met.
        description: What happens there, as in `"P1 is lost"`.
        status: `"ok"`, or why this point is no optimum. It is then where a probe met the
            threshold, and `distance` is only an upper bound.
        unresolved: Each reason to doubt that nothing nearer was met, as in the warning.
    """

    distance: float
    direction: pd.Series
    params: Mapping[str, float]
    threshold: Threshold
    description: str
    status: str = "ok"
    unresolved: list[str] = field(default_factory=list)

    @property
    def kind(self) -> str:
        """`"invasion"`, `"fold"` or `"hopf"`. The loss of a member is its invasion threshold."""
        return self.threshold.kind

    def to_frame(self) -> pd.DataFrame:
        """A row for each parameter."""
        factor = np.exp(self.distance * self.direction)
        return pd.DataFrame(
            {"direction": self.direction, "factor": factor, "value": dict(self.params)}
        )

    def _title(self) -> str:
        met = f"{self.description}, at distance {self.distance:.6g}"
        claim = "a local optimum" if self.status == "ok" else "only an upper bound"
        doubts = (f"Unresolved: {why}" for why in self.unresolved)
        return "\n".join([f"Nearest threshold ({claim}): {met}", *doubts])


class _Outcome(NamedTuple):
    encounter: Encounter
    # Why it is no optimum, if it is none.
    failure: str | None


def _moved(encounter: Encounter, p: np.ndarray, point: Critical) -> Encounter:
    assert encounter.guess is not None
    return encounter._replace(p=p, guess=(point, encounter.guess[1]))


class _Surface(NamedTuple):
    """A threshold as the value of one parameter, `free`, given the others."""

    point: Critical
    setting: Setting
    free: Any
    value: Any
    default: Any
    # The log ratios that stay as they are, and a mask of those that vary.
    ratios: Any
    varies: Any


def _squared_distance(equations: Equations, change: Array, s: _Surface) -> tuple[Array, Any]:
    ratios = s.ratios + jnp.where(s.varies, change, 0.0)
    p = s.default * jnp.exp(ratios)
    lane = (
        defining.joined(s.point, s.value, jnp),
        s.point.across,
        jnp.where(s.free, 0.0, p),
        1.0 * s.free,
    )
    lanes = (a[..., None] for a in (*lax.stop_gradient(lane), *s.setting))
    z, across, found = (a[..., 0] for a in defining.find(equations, None, *lanes))
    point, value = defining.follow(equations, *defining.parted(z, across), p, s.free, s.setting)
    ratios = jnp.where(s.free, jnp.log(value / (s.default @ s.free)), ratios)
    # Relative to the start, so that the optimiser's tolerances suit any distance.
    size = (ratios @ ratios) / (s.ratios @ s.ratios)
    return jnp.where(found & jnp.isfinite(size), size, jnp.inf), (ratios, point, value)


@partial(jax.jit, static_argnums=0)
def _descend(equations: Equations, surface: _Surface) -> Any:
    length = jnp.linalg.norm(surface.ratios)

    def objective(change: Array, s: _Surface) -> tuple[Array, Any]:
        return _squared_distance(equations, 0.3 * length * change, s)

    solver: Any = optx.BFGS(rtol=1e-9, atol=1e-10)
    start = jnp.zeros_like(surface.ratios)
    return optx.minimise(
        objective, solver, start, surface, has_aux=True, max_steps=120, throw=False
    ).aux


class _Finder:
    def __init__(self, start: Equilibrium, names: list[str], reach: float) -> None:
        self.model, self.names, self.reach = start.model, names, reach
        self.default, self.x, self.rays = start.model._vector, np.asarray(start._x), Rays(start)
        self.chosen = np.isin(list(self.model.params), names)
        self.positions = [self.model._position(name) for name in names]
        self.bounds = np.transpose([self.model._interval(name) for name in self.model.params])

    def ratios(self, p: np.ndarray) -> np.ndarray:
        return np.log(np.where(self.chosen, p, 1.0) / np.where(self.chosen, self.default, 1.0))

    def distance(self, encounter: Encounter) -> float:
        return float(np.linalg.norm(self.ratios(encounter.p)))

    def probe(
        self, directions: np.ndarray, radii: Iterable[float]
    ) -> tuple[list[Encounter], list[np.ndarray]]:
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

    def normal(self, found: EquilibriumThreshold) -> np.ndarray:
        """A threshold's normal, in the log ratios of the parameters that may change."""
        normal = -sensitivity(found, self.names, elasticity=True).iloc[0]
        normal[found.parameter] = 1.0
        return np.asarray(normal)

    def threshold_at(self, encounter: Encounter) -> EquilibriumThreshold | None:
        """The threshold, in the parameter that it is most sensitive to."""
        assert encounter.guess is not None
        model = self.model._with(encounter.p)
        found = located(
            [(model, name, model.params[name], *encounter.guess) for name in self.names]
        )
        for first in found:
            if first.status == "ok" and np.isclose(
                first.value, model.params[first.parameter], rtol=1e-4
            ):
                best = found[int(np.abs(self.normal(first)).argmax())]
                return best if best.status == "ok" else first
        return None

    def is_stationary(self, found: EquilibriumThreshold) -> bool:
        """Whether the way to a threshold's point is normal to it."""
        normal, way = self.normal(found), self.ratios(found.model._vector)[self.positions]
        aside = way - normal * (way @ normal) / (normal @ normal)
        return bool(np.linalg.norm(aside) < 1e-5 * np.linalg.norm(way))

    def optimised(self, encounter: Encounter) -> Encounter | None:
        """The nearest point of the same threshold, within the parameters' bounds, if found."""
        found = self.threshold_at(encounter)
        for _ in range(3):
            if found is None:
                return None
            if self.is_stationary(found):
                return _moved(encounter, found.model._vector, found._point)
            p, free = found.model._vector, found._free
            varies = self.chosen & ~free
            surface = _Surface(
                found._point, found._setting, free, p @ free, self.default, self.ratios(p), varies
            )
            ratios, point, _ = jax.tree.map(np.asarray, _descend(self.model._equations, surface))
            target = self.default * np.exp(ratios)
            inside = ((target >= self.bounds[0]) & (target <= self.bounds[1])).all()
            if not (inside and (nearer := self.threshold_at(_moved(encounter, target, point)))):
                break
            found = nearer
        assert found is not None
        solved = constrained_nearest(found, self.default, self.x, self.positions, self.bounds)
        best = _moved(encounter, *solved) if solved else None
        return best if best and self.threshold_at(best) else None

    def confirmed(self, encounter: Encounter) -> _Outcome:
        """The optimum from a probe, if the state does last until there; else the probe's point."""
        for _ in range(4):
            best = self.optimised(encounter)
            if best is None:
                return _Outcome(encounter, "the optimiser did not converge")
            distance = self.distance(best)
            direction = self.ratios(best.p)[None] / distance
            radii = distance * np.r_[np.linspace(0.1, 0.9, 9), 0.999]
            met, _ = self.probe(direction, [*radii, 1.001 * distance])
            if not met or self.distance(met[0]) > 0.9999 * distance:
                if met and met[0].words == best.words:
                    return _Outcome(best, None)
                # At a cusp the state only touches the fold, so a probe passes it.
                _, x = self.probe(direction, [*radii, (1 - 1e-7) * distance])
                assert best.guess is not None
                dynamic = self.model._equations.dynamic
                if x and np.allclose(x[0][dynamic], best.guess[0].x, rtol=0.03, atol=0):
                    return _Outcome(best, None)
            if not met or met[0].guess is None or self.distance(met[0]) > self.distance(encounter):
                break
            encounter = met[0]
        return _Outcome(encounter, "the state could not be followed to the optimiser's point")

    def candidates(self) -> list[Encounter]:
        count = len(self.names)
        spread = ndtri(sobol_points(count, _SPREAD_RAYS)).T if count > 1 else np.zeros((0, 1))
        own = np.vstack([np.eye(count), -np.eye(count), spread])
        directions = np.zeros((len(own), len(self.default)))
        directions[:, self.positions] = own / np.linalg.norm(own, axis=1, keepdims=True)
        radii = np.r_[0.003, 0.01, 0.03, np.arange(0.07, 1, 0.15), np.arange(1.2, self.reach, 0.4)]
        return self.probe(directions, [*radii[radii < self.reach], self.reach])[0]


def nearest_threshold(
    equilibrium: Equilibrium, names: str | Iterable[str], *, reach: float = 7.0
) -> NearestThreshold:
    """The smallest relative change of some parameters, together, that ends a state's stability.

    Probes in many directions meet invasions, folds, Hopf points and the loss of members. From the
    nearest meetings with each, a gradient method finds the nearest point. So the answer is a local
    optimum. Where that method fails, an `UnresolvedWarning` and the result say so.

    Args:
        equilibrium: A stable equilibrium.
        names: The parameters that may change. Each keeps its sign, and stays within its bounds.
        reach: The greatest distance searched, as the Euclidean norm of log ratios.
    """
    require_equilibrium(equilibrium, "nearest_threshold")
    model, names = equilibrium.model, [names] if isinstance(names, str) else list(names)
    require_distinct("parameter", names)
    if not names or as_number("reach", reach) <= 0:
        raise ValueError("nearest_threshold needs at least one parameter, and a positive reach.")
    for name in names:
        if model.params[name] == 0:
            raise ValueError(f"{name} is 0, so it has no relative change. Leave it out.")
    if not equilibrium.stable:
        raise ValueError(f"the equilibrium of {label(equilibrium.community)} is not stable.")
    equilibrium._require_regular()

    finder = _Finder(equilibrium, names, reach)
    met = finder.candidates()
    starts: list[Encounter] = []
    for encounter in met:
        # One threshold can have several near points, in different directions.
        way = finder.ratios(encounter.p) / finder.distance(encounter)
        alike = [s for s in starts if s.words == encounter.words]
        if encounter.guess and all(
            way @ finder.ratios(s.p) < 0.5 * finder.distance(s) for s in alike
        ):
            starts.append(encounter)
    outcomes = sorted(
        map(finder.confirmed, starts[:_MOST_CANDIDATES]), key=lambda o: finder.distance(o.encounter)
    )
    best, failure = outcomes[0] if outcomes else (None, None)
    found = finder.threshold_at(best) if best else None
    if best is None or found is None:
        cause = f"the search ended where {met[0].words}" if met else "the state stays stable"
        raise SolveError(f"no threshold was found within a distance of {reach:g}: {cause}.")
    doubts = [
        f"'{e.words}' was met at distance {finder.distance(e):.4g} and may lie nearer, as {why}"
        for e, why in outcomes
        if why
    ]
    if met[0].guess is None and (nearer := finder.distance(met[0])) < finder.distance(best):
        doubts.append(f"nearer than the threshold, at distance {nearer:.4g}, {met[0].words}")
    if doubts:
        warn(f"nearest_threshold is unresolved: {'; '.join(doubts)}.")
    ratios = finder.ratios(found.model._vector)[finder.positions]
    distance = float(np.linalg.norm(ratios))
    params = {name: found.model.params[name] for name in names}
    direction = pd.Series(ratios / distance, names)
    return NearestThreshold(distance, direction, params, found, best.words, failure or "ok", doubts)
