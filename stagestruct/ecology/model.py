"""A model: equations, the values of their parameters, and what is known about them."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from stagestruct.ecology.limits import Interval, Limit, as_number, is_traced
from stagestruct.ecology.tabular import Tabular
from stagestruct.equations.equations import Equations
from stagestruct.equations.names import Namespace, Values, closest, index_of, unknown


@dataclass(frozen=True)
class Facts:
    """What is known of a model besides its equations."""

    limits: tuple[Limit, ...] = ()
    units: tuple[tuple[str, str], ...] = ()
    # Feeding links, as (prey, consumer) variables.
    links: tuple[tuple[str, str], ...] = ()
    # (population, others): it declines unless one of the other populations is present.
    needs: tuple[tuple[str, frozenset[str]], ...] = ()


class Model(Tabular, eqx.Module):
    """A food web with values for its parameters. Make one with `web` or `ode`.

    It is an immutable pytree whose leaves are the parameters.
    """

    _values: tuple[Any, ...]
    _equations: Equations = eqx.field(static=True)
    _facts: Facts = eqx.field(static=True)

    @property
    def params(self) -> Mapping[str, Any]:
        """The value of each parameter."""
        names = self._equations.parameters
        return Values("parameter", dict(zip(names, self._values, strict=True)))

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of all variables, derived ones too."""
        return self._equations.variables

    @property
    def populations(self) -> Mapping[str, tuple[str, ...]]:
        """The variables of each population."""
        return dict(self._equations.populations)

    @property
    def units(self) -> Mapping[str, str]:
        """The unit of each parameter and variable that has one, and of `"time"`."""
        return dict(self._facts.units)

    def replace(self, /, **params: Any) -> "Model":
        """A model with other values for some parameters. They may be JAX tracers."""
        values = list(self._values)
        for name, value in params.items():
            values[self._position(name)] = as_number(name, value)
        model = self._with(values)
        model._check({})
        return model

    def rates(self, state: Mapping[str, Any]) -> Mapping[str, Any]:
        """The rate of change of each variable in a state. A variable left out is 0."""
        for name in state:
            index_of("variable", name, self.variables)
        x = [jnp.asarray(state.get(v, 0.0), dtype=float) for v in self.variables]
        rates = self._equations.rates(x, self._vector)
        return {self.variables[i]: rates[i] for i in self._equations.dynamic}

    def to_frame(self) -> pd.DataFrame:
        """A table of the variables and parameters, with their units."""
        roles = dict.fromkeys(self.variables, "resource")
        roles |= dict.fromkeys(self._equations.derived, "derived")
        for name, stages in self.populations.items():
            roles |= dict.fromkeys(
                stages, "population" if stages == (name,) else f"stage of {name}"
            )
        rows = [(name, role, np.nan) for name, role in roles.items()]
        rows += [(name, "parameter", float(value)) for name, value in self.params.items()]
        frame = pd.DataFrame(rows, columns=["name", "role", "value"]).set_index("name")
        return frame.assign(unit=[self.units.get(name, "") for name in frame.index])

    @property
    def _vector(self) -> Any:
        if is_traced(self._values):
            return jnp.stack([jnp.asarray(v, dtype=float) for v in self._values])
        return np.array(self._values, dtype=float)

    @property
    def _names(self) -> tuple[str, ...]:
        """What results can be asked for: variables, then the populations that are no variable."""
        return (*self.variables, *(n for n in self.populations if n not in self.variables))

    def _weights(self, name: str) -> np.ndarray:
        """The variables that add up to a variable or a population, as zeros and ones."""
        if name not in self._names:
            raise ValueError(unknown("variable or population", name, self._names))
        stages = self._equations.populations.get(name, (name,))
        return np.array([float(v in stages) for v in self.variables])

    @property
    def _totals(self) -> np.ndarray:
        """The matrix that takes a state to a value for each of `_names`."""
        return np.stack([self._weights(name) for name in self._names])

    def _community(self, mask: Any) -> tuple[str, ...]:
        return tuple(n for n, here in zip(self.populations, np.asarray(mask), strict=True) if here)

    def _position(self, name: str) -> int:
        return index_of("parameter", name, self._equations.parameters)

    def _with(self, values: Any) -> "Model":
        """The model at other values for all parameters, unchecked."""
        values = values.tolist() if isinstance(values, np.ndarray) else values
        return Model(tuple(values), self._equations, self._facts)

    def _interval(self, name: str) -> tuple[float, float]:
        own = [k.interval for k in self._facts.limits if k.subject == name and not k.function]
        own.append(Interval(-np.inf))
        return max(i.low for i in own), min(i.high for i in own)

    def _check(self, changes: Mapping[str, Any], alone: bool = False) -> None:
        """Raise unless every limit holds after the changes, which may be arrays.

        `alone` leaves out the limits on functions, which other changes could still satisfy.
        """
        values = [v if is_traced(v) else np.float64(v) for v in self._values]
        for name, value in changes.items():
            values[self._position(name)] = value
            if not np.isfinite(value).all():
                raise ValueError(f"{name} must be finite; got {value[~np.isfinite(value)][0]}.")
        p = Namespace("parameter", self._equations.parameters, values)
        for limit in self._facts.limits:
            if not (alone and limit.function):
                limit.check(p)


def require_model(model: Any, concrete: str | None = None) -> None:
    """Raise unless `model` is one; `concrete` names a caller that cannot take tracers."""
    if not isinstance(model, Model):
        hint = " Call the function to get its model." if callable(model) else ""
        raise TypeError(f"expected a Model; got {type(model).__name__}.{hint}")
    if concrete and is_traced(model):
        raise TypeError(
            f"{concrete} searches, so it cannot run under jit, vmap or grad. Call it outside, and "
            "refine one of its results inside with equilibrium, threshold or cycle."
        )


def assemble(
    equations: Equations,
    params: Mapping[str, Any],
    bounds: Mapping[str, tuple[float, float]] | None,
    units: Mapping[str, str] | None,
    facts: Facts,
) -> Model:
    """A checked model, with the user's bounds and units added to the facts."""
    limits = []
    for name, (low, high) in (bounds or {}).items():
        index_of("parameter", name, equations.parameters)
        limits.append(Limit(name, Interval(float(low), float(high))))
    known = ("time", "biomass", *equations.variables, *equations.populations, *params)
    for name in units or {}:
        index_of("variable or parameter", name, known)
    named = dict(units or {})
    if "biomass" in named:
        named = (
            dict.fromkeys([*equations.variables, *equations.populations], named["biomass"]) | named
        )
    facts = Facts((*limits, *facts.limits), tuple(named.items()), facts.links, facts.needs)
    model = Model(tuple(params.values()), equations, facts).replace(**params)
    _warn_of_unread(equations)
    return model


def _warn_of_unread(equations: Equations) -> None:
    # No error, since a pulse may read it.
    if unread := equations.unread():
        read = [name for name in equations.parameters if name not in unread]
        names = ", ".join(
            f"{name!r} (a misspelling of {guess!r}?)"
            if (guess := closest(name, read))
            else repr(name)
            for name in unread
        )
        warnings.warn(
            f"no part or equation reads {names} in params, so no rate depends on "
            f"{'it' if len(unread) == 1 else 'them'}.",
            stacklevel=4,
        )
