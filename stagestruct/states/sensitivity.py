"""Exact derivatives of a result with respect to parameters."""

from collections.abc import Iterable
from typing import Protocol, runtime_checkable

import jax
import numpy as np
import pandas as pd
from jax import Array

from stagestruct.ecology.limits import is_traced
from stagestruct.ecology.model import Model
from stagestruct.states.equilibria.newton import TRACE
from stagestruct.states.failure import SolveError


@runtime_checkable
class Refinable(Protocol):
    """A result that can follow a change of its model."""

    model: Model

    def _labels(self) -> tuple[str, ...]:
        """The names of its quantities."""

    def _quantities(self, p: Array) -> Array:
        """Their values, with first derivatives in the parameters, at the model's own."""

    def _require_regular(self) -> None:
        """Raise a `SolveError` if it has no derivative."""


@jax.jit
def derivatives(result: Refinable, p: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda q: (result._quantities(q),) * 2, has_aux=True)(p)


def sensitivity(
    result: Refinable, names: str | Iterable[str] | None = None, elasticity: bool = False
) -> pd.DataFrame:
    """How an equilibrium, a threshold or a cycle moves with each parameter.

    Args:
        result: The equilibrium, threshold or cycle.
        names: The parameters; by default all.
        elasticity: Give `d log(value) / d log(parameter)`, which is NaN for a value of 0.

    Returns:
        A column for each parameter, and a row for each variable and population. A threshold also
        has a row for its parameter. A cycle's rows are time averages, and its `period`.
    """
    if not isinstance(result, Refinable):
        came = "a list" if isinstance(result, list) else type(result).__name__
        raise TypeError(
            "sensitivity takes one equilibrium, threshold or cycle, such as an item of "
            f"equilibria(model); got {came}."
        )
    if is_traced(result):
        raise TypeError("sensitivity makes a table; under a JAX transformation, use jax.jacfwd.")
    model = result.model
    names = list(model.params if names is None else [names] if isinstance(names, str) else names)
    columns = [model._position(name) for name in names]
    result._require_regular()
    p = model._vector
    slopes, values = map(np.asarray, derivatives(result, p))
    slopes = slopes[:, columns]
    if not np.isfinite(slopes).all():
        name = names[np.flatnonzero(~np.isfinite(slopes).all(0))[0]]
        raise SolveError(f"the rates have no finite derivative with respect to {name} here.")
    # What is left of the trace that stands for an absent population.
    slopes[np.abs(slopes) < 1e20 * TRACE] = 0
    if elasticity:
        slopes = slopes * p[columns] / np.where(values == 0, np.nan, values)[:, None]
    frame = pd.DataFrame(slopes + 0.0, index=list(result._labels()), columns=names)
    frame.attrs["elasticity"] = bool(elasticity)
    return frame
