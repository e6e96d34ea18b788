"""One threshold, as a differentiable function of the other parameters."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from stagestruct.bifurcations.equilibria import defining_systems as defining
from stagestruct.bifurcations.equilibria.defining_systems import Critical, Setting
from stagestruct.bifurcations.equilibria.normal_forms import Forms, lyapunov_coefficient
from stagestruct.ecology.limits import is_traced
from stagestruct.ecology.model import Model, require_model
from stagestruct.ecology.tabular import Tabular
from stagestruct.engine.vmap import on_lanes
from stagestruct.equations.equations import Equations
from stagestruct.equations.names import label
from stagestruct.states.attractors.starts import complete_states
from stagestruct.states.biomasses import changed_parameters, community_of, value_of
from stagestruct.states.equilibria.equilibrium import Equilibrium
from stagestruct.states.failure import SolveError, describe

OK, DIVERGED, INFEASIBLE = range(3)
_STATUS = (
    "ok",
    "Newton's method did not converge",
    "it lies at negative biomass, or outside the parameter's bounds",
)
APPROXIMATE = ("homoclinic", "crisis")
_WORDS = {
    "fold": "fold of {}",
    "hopf": "Hopf point of {}",
    "cycle_fold": "fold of cycles of {}",
    "period_doubling": "period doubling of {}",
    "torus": "torus point of {}",
    "homoclinic": "homoclinic end of a cycle of {}",
    "crisis": "crisis of an irregular attractor of {}",
}


def in_words(kind: str, community: tuple[str, ...], invader: str | None) -> str:
    if kind == "invasion":
        return f"{invader} invades {label(community) if community else 'the empty system'}"
    if kind == "cycle_invasion":
        return f"{invader} invades a cycle of {label(community)}"
    return _WORDS[kind].format(label(community))


def kind_of(model: Model, setting: Setting) -> tuple[str, str | None]:
    """The kind of a threshold, and its invader."""
    members = model._equations.members[:, model._equations.dynamic]
    invaders = model._community((members & setting.critical & ~setting.here).any(1))
    return ("invasion", invaders[0]) if invaders else ("hopf" if setting.hopf else "fold", None)


class Threshold(Tabular, eqx.Module):
    """A value of one parameter at which a state appears, vanishes or changes its stability.

    `threshold["J"]` is a biomass there: for a cycle, its time average.

    Attributes:
        model: The model, with the parameter at the threshold.
        parameter: The name of that parameter.
        kind: `"invasion"`, `"fold"` or `"hopf"`; of cycles `"cycle_fold"`, `"period_doubling"`,
            `"torus"` or `"cycle_invasion"`; and the approximate `"homoclinic"` and `"crisis"`.
        invader: The population that invades, or `None`. It invades on one side of the threshold,
            which may be either.
    """

    model: Model
    parameter: str = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    invader: str | None = eqx.field(static=True)
    _x: Any
    _mask: Any
    _status: Any

    def __getitem__(self, name: str) -> Any:
        return self.value if name == self.parameter else value_of(self.model, self._x, name)

    @property
    def value(self) -> Any:
        """The parameter's value."""
        return self.model.params[self.parameter]

    @property
    def community(self) -> tuple[str, ...]:
        """For an invasion, the residents. Under a JAX transformation, a mask."""
        return community_of(self.model, self._mask)

    @property
    def description(self) -> str:
        """What happens, as in `"C invades P1"`."""
        return in_words(self.kind, self.community, self.invader)

    @property
    def status(self) -> str:
        """`"ok"`, or why the values are NaN. While traced, a number that is 0 for ok."""
        return describe(self._status, _STATUS)

    @property
    def stable(self) -> bool:
        """Whether a stable state meets it, so that it can be observed."""
        return True

    @property
    def frequency(self) -> Any:
        """Of a Hopf point, in radians per unit of time; otherwise `None`."""
        return None

    @property
    def lyapunov_coefficient(self) -> Any:
        """Of a Hopf point, Kuznetsov's first: negative if it is supercritical. Otherwise `None`."""
        return None

    @property
    def period(self) -> Any:
        """Of the cycle at a threshold of cycles; otherwise `None`."""
        return None

    @property
    def bracket(self) -> tuple[float, float] | None:
        """For an approximate threshold, the values that it lies between; otherwise `None`."""
        return None

    @property
    def approximate(self) -> bool:
        """Whether only its `bracket` is known."""
        return self.bracket is not None

    def to_frame(self) -> pd.DataFrame:
        """A table of one row."""
        return pd.DataFrame([self._row()]).dropna(axis=1, how="all")

    def _row(self) -> dict[str, Any]:
        low, high = self.bracket or (None, None)
        facts = {
            "kind": self.kind, "description": self.description, "stable": self.stable,
            "frequency": self.frequency, "lyapunov_coefficient": self.lyapunov_coefficient,
            "period": self.period, "bracket_low": low, "bracket_high": high,
        }  # fmt: skip
        name = f"{self.parameter} (parameter)" if self.parameter in facts else self.parameter
        return {name: self.value} | {k: np.nan if v is None else v for k, v in facts.items()}

    @property
    def _free(self) -> np.ndarray:
        return np.array([name == self.parameter for name in self.model.params])

    def _labels(self) -> tuple[str, ...]:
        return (self.parameter, *self.model._names)

    def _require_regular(self) -> None:
        if self.approximate:
            raise SolveError(
                f"a {self.kind} threshold is only bracketed, so it cannot be refined or "
                "differentiated. Call diagram(..., cycles=True) at the other parameter values."
            )
        if self._status:
            raise SolveError(f"this threshold has no values: {self.status}.")

    def _quantities(self, p: Array) -> Array:
        return jnp.full(len(self._labels()), jnp.nan)

    def _refined(self, model: Model) -> "Threshold":
        self._require_regular()
        return self


class EquilibriumThreshold(Threshold):
    _point: Critical
    _setting: Setting

    @property
    def stable(self) -> Any:
        xp = np if self._is_single() else jnp
        values = self._equilibrium.eigenvalues
        critical = 1j * xp.sqrt(xp.abs(self._point.kappa))[..., None]
        distance = xp.minimum(xp.abs(values - critical), xp.abs(values + critical))
        others = xp.take_along_axis(values, xp.argsort(distance, axis=-1), -1)
        stable = (others[..., 2 if self.kind == "hopf" else 1 :].real < 0).all(-1) & (
            self._status == OK
        )
        return bool(stable) if xp is np else stable

    @property
    def frequency(self) -> Any:
        if self.kind != "hopf":
            return None
        return (
            float(np.sqrt(self._point.kappa)) if self._is_single() else jnp.sqrt(self._point.kappa)
        )

    @property
    def lyapunov_coefficient(self) -> Any:
        if self.kind != "hopf":
            return None
        if np.ndim(self._status):
            return jax.vmap(lambda one: one.lyapunov_coefficient)(self)
        xp, point = np if self._is_single() else jnp, self._point
        if xp is np and self._status:
            return np.nan
        given = point.x, self.model._vector, self._equilibrium.jacobian, self._setting.here
        x, p, jacobian, here, v, w = (
            xp.asarray(a)[None] for a in (*given, point.v * point.x, self.frequency)
        )
        value = lyapunov_coefficient(Forms(self.model._equations, x, p, xp), jacobian, here, v, w)[
            0
        ]
        return float(value) if xp is np else value

    @property
    def _equilibrium(self) -> Equilibrium:
        return Equilibrium(self.model, self._x, self._mask, np.int8(0))

    def _quantities(self, p: Array) -> Array:
        equations, free = self.model._equations, self._free
        point, value = defining.follow(equations, self._point, self.value, p, free, self._setting)
        x = _completed(equations, point.x, jnp.where(free, value, p))
        return jnp.append(value, self.model._totals @ x)

    def _refined(self, model: Model) -> Threshold:
        equations, free, p = model._equations, self._free, model._vector
        if not is_traced((self, p)):
            point, setting = jax.tree.map(np.asarray, (self._point, self._setting))
            return located([(model, self.parameter, float(self.value), point, setting)])[0]
        low, high = model._interval(self.parameter)
        x, point, value, status = _refine(
            equations, self._point, self.value, p, free, self._setting, low, high
        )
        at = model._with([value if own else v for own, v in zip(free, model._values, strict=True)])
        return EquilibriumThreshold(
            at, self.parameter, self.kind, self.invader, x, self._mask, status, point, self._setting
        )


def _completed(equations: Equations, x: Any, p: Any) -> Array:
    return jnp.stack(equations.complete(defining.whole_state(equations, x), p))


@partial(jax.jit, static_argnums=0)
def _refine(
    equations: Equations, guess: Critical, value: Array, p: Array, free: Array, setting: Setting,
    low: Array, high: Array,
) -> tuple[Any, ...]:  # fmt: skip
    lane = defining.joined(guess, value, jnp), guess.across, jnp.where(free, 0.0, p), 1.0 * free
    z, across, converged = on_lanes(partial(defining.find, equations, None))(
        *lax.stop_gradient(lane), *setting
    )
    point, value = defining.follow(equations, *defining.parted(z, across), p, free, setting)
    x = _completed(equations, point.x, jnp.where(free, value, p))
    feasible = (x >= 0).all() & (value >= low) & (value <= high)
    status = jnp.where(converged, jnp.where(feasible, OK, INFEASIBLE), DIVERGED).astype(jnp.int8)
    blank = jnp.where(status == OK, 1.0, jnp.nan)
    return x * blank, point._replace(kappa=point.kappa * blank), value * blank, status


def located(
    guesses: list[tuple[Model, str, float, Critical, Setting]],
) -> list[EquilibriumThreshold]:
    """Thresholds from guesses of their parameter and their point, all in one batch."""
    if not guesses:
        return []
    equations, lanes = guesses[0][0]._equations, []
    for model, name, value, point, setting in guesses:
        free = np.arange(len(model.params)) == model._position(name)
        lane = (
            defining.joined(point, value),
            point.across,
            np.where(free, 0.0, model._vector),
            1.0 * free,
        )
        lanes.append((*lane, *setting))
    arrays = [np.stack(column, axis=-1) for column in zip(*lanes, strict=True)]
    z, across, converged = defining.find_thresholds(equations, None, *arrays)
    p = arrays[2] + arrays[3] * np.nan_to_num(z[-1])
    x = np.array(defining.whole_state(equations, z[: len(across)]))
    x = complete_states(equations, None, x, p) if equations.derived else x
    members, found = equations.members[:, equations.dynamic], []
    for k, (model, name, _, _, setting) in enumerate(guesses):
        low, high = model._interval(name)
        feasible = (x[:, k] >= 0).all() and low <= z[-1, k] <= high
        status = (OK if feasible else INFEASIBLE) if converged[k] else DIVERGED
        blank = np.nan if status else 1.0
        point, value = defining.parted(z[:, k] * blank, across[:, k])
        kind, invader = kind_of(model, setting)
        at = model._with(np.where(arrays[3][:, k], value, p[:, k]))
        mask = (members & setting.here).any(1)
        found.append(
            EquilibriumThreshold(
                at, name, kind, invader, x[:, k] * blank, mask, np.int8(status), point, setting
            )
        )
    return found


def threshold(model: Model, near: Threshold, *, throw: bool = True) -> Threshold:
    """The threshold of the same kind as `near`, in the same parameter, for a changed model.

    It works under `jit`, `vmap`, `grad` and `jacfwd`. The model's own value of that parameter is
    not used.

    Args:
        model: The model.
        near: A threshold, from `thresholds` or `diagram`.
        throw: If false, and always under a JAX transformation, a failure gives NaN values and a
            reason in `.status` instead of a `SolveError`.
    """
    require_model(model)
    if not isinstance(near, Threshold):
        raise TypeError(f"near must be one item of thresholds(...); got {type(near).__name__}.")
    layouts = [(m.variables, tuple(m.params), m.populations) for m in (model, near.model)]
    if layouts[0] != layouts[1]:
        raise ValueError("near is a threshold of a model with other variables or parameters.")
    found = near._refined(model)
    if throw and not is_traced(found) and found._status:
        others = model._with(np.where(near._free, near.value, model._vector))
        raise SolveError(
            f"no threshold '{near.description}' near the guess{changed_parameters(others, near)}: "
            f"{found.status}. It may have ended on another; thresholds(...) lists those that exist."
        )
    return found
