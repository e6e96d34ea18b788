"""Reading the biomasses that users give, and naming those that they get."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from stagestruct.ecology.limits import as_number, is_traced
from stagestruct.ecology.model import Model
from stagestruct.equations.names import Values


def read_state(model: Model, given: Any, what: str, guess: bool = False) -> Any:
    """A value for each variable, from a result or a mapping; those left out are 0.

    A `guess` may also hold derived variables, and the totals of structured populations.
    """
    if hasattr(given, "_x"):
        if given.model.variables != model.variables:
            raise ValueError(
                f"{what} has the variables {given.model.variables}, but the model has "
                f"{model.variables}. Give a dict of biomasses."
            )
        return given._x
    if not hasattr(given, "items"):
        raise TypeError(f"{what} must be a dict of biomasses, or a result; got {given!r}.")
    x: dict[str, Any] = dict.fromkeys(model.variables, 0.0)
    named = dict(given.items())
    for name, value in named.items():
        model._weights(name)
        value = as_number(f"{name} in {what}", value)
        if not is_traced(value) and value < 0:
            raise ValueError(f"{name} in {what} must not be negative; got {value:g}.")
        if name in model._equations.derived and not guess:
            raise ValueError(f"{name} is derived from the other variables: leave it out of {what}.")
        stages = model.populations.get(name, (name,))
        if len(stages) > 1 and not guess:
            raise ValueError(f"{name} has stages: give {', '.join(stages)} in {what} instead.")
        if name in x or not set(stages) & set(named):
            x.update(dict.fromkeys(stages, value / len(stages)))
    return (jnp if is_traced(x) else np).array(list(x.values()))


def value_of(model: Model, x: Any, name: str) -> Any:
    """A variable, or a population's total, from states on the last axis of `x`."""
    value = x[..., np.flatnonzero(model._weights(name))].sum(-1)
    return value if is_traced(value) or np.ndim(value) else float(value)


def by_name(model: Model, values: Any) -> Mapping[str, Any]:
    """Values for `model._names`, on the last axis, as a mapping."""
    columns = [values[..., k] for k in range(len(model._names))]
    if not is_traced(values) and np.ndim(values) == 1:
        columns = [float(c) for c in columns]
    return Values("variable or population", dict(zip(model._names, columns, strict=True)))


def community_of(model: Model, mask: Any) -> Any:
    """The names of the populations present; the mask itself while traced or batched."""
    return mask if is_traced(mask) or np.ndim(mask) > 1 else model._community(mask)


def changed_parameters(model: Model, near: Any) -> str:
    """Where a model differs from that of a result, for messages: ' at q_C=0.2'."""
    before = getattr(near, "model", model).params
    changed = [f"{n}={float(v):g}" for n, v in model.params.items() if before.get(n, v) != v]
    return " at " + ", ".join(changed) if changed else ""
