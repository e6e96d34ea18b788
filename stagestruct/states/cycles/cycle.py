"""Cycles, stable or not, solved as exactly as equilibria."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from stagestruct.ecology.limits import is_traced
from stagestruct.ecology.model import Model, require_model
from stagestruct.ecology.tabular import Tabular
from stagestruct.equations.equations import Equations
from stagestruct.equations.names import label
from stagestruct.states.biomasses import by_name, changed_parameters, community_of, read_state
from stagestruct.states.cycles import floquet, shooting
from stagestruct.states.cycles.profile import Profile, biomass, profile, summary, time_series
from stagestruct.states.cycles.shooting import SEGMENTS, TIGHT, Orbit
from stagestruct.states.failure import SolveError, describe
from stagestruct.states.log_coordinates import BANISHED, Chart
from stagestruct.states.runs.segments import Leg, amplitude, run_legs

OK, DIVERGED, FLAT, REPEATED, NO_RETURN = range(5)
_STATUS = (
    "ok",
    "Newton's method did not converge",
    "the orbit shrank to an equilibrium",
    "the orbit is a shorter cycle, traversed more than once",
    "a run from there does not come back to itself",
)
_STEPS = 10000


class Oscillation(Tabular):
    """What cycles and irregular attractors share."""

    model: Model
    mean: Mapping[str, Any]
    minimum: Mapping[str, Any]
    maximum: Mapping[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.mean[name]

    def _table(self) -> pd.DataFrame:
        return pd.DataFrame({k: dict(getattr(self, k)) for k in ("minimum", "mean", "maximum")})


class Cycle(Oscillation, eqx.Module):
    """A periodic orbit. `cycle["J"]` is the time average of a variable or population.

    Attributes:
        model: The model, with the parameter values at which this is a cycle.
    """

    model: Model
    _orbit: Orbit
    _status: Any

    @property
    def kind(self) -> str:
        """`"cycle"`."""
        return "cycle"

    @property
    def community(self) -> tuple[str, ...]:
        """The populations present. Under a JAX transformation, a mask of them."""
        return community_of(self.model, self._mask)

    @property
    def status(self) -> str:
        """`"ok"`, or why the values are NaN. While traced, a number that is 0 for ok."""
        return describe(self._status, _STATUS)

    @property
    def period(self) -> Any:
        """The time for one turn."""
        period = self._orbit.period
        return float(period) if self._is_single() else period

    @property
    def minimum(self) -> Mapping[str, Any]:  # type: ignore[override]
        """The least biomass of each variable and population."""
        return by_name(self.model, self._profile().minimum)

    @property
    def maximum(self) -> Mapping[str, Any]:  # type: ignore[override]
        """The greatest biomass of each variable and population."""
        return by_name(self.model, self._profile().maximum)

    @property
    def mean(self) -> Mapping[str, Any]:  # type: ignore[override]
        """The time average of each variable and population."""
        return by_name(self.model, self._profile().mean)

    @property
    def multipliers(self) -> Any:
        """Floquet multipliers, largest first, with the trivial 1 and absent populations'."""
        return self._each(lambda c: c._multipliers(floquet.monodromy))

    @property
    def stable(self) -> bool:
        """Whether all small disturbances die away, invasions by absent populations too."""
        stable = self._each(lambda c: abs(c._multipliers(floquet.deflated)[0]) < 1 - 1e-8)
        return bool(stable) if self._is_single() else stable

    def to_frame(self) -> pd.DataFrame:
        """One period: a row for each time, and a column for each variable and population."""
        model = self.model
        times, x = time_series(model._equations, self._orbit, model._vector)
        return pd.DataFrame((model._totals @ x).T, pd.Index(times, name="time"), list(model._names))

    @property
    def _mask(self) -> Any:
        return self._orbit.core[..., Chart(self.model._equations).heads]

    @property
    def _x(self) -> Any:
        u, p = self._orbit.nodes[:, :1], self.model._vector
        x = biomass(self.model._equations, u, self._orbit.core, p)[:, 0]
        return x if is_traced(x) else np.asarray(x)

    def _each(self, function: Any) -> Any:
        """`function` of this cycle, or of each one in the batch that `vmap` returned."""
        if np.ndim(self._status):
            return jax.vmap(lambda one: one._each(function))(self)
        return function(self)

    def _profile(self) -> Profile:
        equations, totals = self.model._equations, self.model._totals
        found = self._each(lambda c: profile(equations, c._orbit, c.model._vector, totals))
        return found if is_traced(found) else Profile(*map(np.asarray, found))

    def _multipliers(self, matrix: Any) -> Any:
        equations, orbit, p = self.model._equations, self._orbit, self.model._vector
        xp, chart = jnp if is_traced(self) else np, Chart(equations)
        if xp is np and self._status:
            return np.full(chart.size, np.nan + 0j)
        shot = shooting.shot_of(equations, orbit, p, xp.zeros((0, len(p))), TIGHT, xp)
        whole = matrix(orbit, shot, xp)
        if equations.populations and (xp is jnp or not orbit.core.all()):
            for head, (level, block) in zip(
                chart.heads, floquet.invader_growth(equations, orbit, p), strict=True
            ):
                place = np.eye(chart.size)[chart.groups[head]]
                grown = xp.exp(xp.minimum(level, 690)) * (place.T @ xp.asarray(block) @ place)
                whole = whole + xp.where(orbit.core[head], 0.0, grown)
        values = xp.linalg.eigvals(whole) + 0j
        return values[xp.argsort(-xp.abs(values))]

    def _attracts_within(self) -> bool:
        """Whether it is stable within its own community."""
        orbit, p = self._orbit, self.model._vector
        shot = shooting.shot_of(self.model._equations, orbit, p, np.zeros((0, len(p))), TIGHT, np)
        return bool(np.abs(np.linalg.eigvals(floquet.deflated(orbit, shot, np))).max() < 1)

    def _title(self) -> str:
        stability = "stable" if self.stable else "unstable"
        return f"Cycle of {label(self.community)}, {stability}, period {self.period:.8g}"

    def _labels(self) -> tuple[str, ...]:
        return (*self.model._names, "period")

    def _require_regular(self) -> None:
        if self._status:
            raise SolveError(f"this cycle has no values: {self.status}.")
        if np.abs(self._multipliers(floquet.deflated) - 1).min() < 1e-6:
            raise SolveError(
                f"the cycle of {label(self.community)} lies on a threshold, where it has no "
                "sensitivity. Move a parameter slightly."
            )

    def _quantities(self, p: Array) -> Array:
        equations = self.model._equations
        orbit = shooting.linearised(equations, self._orbit, p)
        return jnp.append(summary(equations, (orbit, p, self.model._totals)).mean, orbit.period)


def _judge(model: Model, orbit: Orbit, converged: Any, xp: Any) -> tuple[Any, Any]:
    """The status of a solve, and how often its orbit repeats itself."""
    size = amplitude(orbit.nodes.min(1), orbit.nodes.max(1), orbit.core, xp)
    if xp is np and not (converged and size > 1e-6):
        return (FLAT if size <= 1e-4 else DIVERGED), 1
    repeats = xp.asarray(profile(model._equations, orbit, model._vector, model._totals).repeats)
    status = xp.select([size <= 1e-6, ~converged, repeats > 1], [FLAT, DIVERGED, REPEATED], OK)
    return status, repeats


def solve_cycle(model: Model, guess: Orbit) -> Cycle:
    """The cycle near a guess, at its least period; NaN if there is none."""
    equations, p = model._equations, model._vector
    orbit, converged = shooting.refine(equations, guess, p)
    status, repeats = _judge(model, orbit, converged, np)
    if status == REPEATED:
        return solve_cycle(model, shooting.remeshed(equations, orbit, p, 1 / float(repeats)))
    return _failed(model, guess.core, status) if status else Cycle(model, orbit, np.int8(OK))


def _failed(model: Model, core: np.ndarray, status: int) -> Cycle:
    nothing = np.full((len(core), SEGMENTS), np.nan)
    return Cycle(model, Orbit(nothing, nothing[0], np.float64(np.nan), core), np.int8(status))


@jax.jit
def _find(model: Model, guess: Orbit) -> tuple[Orbit, Array]:
    orbit, converged = shooting.refine(model._equations, guess, model._vector, jnp)
    return orbit, _judge(model, orbit, converged, jnp)[0].astype(jnp.int8)


@partial(jax.jit, static_argnums=0)
def _attach(equations: Equations, orbit: Orbit, p: Array, status: Array) -> Orbit:
    orbit, blank = shooting.follow(equations, orbit, p), jnp.where(status == OK, 1.0, jnp.nan)
    return orbit._replace(nodes=orbit.nodes * blank, period=orbit.period * blank)


def run_one(
    model: Model, u: np.ndarray, durations: Any, core: np.ndarray, radius: Any = 0.0
) -> Leg:
    """Accurate legs from one state, a lane for each duration or radius."""
    u = np.where(core | ~Chart(model._equations).is_log, u, BANISHED)
    durations, radius = np.broadcast_arrays(np.atleast_1d(durations), radius)
    count, zero = len(durations), np.zeros(len(durations))
    starts, p, core = (a[:, None].repeat(count, 1) for a in (u, model._vector, core))
    steps = _STEPS if np.isinf(durations).any() else 2 * _STEPS
    return run_legs(
        model._equations,
        steps,
        starts,
        p,
        zero,
        durations,
        zero + 1e-6,
        core,
        radius,
        zero.astype(int),
    )


def guess_through(model: Model, u: np.ndarray, period: float, core: np.ndarray) -> Orbit:
    """The orbit that a run from `u` makes in the time `period`."""
    chart, times = Chart(model._equations), np.linspace(0, period, 64)
    guess = shooting.meshed(chart, times, run_one(model, u, times, core).u, core)
    nodes = run_one(model, u, period * (np.cumsum(guess.mesh) - guess.mesh), core).u
    return guess._replace(nodes=np.where(core[:, None], nodes, guess.nodes))


def guesses_from(
    model: Model, u: np.ndarray, core: np.ndarray, radii: list[float]
) -> Iterator[Orbit]:
    """Orbits that start at `u` and come back within these shares of the run's amplitude."""
    with np.errstate(all="ignore"):
        leg = run_one(model, u, np.inf, core)
        size = amplitude(leg.low, leg.high, core[:, None])[0]
        periods = run_one(model, u, np.inf, core, size * np.array(radii)).returned
    for period in dict.fromkeys(periods[periods > 0].tolist()):
        yield guess_through(model, u, period, core)


def _from_state(model: Model, x: np.ndarray) -> Cycle:
    chart, equations = Chart(model._equations), model._equations
    here = equations.present((equations.members & (x > 0)).any(1))
    resource = ~equations.members.any(0)
    u, core = (
        chart.encode(np.where(resource & (x == 0), 1e-3 * x.max(), x)),
        here[equations.dynamic],
    )
    found = _failed(model, core, NO_RETURN)
    # First the cycle nearest to the state, stable or not; then whatever the run comes to.
    for _ in range(4):
        for guess in guesses_from(model, u, core, [0.01, 0.05, 0.3]):
            found = solve_cycle(model, guess)
            if not found._status:
                return found
        u = run_one(model, u, np.inf, core).u[:, 0]
    return found


def cycle(model: Model, near: Any, *, throw: bool = True) -> Cycle:
    """The cycle that has the same community as `near`, and lies close to it. It may be unstable.

    With a cycle as `near`, it works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        model: The model.
        near: A cycle; or a dict of biomasses, a trajectory or an attractor, for a state from
            which a run nearly repeats itself.
        throw: If false, and always under a JAX transformation, a failure gives NaN values and a
            reason in `.status` instead of a `SolveError`.
    """
    require_model(model)
    equations = model._equations
    if isinstance(near, Cycle) and near.model._equations.populations != equations.populations:
        raise ValueError(
            "near is a cycle of a model with other populations; give a dict of biomasses."
        )
    if is_traced((model, near)):
        if not isinstance(near, Cycle):
            raise TypeError("under a JAX transformation, near must be a cycle: find one outside.")
        orbit, status = _find(*lax.stop_gradient((model, near._orbit)))
        return Cycle(model, _attach(equations, orbit, model._vector, status), status)

    x = read_state(model, near, "near", guess=True)
    found = (
        solve_cycle(model, jax.tree.map(np.asarray, near._orbit))
        if isinstance(near, Cycle)
        else None
    )
    if found is None or (found._status == DIVERGED and np.isfinite(x).all()):
        found = _from_state(model, x)
    if throw and found._status:
        raise SolveError(
            f"no cycle of {label(found.community)} near the guess"
            f"{changed_parameters(model, near)}: {found.status}. attractors(model) lists the "
            "stable cycles, and diagram(..., cycles=True) follows unstable ones too."
        )
    return found
