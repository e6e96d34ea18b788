"""A model as the inner layers see it: equations, at values of their parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stagestruct.arrays import Array, Parameters, PopulationMask, Scalar, Scalars, State
from stagestruct.ecology.limits import Interval, Limit, as_number, is_traced
from stagestruct.equations.equations import Equations
from stagestruct.equations.names import Namespace, Values, index_of, spelled, unknown


@dataclass(frozen=True)
class Facts:
    """What is known of a model besides its equations."""

    limits: tuple[Limit, ...] = ()
    units: tuple[tuple[str, str], ...] = ()
    # Feeding links, as (prey, consumer) variables.
    links: tuple[tuple[str, str], ...] = ()
    # (population, others): it declines unless one of the other populations is present.
    needs: tuple[tuple[str, frozenset[str]], ...] = ()


# Marks a field of a pytree that is no leaf.
STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """A pytree whose leaves are the parameters."""

    values: tuple[Scalar, ...]
    equations: Equations = field(metadata=STATIC)
    facts: Facts = field(metadata=STATIC)

    @property
    def params(self) -> Mapping[str, Scalar]:
        return Values("parameter", dict(zip(self.equations.parameters, self.values, strict=True)))

    @property
    def p(self) -> Parameters:
        if is_traced(self.values):
            return jnp.stack([jnp.asarray(v, dtype=float) for v in self.values])
        return np.array(self.values, dtype=float)

    @property
    def variables(self) -> tuple[str, ...]:
        return self.equations.variables

    @property
    def populations(self) -> Mapping[str, tuple[str, ...]]:
        return self.equations.populations

    @property
    def units(self) -> Mapping[str, str]:
        return dict(self.facts.units)

    @property
    def names(self) -> tuple[str, ...]:
        """What results can be asked for: variables, then the populations that are no variable."""
        return (*self.variables, *(n for n in self.populations if n not in self.variables))

    def weights(self, name: str) -> State:
        """The variables that add up to a variable or a population, as zeros and ones."""
        name = spelled(name, self.names)
        if name not in self.names:
            raise ValueError(unknown("variable or population", name, self.names))
        stages = self.populations.get(name, (name,))
        return np.array([float(v in stages) for v in self.variables])

    @property
    def totals(self) -> Float[Array, "names variables"]:
        """The matrix that takes a state to a value for each of `names`."""
        return np.stack([self.weights(name) for name in self.names])

    def community(self, mask: PopulationMask) -> tuple[str, ...]:
        return tuple(n for n, here in zip(self.populations, np.asarray(mask), strict=True) if here)

    def position(self, name: str) -> int:
        return index_of("parameter", name, self.equations.parameters)

    def axis(self, name: str) -> Parameters:
        """The unit vector of a parameter."""
        return 1.0 * (np.arange(len(self.values)) == self.position(name))

    def at(self, values: Scalars) -> "System":
        """The system at other values for all parameters, unchecked."""
        values = values.tolist() if isinstance(values, np.ndarray) else values
        return System(tuple(values), self.equations, self.facts)

    def moved(self, name: str, value: Scalar) -> "System":
        """The system at another value for one parameter, unchecked."""
        k = self.position(name)
        return self.at((*self.values[:k], value, *self.values[k + 1 :]))

    def replace(self, params: Mapping[str, Any]) -> "System":
        """The system at other values for some parameters, checked."""
        values = list(self.values)
        for name, value in params.items():
            values[self.position(name)] = as_number(name, value)
        system = self.at(values)
        system.check({})
        return system

    def interval(self, name: str) -> tuple[float, float]:
        name = spelled(name, self.equations.parameters)
        own = [k.interval for k in self.facts.limits if k.subject == name and not k.function]
        own.append(Interval(-np.inf))
        return max(i.low for i in own), min(i.high for i in own)

    def check(self, changes: Mapping[str, Float[Array, "..."]], alone: bool = False) -> None:
        """Raise unless every limit holds after the changes.

        `alone` leaves out the limits on functions, which other changes could still satisfy.
        """
        values = [v if is_traced(v) else np.float64(v) for v in self.values]
        for name, value in changes.items():
            values[self.position(name)] = value
            if not np.isfinite(value).all():
                raise ValueError(f"{name} must be finite; got {value[~np.isfinite(value)][0]}.")
        p = Namespace("parameter", self.equations.parameters, values)
        for limit in self.facts.limits:
            if not (alone and limit.function):
                limit.check(p)
