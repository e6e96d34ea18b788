"""Reading the biomasses that users give, and naming those that they get."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stagestruct.arrays import Array, PopulationMask, Scalar, State, is_traced
from stagestruct.ecology.limits import as_number, as_value
from stagestruct.ecology.model import system_of
from stagestruct.ecology.system import System, with_arrays
from stagestruct.equations.names import spelled
from stagestruct.states.result import solution_of

# Starts that were typed with six digits add up to their total within this share.
_SAME_TOTAL = 1e-5
_MOST_CHANGES = 12


def read_state(system: System, given: Any, what: str, guess: bool = False) -> State:
    """A state as solvers hold it, from a result or a mapping; variables left out are 0.

    A `guess` may also hold derived variables, and the totals of structured populations.
    """
    if (solution := solution_of(given)) is not None:
        if solution.system.variables != system.variables:
            raise ValueError(
                f"{what} has the variables {solution.system.variables}, but the model has "
                f"{system.variables}. Give a dict of biomasses."
            )
        return solution.x
    if not hasattr(given, "items"):
        raise TypeError(f"{what} must be a dict of biomasses, or a result; got {given!r}.")
    equations, implied = system.equations, dict(system.facts.totals)
    x: dict[str, Scalar] = dict.fromkeys(system.variables, 0.0)
    named = dict(by_entry(system, given, what))
    for name, value in named.items():
        value = as_number(f"{name} in {what}", value)
        if not is_traced(value) and value < 0 and name not in equations.roles.signed:
            raise ValueError(f"{name} in {what} must not be negative; got {value:g}.")
        if name in equations.derived and not (guess or name in implied):
            raise ValueError(f"{name} is derived from the other variables: leave it out of {what}.")
        stages = system.populations.get(name, (name,))
        if len(stages) > 1 and not guess:
            raise ValueError(f"{name} has stages: give {', '.join(stages)} in {what} instead.")
        if name in x or not set(stages) & set(named):
            x.update(dict.fromkeys(stages, value / len(stages)))
    state = equations.held((jnp if is_traced(x) else np).array(list(x.values())))
    if not guess and not is_traced((x, system)):
        for name in implied.keys() & named.keys():
            _require_the_total(system, state, name, what)
    return state


def by_entry(system: System, given: Any, what: str) -> Iterator[tuple[str, Any]]:
    """The items of a mapping, with each vector of variables taken apart."""
    variables = system.equations.entries[0]
    for name, value in given.items():
        name = spelled(name, {*system.names, *variables.shapes})
        if not (shape := variables.shapes.get(name)):
            system.weights(name)
            yield name, value
            continue
        array = as_value(f"{name} in {what}", value)
        if np.shape(array) not in ((), shape):
            raise TypeError(f"{name} in {what} must have the shape {shape}; got {np.shape(array)}.")
        yield from zip(variables.of(name), (array + np.zeros(shape)).ravel(), strict=True)


def _require_the_total(system: System, x: State, name: str, what: str) -> None:
    equations, k = system.equations, system.variables.index(name)
    given, whole = equations.shown(x), equations.shown(equations.complete(x, system.p))
    if abs(given[k] - whole[k]) > _SAME_TOTAL * np.abs(whole).max():
        total = dict(system.facts.totals)[name]
        raise ValueError(
            f"{what} does not add up to {total}={system.params[total]:g}, which needs "
            f"{name}={whole[k]:g}. Leave {name} out, or change {total} with model.replace."
        )


def value_of(system: System, x: Float[Array, "... variables"], name: str) -> Float[Array, "..."]:
    """A variable, a vector of them, or a population's total."""
    variables, x = system.equations.entries[0], system.equations.shown(x.T).T
    if shape := variables.shapes.get(name):
        return x[..., np.array([*map(variables.place, variables.of(name))]).reshape(shape)]
    value = x[..., np.flatnonzero(system.weights(name))].sum(-1)
    return value if is_traced(value) or np.ndim(value) else float(value)


def by_name(system: System, values: Float[Array, "... names"]) -> Mapping[str, Float[Array, "..."]]:
    """Values for `system.names` as a mapping."""
    columns = [values[..., k] for k in range(len(system.names))]
    if not is_traced(values) and np.ndim(values) == 1:
        columns = [float(c) for c in columns]
    return with_arrays(system, dict(zip(system.names, columns, strict=True)))


def community_of(system: System, mask: PopulationMask) -> tuple[str, ...] | PopulationMask:
    """The names of the populations present; the mask itself while traced or batched."""
    return mask if is_traced(mask) or np.ndim(mask) > 1 else system.community(mask)


def changed_parameters(system: System, near: Any) -> str:
    """Where a model differs from that of a result, for messages: ' at q_C=0.2'."""
    before = system_of(near.model) if hasattr(near, "model") else system
    old, new = before.plain_params, system.plain_params.items()
    changed = [f"{name}={value:g}" for name, value in new if old.get(name, value) != value]
    return " at " + ", ".join(changed[:_MOST_CHANGES]) if changed else ""
