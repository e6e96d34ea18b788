"""Tracing the functions that a user wrote into `Equations`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from stagestruct.arrays import Array, Scalar
from stagestruct.equations.entries import Entries
from stagestruct.equations.equations import Equations, Roles
from stagestruct.equations.names import spelled, unknown
from stagestruct.equations.traced import Source, Traced

Rates = Callable[[Any, Any], Mapping[str, Scalar]]
Formula = Callable[[Any, Any], Scalar]
_Outputs = tuple[list[Array], Mapping[str, Scalar]]


class RatesWithFlows(dict[str, Scalar]):
    """Rates, with names for some of the terms in them."""

    def __init__(self, rates: Mapping[str, Scalar], flows: Mapping[str, Scalar]) -> None:
        super().__init__(rates)
        self.flows = flows


def traced_equations(
    rates: Rates,
    variables: Entries,
    parameters: Entries,
    derived: Mapping[str, Formula],
    roles: Roles,
    implied: Mapping[str, Formula] | None = None,
) -> Equations:
    """`implied` holds formulas for variables or entries whose rates are given, but not needed."""
    entries, formulas = (variables, parameters), {**(implied or {}), **derived}
    graphs = (
        Traced.of(
            Source(
                partial(_call_rates, rates, *entries, tuple(derived), tuple(implied or ())), entries
            )
        ),
        Traced.of(Source(partial(_call_derived, *entries, formulas), entries)),
    )
    return Equations(entries, tuple(formulas), graphs, roles)


def _call_rates(
    function: Rates, variables: Entries, parameters: Entries, derived: tuple[str, ...],
    implied: tuple[str, ...], x: Sequence[Array], p: Sequence[Array],
) -> _Outputs:  # fmt: skip
    rates = function(variables.namespace(x), parameters.namespace(p))
    if not isinstance(rates, Mapping):
        raise TypeError(f"rates must return a dict of rates; got {type(rates).__name__}.")
    flows = rates.flows if isinstance(rates, RatesWithFlows) else {}
    known = {**variables.shapes, **variables.owners}
    rates = {spelled(name, known): rate for name, rate in rates.items()}
    for name in rates:
        if name in derived:
            raise ValueError(f"rates returns a rate for {name!r}, which is derived.")
        if name not in known:
            cause = unknown("variable", name, known)
            raise ValueError(f"rates returns a rate for {name!r}, but {cause}")

    def rate_of(name: str, shape: tuple[int, ...]) -> Array:
        if name in derived or name in implied:
            return as_array(name, 0.0)
        entries = variables.of(name)
        if shape and name not in rates and any(entry in rates for entry in entries):
            return jnp.stack([rate_of(entry, ()) for entry in entries]).reshape(shape)
        if name not in rates:
            raise ValueError(f"rates returns no rate for the variable {name!r}.")
        rate = as_array(f"the rate of {name}", rates[name], shape)
        unneeded = np.isin(entries, implied).reshape(shape)
        return jnp.where(unneeded, 0.0, rate) if unneeded.any() else rate

    return [rate_of(name, shape) for name, shape in variables.shapes.items()], flows


def _call_derived(
    variables: Entries, parameters: Entries, formulas: Mapping[str, Formula],
    x: Sequence[Array], p: Sequence[Array],
) -> _Outputs:  # fmt: skip
    known = {v: leaf for v, leaf in zip(variables.shapes, x, strict=True) if v not in formulas}
    for name, formula in formulas.items():
        so_far = Entries("variable", {v: variables.shapes[v] for v in known})
        value = formula(so_far.namespace(list(known.values())), parameters.namespace(p))
        value, (leaf, index) = (
            as_array(f"the derived variable {name}", value),
            variables.owners[name],
        )
        if index:
            here = np.zeros(variables.shapes[leaf], bool)
            here[index] = True
            value = jnp.where(here, value, known[leaf])
        known[leaf] = value
    return [known[v] for v in variables.shapes], {}


def as_array(what: str, value: Any, shape: tuple[int, ...] = ()) -> Array:
    if not shape and (value is None or isinstance(value, list | tuple) or np.ndim(value) != 0):
        raise TypeError(f"{what} must be a single number; got {value!r}.")
    array = jnp.asarray(np.nan if value is None else value, dtype=float)
    if array.shape != shape:
        raise TypeError(f"{what} must have the shape {shape}; got {array.shape}.")
    return array
