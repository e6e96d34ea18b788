"""The equations of a model, without its parameter values: what compiled code depends on."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Bool

from stagestruct.arrays import Array, Scalar, Scalars
from stagestruct.equations.names import Namespace, unknown
from stagestruct.equations.tracing import NUMBER, describe, inputs_used, trace, without_cancellation

Rates = Callable[[Any, Any], Mapping[str, Scalar]]
Formula = Callable[[Any, Any], Scalar]


class Equations:
    """Rates of change, traced once.

    Two instances are equal if they compute the same thing, whichever Python functions they came
    from. So a model that is built again reuses compiled code, and a function whose global
    variables have changed since does not.

    States list every variable, the derived ones too.
    """

    def __init__(
        self,
        rates: Rates,
        variables: tuple[str, ...],
        parameters: tuple[str, ...],
        derived: Mapping[str, Formula],
        populations: Mapping[str, tuple[str, ...]],
    ) -> None:
        self._source = (rates, variables, parameters, dict(derived), dict(populations))
        self.variables = variables
        self.parameters = parameters
        self.derived = tuple(derived)
        self.populations = dict(populations)
        self.is_derived = np.array([v in derived for v in variables])
        self.dynamic = np.flatnonzero(~self.is_derived)
        # members[k, i] says whether variable i belongs to population k.
        self.members = np.array(
            [[v in stages for v in variables] for stages in populations.values()], dtype=bool
        ).reshape(len(populations), len(variables))

        sizes = len(variables), len(parameters)
        self._rates = _trace(self._call_rates, *sizes)
        self._complete = _trace(self._call_derived, *sizes)
        layout = repr((variables, parameters, self.derived, self.populations))
        text = layout + describe(self._rates) + describe(self._complete)
        self.fingerprint = hashlib.sha256(text.encode()).hexdigest()

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equations) and self.fingerprint == other.fingerprint

    def __reduce__(self) -> tuple[Any, ...]:
        return _retrace, (self._source, self.fingerprint)

    def complete(self, x: Scalars, p: Scalars) -> list[Scalar]:
        """The state with its derived variables computed from the others."""
        return jaxpr_as_fun(self._complete)(*x, *p)

    def rates(self, x: Scalars, p: Scalars) -> list[Scalar]:
        """Rates of change. Derived variables in `x` are ignored, and their rates are 0."""
        return jaxpr_as_fun(self._rates)(*self.complete(x, p), *p)

    def balance(self, x: Scalars, p: Scalars) -> list[Scalar]:
        """What vanishes at an equilibrium, with derived variables as unknowns of their own.

        A solver can then keep a small nutrient pool positive, as it does any other variable.
        """
        rates = jaxpr_as_fun(self._rates)(*x, *p)
        values = self.complete(x, p)
        return [values[i] - x[i] if self.is_derived[i] else rates[i] for i in range(len(rates))]

    def unread(self) -> list[str]:
        """The parameters that enter no rate and no derived variable."""
        used = inputs_used(self._rates) | inputs_used(self._complete)
        return [n for k, n in enumerate(self.parameters, len(self.variables)) if k not in used]

    def resident(self, community: Bool[Array, "... populations"]) -> Bool[Array, "... variables"]:
        """Mask of the resources, and of the variables of a community's members."""
        return ~(~community[..., None] & self.members).any(-2)

    def _call_rates(self, x: Scalars, p: Scalars) -> list[Scalar]:
        y = Namespace("variable", self.variables, x)
        rates = self._source[0](y, Namespace("parameter", self.parameters, p))
        if not isinstance(rates, Mapping):
            raise TypeError(f"rates must return a dict of rates; got {type(rates).__name__}.")
        for name in rates:
            if name in self.derived:
                raise ValueError(f"rates returns a rate for {name!r}, which is derived.")
            if name not in self.variables:
                cause = unknown("variable", name, self.variables)
                raise ValueError(f"rates returns a rate for {name!r}, but {cause}")
        for name in self.variables:
            if name not in rates and name not in self.derived:
                raise ValueError(f"rates returns no rate for the variable {name!r}.")
        return [_scalar(f"the rate of {v}", rates.get(v, 0.0)) for v in self.variables]

    def _call_derived(self, x: Scalars, p: Scalars) -> list[Scalar]:
        known = {v: x[i] for i, v in enumerate(self.variables) if v not in self.derived}
        params = Namespace("parameter", self.parameters, p)
        for name, formula in self._source[3].items():
            y = Namespace("variable", known, known.values())
            known[name] = _scalar(f"the derived variable {name}", formula(y, params))
        return [known[v] for v in self.variables]


_UNPICKLED: dict[str, Equations] = {}


def _retrace(source: tuple[Any, ...], fingerprint: str) -> Equations:
    # A cluster's worker receives the same equations with every task.
    if fingerprint not in _UNPICKLED:
        equations = Equations(*source)
        if equations.fingerprint != fingerprint:
            raise ValueError(
                "the model's functions no longer compute what they did when it was built: a "
                "global variable has changed, or JAX's version differs. Build the model again."
            )
        _UNPICKLED[fingerprint] = equations
    return _UNPICKLED[fingerprint]


def _scalar(what: str, value: Any) -> Scalar:
    if value is None or np.ndim(value) != 0:
        raise TypeError(f"{what} must be a single number; got {value!r}.")
    return jnp.asarray(value, dtype=float)


def _trace(function: Callable[..., list[Scalar]], variables: int, parameters: int) -> ClosedJaxpr:
    traced = trace(function, [NUMBER] * variables, [NUMBER] * parameters)
    if any(isinstance(c, jax.core.Tracer) for c in traced.consts):
        raise TypeError("the model's functions use a traced value; pass it in params instead.")
    return without_cancellation(traced)
