"""The values that parameters and coefficients may take."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from stagestruct.arrays import Array, Scalar, is_traced
from stagestruct.equations.entries import Entries
from stagestruct.equations.expressions import structure
from stagestruct.equations.traced import Source, Traced
from stagestruct.equations.user_functions import as_array


def is_batched(tree: object) -> bool:
    """Whether `vmap` has given the systems in it an axis."""
    systems = jax.tree.leaves(tree, is_leaf=lambda node: hasattr(type(node), "is_batched"))
    return any(getattr(system, "is_batched", False) for system in systems)


def as_value(name: str, value: Any) -> Array:
    """A finite float, or an array of them that nobody can change; or the tracer itself."""
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if isinstance(value, jax.core.Tracer):
        return value.astype(float)
    try:
        array = np.array(value)
    except ValueError:
        raise TypeError(f"the rows of {name} must have one length.") from None
    if not array.ndim:
        return as_number(name, value)
    if array.dtype.kind not in "biuf" or not array.size:
        raise TypeError(f"{name} must be a number, or an array of numbers; got {value!r}.")
    if not np.isfinite(array).all():
        index = ",".join(map(str, np.argwhere(~np.isfinite(array))[0]))
        raise ValueError(f"{name}[{index}] must be a finite number.")
    array = array.astype(float)
    array.flags.writeable = False
    return array


def as_number(name: str, value: Any) -> Scalar:
    """A finite float, or the tracer itself."""
    if isinstance(value, jax.core.Tracer) and value.shape == ():
        return value.astype(float)
    if isinstance(value, jax.core.Tracer) or np.ndim(value) != 0:
        raise TypeError(f"{name} must be a single number; got an array of shape {np.shape(value)}.")
    if np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number; got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number; got {value}.")
    return float(value)


@dataclass(frozen=True)
class Interval:
    low: float = 0.0
    high: float = math.inf
    open: bool = False

    def holds(self, value: Float[Array, " n"]) -> Bool[Array, " n"]:
        if self.open:
            return (value > self.low) & (value < self.high)
        return (value >= self.low) & (value <= self.high)

    def __str__(self) -> str:
        if (self.low, self.high) == (0, math.inf):
            return "be positive" if self.open else "not be negative"
        left, right = "()" if self.open else "[]"
        return f"lie in {left}{self.low:g}, {self.high:g}{right}"


NON_NEGATIVE = Interval()
POSITIVE = Interval(open=True)
RATIO = Interval(0, 1, open=True)


@dataclass(frozen=True)
class Limit:
    """An interval for a parameter, or for a function of the parameters."""

    subject: str
    interval: Interval
    # Left out of comparisons, so that a model built twice from lambdas is the same pytree.
    function: Callable[[Any], Scalar] | None = field(default=None, compare=False)

    def traced(self, parameters: Entries) -> "Limit":
        """With its function as a graph, which pickles, and no longer reads global variables."""
        if self.function is None:
            return self
        source = Source(partial(_call, self.function, self.subject, parameters), (parameters,))
        return replace(self, function=partial(_evaluate, Traced.of(source)))

    def value(self, p: Any) -> Scalar:
        return p[self.subject] if self.function is None else self.function(p)

    def check(self, p: Any) -> None:
        """Raise unless the limit holds. Parameters may be arrays; traced values pass."""
        with np.errstate(all="ignore"):
            value = self.value(p)
        if is_traced(value):
            return
        value = np.atleast_1d(value)
        wrong = value[~self.interval.holds(value)]
        if wrong.size:
            raise ValueError(f"{self.subject} must {self.interval}; got {wrong[0]:g}.")


def _call(
    function: Callable[[Any], Scalar], what: str, parameters: Entries, p: list[Array]
) -> tuple[list[Scalar], dict[str, Scalar]]:
    return [as_array(what, function(parameters.namespace(p)))], {}


def _evaluate(traced: Traced, p: Any) -> Scalar:
    names = traced.groups[0].names
    if traced.program:
        if is_traced([p[name] for name in names]):
            return traced([p[name] for name in names])[0]
        return np.vectorize(lambda *own: traced(list(own))[0])(*(p[name] for name in names))
    # Only what it reads is passed, so that it is checked even while other parameters are traced.
    read = structure.inputs_of(*traced.outputs or ())
    return traced([p[name] if k in read else 0.0 for k, name in enumerate(names)])[0]


def read_ends(name: str, given: Any) -> tuple[float, float]:
    """The ends of a range that a user gave."""
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != 2:
        raise TypeError(f"the range of {name} must be a pair (low, high); got {given!r}.")
    low, high = (as_number(f"an end of the range of {name}", end) for end in given)
    if low >= high:
        cause = "empty" if low == high else "reversed"
        raise ValueError(f"the range of {name} must rise, but is {cause}: ({low:g}, {high:g}).")
    return low, high


def require_whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)
