"""The equations of a model, without its parameter values: what compiled code depends on."""

import hashlib
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from stagestruct.arrays import Array, Scalar, Scalars
from stagestruct.equations import structure
from stagestruct.equations.function import Function
from stagestruct.equations.names import Namespace, spelled, told_apart, unknown
from stagestruct.equations.traced import Source, Traced

Rates = Callable[[Any, Any], Mapping[str, Scalar]]
Formula = Callable[[Any, Any], Scalar]
_Names = tuple[str, ...]


class RatesWithFlows(dict[str, Scalar]):
    """Rates, with names for some of the terms in them."""

    def __init__(self, rates: Mapping[str, Scalar], flows: Mapping[str, Scalar]) -> None:
        super().__init__(rates)
        self.flows = flows


class Equations:
    """Rates of change, as graphs of the variables and then the parameters.

    Two instances are equal if they compute the same thing, whichever Python functions they came
    from. So a model that is built again reuses compiled code, and a function whose global
    variables have changed since does not.

    States list every variable, the derived ones too.
    """

    def __init__(
        self,
        variables: _Names,
        parameters: _Names,
        derived: _Names,
        populations: Mapping[str, _Names],
        graphs: tuple[Traced, Traced],
    ) -> None:
        """`graphs` are those of the rates, and of the state with its derived variables."""
        self.variables, self.parameters, self.derived = variables, parameters, derived
        self.populations = dict(zip(told_apart(populations), populations.values(), strict=True))
        self.graphs = graphs
        self.is_derived = np.array([v in derived for v in variables])
        self.dynamic = np.flatnonzero(~self.is_derived)
        # members[k, i] says whether variable i belongs to population k.
        self.members = np.array(
            [[v in stages for v in variables] for stages in populations.values()], dtype=bool
        ).reshape(len(populations), len(variables))
        self.layout = repr((variables, parameters, derived, self.populations))
        text = self.layout + "".join(traced.fingerprint for traced in graphs)
        self.fingerprint = hashlib.sha256(text.encode()).hexdigest()

    @classmethod
    def traced(
        cls,
        rates: Rates,
        variables: _Names,
        parameters: _Names,
        derived: Mapping[str, Formula],
        populations: Mapping[str, _Names],
    ) -> "Equations":
        names, sizes = (variables, parameters, dict(derived)), (len(variables), len(parameters))
        graphs = (
            Traced.of(Source(partial(_call_rates, rates, *names), sizes)),
            Traced.of(Source(partial(_call_derived, *names), sizes)),
        )
        return cls(variables, parameters, tuple(derived), populations, graphs)

    def with_populations(self, populations: Mapping[str, _Names]) -> "Equations":
        return Equations(self.variables, self.parameters, self.derived, populations, self.graphs)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equations) and self.fingerprint == other.fingerprint

    def __reduce__(self) -> tuple[Any, ...]:
        names = self.variables, self.parameters, self.derived, self.populations
        return Equations, (*names, self.graphs)

    def complete(self, x: Scalars, p: Scalars) -> list[Scalar]:
        """The state with its derived variables computed from the others."""
        return self.graphs[1].function(x, p)

    def rates(self, x: Scalars, p: Scalars) -> list[Scalar]:
        """Rates of change. Derived variables in `x` are ignored, and their rates are 0."""
        return self._rates(x, p)

    def balance(self, x: Scalars, p: Scalars) -> list[Scalar]:
        """What vanishes at an equilibrium, with derived variables as unknowns of their own.

        A solver can then keep a small nutrient pool positive, as it does any other variable.
        """
        rates, values = self.graphs[0].function(x, p), self.complete(x, p)
        return [values[i] - x[i] if self.is_derived[i] else rates[i] for i in range(len(rates))]

    @cached_property
    def _rates(self) -> Function:
        def rates(x: Scalars, p: Scalars) -> list[Scalar]:
            return self.graphs[0].function(self.complete(x, p), p)

        return Function.of(rates, len(self.variables), len(self.parameters))

    def unread(self) -> list[str]:
        """The parameters that enter no rate and no derived variable."""
        used = set().union(*(structure.inputs_of(n) for g in self.graphs for n in g.outputs))
        return [n for k, n in enumerate(self.parameters, len(self.variables)) if k not in used]

    def factors_out(self, group: _Names) -> bool:
        """Whether the form of a group's rates shows that they vanish with it."""
        places = [self.variables.index(name) for name in group]
        return structure.vanish([self._rates.outputs[k] for k in places], places)

    def resident(self, community: Bool[Array, "... populations"]) -> Bool[Array, "... variables"]:
        """Mask of the resources, and of the variables of a community's members."""
        return ~(~community[..., None] & self.members).any(-2)


def _call_rates(
    function: Rates, variables: _Names, parameters: _Names, derived: Mapping[str, Formula],
    x: Scalars, p: Scalars,
) -> tuple[list[Scalar], Mapping[str, Scalar]]:  # fmt: skip
    rates = function(Namespace("variable", variables, x), Namespace("parameter", parameters, p))
    if not isinstance(rates, Mapping):
        raise TypeError(f"rates must return a dict of rates; got {type(rates).__name__}.")
    flows = rates.flows if isinstance(rates, RatesWithFlows) else {}
    rates = {spelled(name, variables): rate for name, rate in rates.items()}
    for name in rates:
        if name in derived:
            raise ValueError(f"rates returns a rate for {name!r}, which is derived.")
        if name not in variables:
            cause = unknown("variable", name, variables)
            raise ValueError(f"rates returns a rate for {name!r}, but {cause}")
    for name in variables:
        if name not in rates and name not in derived:
            raise ValueError(f"rates returns no rate for the variable {name!r}.")
    return [as_scalar(f"the rate of {v}", rates.get(v, 0.0)) for v in variables], flows


def _call_derived(
    variables: _Names, parameters: _Names, derived: Mapping[str, Formula], x: Scalars, p: Scalars
) -> tuple[list[Scalar], Mapping[str, Scalar]]:
    known = {v: x[i] for i, v in enumerate(variables) if v not in derived}
    params = Namespace("parameter", parameters, p)
    for name, formula in derived.items():
        y = Namespace("variable", known, known.values())
        known[name] = as_scalar(f"the derived variable {name}", formula(y, params))
    return [known[v] for v in variables], {}


def as_scalar(what: str, value: Any) -> Scalar:
    if value is None or np.ndim(value) != 0:
        raise TypeError(f"{what} must be a single number; got {value!r}.")
    return jnp.asarray(value, dtype=float)
