"""One invasion, fold or Hopf point: solved from a guess, and differentiated."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from stagestruct.arrays import (
    Array,
    Count,
    Flag,
    Matrix,
    Parameters,
    Scalar,
    State,
    Vector,
    is_traced,
)
from stagestruct.bifurcations.bifurcation import DIVERGED, INFEASIBLE, OK, Bifurcation, side_of
from stagestruct.bifurcations.equilibria import defining_systems
from stagestruct.bifurcations.equilibria.defining_systems import Critical, Setting
from stagestruct.bifurcations.equilibria.normal_forms import Forms, lyapunov_coefficient
from stagestruct.ecology.system import System
from stagestruct.engine.vmap import on_lanes
from stagestruct.equations.derivatives import linearise
from stagestruct.equations.equations import Equations
from stagestruct.numerics.implicit import slopes_of_root
from stagestruct.states.equilibria.steady_state import SteadyState
from stagestruct.states.rates import complete_states, whole_state
from stagestruct.states.result import is_single


def kind_of(system: System, setting: Setting) -> tuple[str, str | None]:
    """The kind of a threshold, and its invader."""
    members = system.equations.members[:, system.equations.dynamic]
    invaders = system.community((members & setting.critical & ~setting.resident).any(1))
    return ("invasion", invaders[0]) if invaders else ("hopf" if setting.hopf else "fold", None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class EquilibriumBifurcation(Bifurcation):
    point: Critical
    setting: Setting

    @property
    def stable(self) -> Flag:
        critical = 2 if self.kind == "hopf" else 1
        return others_are_stable(self.steady_state, self.point.kappa, critical, self.code)

    @property
    def side(self) -> str | None:
        if not self.invader or not is_single(self) or self.code:
            return None
        by_point, by_p = self._jacobians()
        # With the invader's growth rate as one more unknown, in `J v = rate v`.
        v, by_rate = np.asarray(self.point.v), np.zeros(len(by_point))
        by_rate[len(v) : 2 * len(v)] = -v
        return side_of(slopes_of_root(np.c_[by_point, by_rate], by_p[:, self.free])[-1, 0])

    @property
    def frequency(self) -> Scalar | None:
        if self.kind != "hopf":
            return None
        return float(np.sqrt(self.point.kappa)) if is_single(self) else jnp.sqrt(self.point.kappa)

    @property
    def lyapunov_coefficient(self) -> Scalar | None:
        if self.kind != "hopf":
            return None
        if np.ndim(self.code):
            return jax.vmap(lambda one: one.lyapunov_coefficient)(self)
        xp, point = np if is_single(self) else jnp, self.point
        if xp is np and self.code:
            return np.nan
        given = point.x, self.system.p, self.steady_state.jacobian, self.setting.resident
        x, p, *rest = (xp.asarray(a)[None] for a in (*given, point.v * point.x, self.frequency))
        (value,) = lyapunov_coefficient(Forms(self.system.equations, x, p, xp), *rest)
        return float(value) if xp is np else value

    @property
    def steady_state(self) -> SteadyState:
        return SteadyState(self.system, self.x, self.mask, np.int8(0))

    def _jacobians(self) -> list[Matrix]:
        """Of the defining system, by the critical point and by all parameters."""
        point, setting = jax.tree.map(np.asarray, (self.point, self.setting))
        w = np.r_[point.x, point.v, point.kappa, self.system.p]
        jacobian = defining_systems.whole_system(self.system.equations, w, setting, point.across)[1]
        return np.hsplit(jacobian, [len(jacobian) - 1])

    def derivatives(self) -> tuple[Matrix, Vector]:
        (by_point, by_p), free = self._jacobians(), self.free
        slopes = slopes_of_root(np.c_[by_point, by_p[:, free]], np.where(free, 0.0, by_p))
        resident = np.asarray(self.setting.resident)[:, None]
        return following(self, np.where(resident, slopes[: len(resident)], 0.0), slopes[-1])

    def refined(self, system: System) -> Bifurcation:
        if not is_traced((self, system)):
            point, setting = jax.tree.map(np.asarray, (self.point, self.setting))
            return located([Guess(system, self.parameter, float(self.value), point, setting)])[0]
        x, point, value, code = _refine(
            system.equations, self.point, self.value, system.p, self.free, self.setting,
            *system.interval(self.parameter),
        )  # fmt: skip
        at = system.moved(self.parameter, value)
        return replace(self, system=at, x=x, code=code, point=point)


def others_are_stable(state: SteadyState, kappa: Scalar, critical: int, code: Count) -> Flag:
    """Whether all eigenvalues are stable but the few nearest to `±i sqrt(kappa)`."""
    xp, values = np if is_single(state) else jnp, state.eigenvalues
    frequency = 1j * xp.sqrt(xp.abs(xp.asarray(kappa)))[..., None]
    distance = xp.minimum(xp.abs(values - frequency), xp.abs(values + frequency))
    nearest_first = xp.take_along_axis(values, xp.argsort(distance, axis=-1), -1)
    stable = (nearest_first[..., critical:].real < 0).all(-1) & (code == OK)
    return bool(stable) if xp is np else stable


def following(found: Bifurcation, dynamic: Matrix, value: Vector) -> tuple[Matrix, Vector]:
    """Its `derivatives`, from those of the dynamic variables and of its own parameter."""
    system, x, free = found.system, np.asarray(found.x), found.free
    z = np.r_[x[system.equations.dynamic], system.p][:, None]
    by_x, direct = np.hsplit(
        linearise(_shown_state, system.equations, z)[1][..., 0], [len(dynamic)]
    )
    changes = by_x @ dynamic + direct[:, free] * value + np.where(free, 0.0, direct)
    return np.vstack([value, system.totals @ changes]), np.append(found.value, system.amounts(x))


def _shown_state(equations: Equations, z: Vector) -> State:
    size = len(equations.dynamic)
    return equations.shown(_completed(equations, z[:size], z[size:]))


def _completed(equations: Equations, x: Float[Array, " dynamic"], p: Parameters) -> State:
    return equations.complete(whole_state(equations, x), p)


@partial(jax.jit, static_argnums=0)
def _refine(
    equations: Equations, guess: Critical, value: Scalar, p: Parameters,
    free: Bool[Array, " parameters"], setting: Setting, low: Scalar, high: Scalar,
) -> tuple[State, Critical, Scalar, Count]:  # fmt: skip
    z = defining_systems.joined(guess, value, jnp)
    lane = lax.stop_gradient((z, guess.across, jnp.where(free, 0.0, p), 1.0 * free))
    find = on_lanes(partial(defining_systems.find, equations, None))
    z, across, converged = find(*lane, *setting)
    point, value = defining_systems.parted(z, across)
    point, value = defining_systems.follow(equations, point, value, p, free, setting)
    x = _completed(equations, point.x, jnp.where(free, value, p))
    feasible = (x >= 0).all() & (value >= low) & (value <= high)
    code = jnp.where(converged, jnp.where(feasible, OK, INFEASIBLE), DIVERGED).astype(jnp.int8)
    blank = jnp.where(code == OK, 1.0, jnp.nan)
    return x * blank, point._replace(kappa=point.kappa * blank), value * blank, code


class Guess(NamedTuple):
    system: System
    parameter: str
    value: float
    point: Critical
    setting: Setting


def located(guesses: list[Guess]) -> list[EquilibriumBifurcation]:
    """The bifurcation near each guess, all solved in one batch."""
    if not guesses:
        return []
    equations, lanes = guesses[0].system.equations, []
    for system, name, value, point, setting in guesses:
        along, z = system.axis(name), defining_systems.joined(point, value)
        lanes.append((z, point.across, np.where(along, 0.0, system.p), along, *setting))
    arrays = [np.stack(column, axis=-1) for column in zip(*lanes, strict=True)]
    z, across, converged = defining_systems.find_thresholds(equations, None, *arrays)
    p = arrays[2] + arrays[3] * np.nan_to_num(z[-1])
    x = whole_state(equations, z[: len(across)])
    x = complete_states(equations, x, p) if equations.derived else x
    members, found = equations.members[:, equations.dynamic], []
    for k, (system, name, _, _, setting) in enumerate(guesses):
        low, high = system.interval(name)
        feasible = (x[:, k] >= 0).all() and low <= z[-1, k] <= high
        code = (OK if feasible else INFEASIBLE) if converged[k] else DIVERGED
        blank = np.nan if code else 1.0
        point, value = defining_systems.parted(z[:, k] * blank, across[:, k])
        at, mask = system.moved(name, float(value)), (members & setting.resident).any(1)
        facts = at, name, *kind_of(system, setting), x[:, k] * blank, mask, np.int8(code)
        found.append(EquilibriumBifurcation(*facts, point, setting))
    return found
