"""The values that parameters and coefficients may take."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from stagestruct.arrays import Array, Scalar, Scalars
from stagestruct.equations import structure
from stagestruct.equations.equations import as_scalar
from stagestruct.equations.names import Namespace
from stagestruct.equations.traced import Source, Traced


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_batched(parameters: object) -> bool:
    """Whether `vmap` has given these an axis."""
    return any(getattr(value, "ndim", 0) for value in jax.tree.leaves(parameters))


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

    def traced(self, parameters: tuple[str, ...]) -> "Limit":
        """With its function as a graph, which pickles, and no longer reads global variables."""
        if self.function is None:
            return self
        source = Source(partial(_call, self.function, self.subject, parameters), (len(parameters),))
        return replace(self, function=partial(_evaluate, Traced.of(source), parameters))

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
    function: Callable[[Any], Scalar], what: str, parameters: tuple[str, ...], p: Scalars
) -> tuple[list[Scalar], dict[str, Scalar]]:
    return [as_scalar(what, function(Namespace("parameter", parameters, p)))], {}


def _evaluate(traced: Traced, parameters: tuple[str, ...], p: Any) -> Scalar:
    # Only what it reads is passed, so that it is checked even while other parameters are traced.
    read = structure.inputs_of(traced.outputs[0])
    return traced.function([p[name] if k in read else 0.0 for k, name in enumerate(parameters)])[0]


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
