"""Thresholds of cycles, and those that are only bracketed."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stagestruct.bifurcations.cycles import defining_systems as cycle_system
from stagestruct.bifurcations.cycles.defining_systems import INVASION, KINDS, TORUS, Solution
from stagestruct.bifurcations.threshold import DIVERGED, INFEASIBLE, OK, Threshold
from stagestruct.ecology.limits import is_traced
from stagestruct.ecology.model import Model
from stagestruct.equations.equations import Equations
from stagestruct.numerics.implicit import differenced
from stagestruct.states.cycles import floquet
from stagestruct.states.cycles.cycle import Cycle
from stagestruct.states.cycles.profile import profile
from stagestruct.states.cycles.shooting import Orbit
from stagestruct.states.log_coordinates import Chart


def kind_of_test(model: Model, test: int) -> tuple[str, str | None]:
    if test < INVASION:
        return KINDS[test], None
    return "cycle_invasion", list(model.populations)[test - INVASION]


class CycleThreshold(Threshold):
    _orbit: Orbit
    # Across the branch of cycles, to refine it in planes normal to this.
    _normal: Any
    _test: int = eqx.field(static=True)

    @property
    def period(self) -> Any:
        return self._cycle.period

    @property
    def stable(self) -> Any:
        def others(cycle: Cycle) -> Any:
            sizes = abs(cycle._multipliers(floquet.deflated))
            return (sizes > 1 - 1e-4).sum() == 1 + (self._test == TORUS)

        stable = self._cycle._each(others)
        return bool(stable) if self._is_single() else stable

    @property
    def _cycle(self) -> Cycle:
        return Cycle(self.model, self._orbit, self._status)

    def _quantities(self, p: Array) -> Array:
        value, x, _ = _follow(self.model._equations, self._test, tuple(p), self._fixed())
        return jnp.append(value, self.model._totals @ x)

    def _fixed(self) -> tuple[Any, ...]:
        return (
            self._orbit,
            self.value,
            self._normal,
            self._free,
            np.array(self.model._interval(self.parameter)),
        )

    def _refined(self, model: Model) -> Threshold:
        equations, free = model._equations, self._free
        if is_traced((self, model)):
            values = tuple(jnp.asarray(v, float) for v in model._values)
            value, x, (nodes, period) = _follow(equations, self._test, values, self._fixed())
            orbit = self._orbit._replace(nodes=nodes, period=period)
            status = jnp.where(jnp.isnan(value), DIVERGED, OK).astype(jnp.int8)
        else:
            fixed = jax.tree.map(np.asarray, self._fixed())
            orbit, value, x, status = _solve(equations, self._test, model._vector, fixed, np)
            value = float(value)
        at = model._with([value if own else v for own, v in zip(free, model._values, strict=True)])
        facts = self.parameter, self.kind, self.invader
        return CycleThreshold(at, *facts, x, self._mask, status, orbit, self._normal, self._test)


def _solve(equations: Equations, test: int, p: Any, fixed: Any, xp: Any) -> tuple[Any, ...]:
    orbit, value, normal, free, (low, high) = fixed
    base, along = xp.where(free, 0.0, p), 1.0 * free
    found = cycle_system.locate(
        equations, test, orbit, cycle_system.packed(orbit, value, xp), normal, base, along, xp
    )
    if xp is np and not found.converged:
        nothing = orbit._replace(nodes=orbit.nodes * np.nan, period=np.float64(np.nan))
        return nothing, np.nan, np.full(len(equations.variables), np.nan), np.int8(DIVERGED)
    summary = profile(
        equations, found.orbit, base + found.value * along, np.eye(len(equations.variables))
    )
    genuine = found.converged & cycle_system.is_genuine(test, found, xp) & (summary.repeats == 1)
    inside = (found.value >= low) & (found.value <= high)
    status = xp.where(genuine, xp.where(inside, OK, INFEASIBLE), DIVERGED).astype(np.int8)
    blank = xp.where(status == OK, 1.0, np.nan)
    orbit = found.orbit._replace(nodes=found.orbit.nodes * blank, period=found.orbit.period * blank)
    return orbit, found.value * blank, xp.asarray(summary.mean) * blank, status


@partial(jax.jit, static_argnums=(0, 1))
def _solved(equations: Equations, test: int, p: Array, fixed: Any) -> Any:
    orbit, value, x, _ = _solve(equations, test, p, fixed, jnp)
    return value, x, (orbit.nodes, orbit.period)


@partial(jax.jit, static_argnums=(0, 1))
def _follow(equations: Equations, test: int, p: tuple[Array, ...], fixed: Any) -> Any:
    # Automatic derivatives of a multiplier would miss that a kink of the rates moves along the
    # orbit, as where starvation begins.
    return differenced(partial(_solved, equations, test))(p, lax.stop_gradient(fixed))


def cycle_threshold(
    model: Model, name: str, test: int, found: Solution, normal: np.ndarray
) -> CycleThreshold:
    at = model.replace(**{name: float(np.clip(found.value, *model._interval(name)))})
    x = profile(at._equations, found.orbit, at._vector, at._totals).mean[: len(at.variables)]
    mask = found.orbit.core[Chart(at._equations).heads]
    facts = name, *kind_of_test(model, test)
    return CycleThreshold(at, *facts, np.asarray(x), mask, np.int8(OK), found.orbit, normal, test)


class BracketedThreshold(Threshold):
    _bracket: tuple[float, float]
    _stable: bool
    # What was last seen of the cycle or attractor, to follow the threshold through a plane.
    _witness: Any

    @property
    def bracket(self) -> tuple[float, float]:
        return self._bracket

    @property
    def stable(self) -> bool:
        return self._stable


def bracketed(
    model: Model,
    name: str,
    kind: str,
    values: Any,
    x: np.ndarray,
    core: np.ndarray,
    stable: bool,
    witness: Any,
) -> BracketedThreshold:
    """The threshold midway between the extremes of `values`."""
    low, high = np.clip([np.min(values), np.max(values)], *model._interval(name)).tolist()
    at, mask = model.replace(**{name: (low + high) / 2}), core[Chart(model._equations).heads]
    return BracketedThreshold(
        at, name, kind, None, x, mask, np.int8(OK), (low, high), bool(stable), witness
    )
