"""Reading the biomasses that users give, and naming those that they get."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stagestruct.arrays import Array, PopulationMask, Scalar, State
from stagestruct.ecology.limits import as_number, is_traced
from stagestruct.ecology.system import System
from stagestruct.equations.names import Values, spelled
from stagestruct.states.result import solution_of


def read_state(system: System, given: Any, what: str, guess: bool = False) -> State:
    """A value for each variable, from a result or a mapping; those left out are 0.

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
    x: dict[str, Scalar] = dict.fromkeys(system.variables, 0.0)
    named = {spelled(name, system.names): value for name, value in given.items()}
    for name, value in named.items():
        system.weights(name)
        value = as_number(f"{name} in {what}", value)
        if not is_traced(value) and value < 0:
            raise ValueError(f"{name} in {what} must not be negative; got {value:g}.")
        if name in system.equations.derived and not guess:
            raise ValueError(f"{name} is derived from the other variables: leave it out of {what}.")
        stages = system.populations.get(name, (name,))
        if len(stages) > 1 and not guess:
            raise ValueError(f"{name} has stages: give {', '.join(stages)} in {what} instead.")
        if name in x or not set(stages) & set(named):
            x.update(dict.fromkeys(stages, value / len(stages)))
    return (jnp if is_traced(x) else np).array(list(x.values()))


def value_of(system: System, x: Float[Array, "... variables"], name: str) -> Float[Array, "..."]:
    """A variable, or a population's total."""
    value = x[..., np.flatnonzero(system.weights(name))].sum(-1)
    return value if is_traced(value) or np.ndim(value) else float(value)


def by_name(system: System, values: Float[Array, "... names"]) -> Mapping[str, Float[Array, "..."]]:
    """Values for `system.names` as a mapping."""
    columns = [values[..., k] for k in range(len(system.names))]
    if not is_traced(values) and np.ndim(values) == 1:
        columns = [float(c) for c in columns]
    return Values("variable or population", dict(zip(system.names, columns, strict=True)))


def community_of(system: System, mask: PopulationMask) -> tuple[str, ...] | PopulationMask:
    """The names of the populations present; the mask itself while traced or batched."""
    return mask if is_traced(mask) or np.ndim(mask) > 1 else system.community(mask)


def changed_parameters(system: System, near: Any) -> str:
    """Where a model differs from that of a result, for messages: ' at q_C=0.2'."""
    before = getattr(near, "model", system).params
    changed = [f"{n}={float(v):g}" for n, v in system.params.items() if before.get(n, v) != v]
    return " at " + ", ".join(changed) if changed else ""
