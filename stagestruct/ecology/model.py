"""The model that users hold."""

import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from stagestruct.arrays import Scalar
from stagestruct.ecology.limits import Interval, Limit, is_traced
from stagestruct.ecology.system import Facts, System
from stagestruct.ecology.tabular import Tabular
from stagestruct.equations.equations import Equations
from stagestruct.equations.names import closest, index_of
from stagestruct.equations.text import WrittenEquations


class Model(Tabular, eqx.Module):
    """A food web with values for its parameters. Make one with `web` or `ode`.

    It is an immutable pytree whose leaves are the parameters.
    """

    _system: System

    @property
    def params(self) -> Mapping[str, Scalar]:
        """The value of each parameter."""
        return self._system.params

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of all variables, derived ones too."""
        return self._system.variables

    @property
    def populations(self) -> Mapping[str, tuple[str, ...]]:
        """The variables of each population."""
        return dict(self._system.populations)

    @property
    def units(self) -> Mapping[str, str]:
        """The unit of each parameter and variable that has one, and of `"time"`."""
        return self._system.units

    @property
    def equations(self) -> WrittenEquations:
        """The equations: as text when printed, typeset in a notebook, and from `.latex()`."""
        return WrittenEquations(self._system.equations)

    def replace(self, /, **params: Scalar) -> "Model":
        """A model with other values for some parameters. They may be JAX tracers."""
        return Model(self._system.replace(params))

    def rates(self, state: Mapping[str, Scalar]) -> Mapping[str, Scalar]:
        """The rate of change of each variable in a state. A variable left out is 0."""
        state = {
            self.variables[index_of("variable", n, self.variables)]: v for n, v in state.items()
        }
        x = [state.get(v, 0.0) for v in self.variables]
        x = [(jnp if is_traced(value) else np).asarray(value, dtype=float) for value in x]
        equations = self._system.equations
        rates = equations.rates(x, self._system.p)
        return {self.variables[i]: jax.device_put(rates[i]) for i in equations.dynamic}

    def to_frame(self) -> pd.DataFrame:
        """A table of the variables and parameters, with their units."""
        roles = dict.fromkeys(self.variables, "resource")
        roles |= dict.fromkeys(self._system.equations.derived, "derived")
        for name, stages in self.populations.items():
            roles |= dict.fromkeys(
                stages, "population" if stages == (name,) else f"stage of {name}"
            )
        rows = [(name, role, np.nan) for name, role in roles.items()]
        rows += [(name, "parameter", float(value)) for name, value in self.params.items()]
        frame = pd.DataFrame(rows, columns=["name", "role", "value"]).set_index("name")
        return frame.assign(unit=[self.units.get(name, "") for name in frame.index])


def system_of(model: object, concrete: str | None = None) -> System:
    """The way in from a public function. `concrete` names a caller that cannot take tracers."""
    if not isinstance(model, Model):
        hint = " Call the function to get its model." if callable(model) else ""
        raise TypeError(f"expected a Model; got {type(model).__name__}.{hint}")
    if concrete and is_traced(model):
        raise TypeError(
            f"{concrete} searches, so it cannot run under jit, vmap or grad. Call it outside, and "
            "refine one of its results inside with equilibrium, threshold or cycle."
        )
    return model._system  # noqa: SLF001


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
        own = equations.parameters[index_of("parameter", name, equations.parameters)]
        limits.append(Limit(own, Interval(float(low), float(high))))
    known = ("time", "biomass", *equations.variables, *equations.populations, *params)
    named = {
        known[index_of("variable or parameter", n, known)]: u for n, u in (units or {}).items()
    }
    if "biomass" in named:
        named = (
            dict.fromkeys([*equations.variables, *equations.populations], named["biomass"]) | named
        )
    facts = Facts((*limits, *facts.limits), tuple(named.items()), facts.links, facts.needs)
    model = Model(System(tuple(params.values()), equations, facts)).replace(**params)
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
