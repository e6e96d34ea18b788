"""Code for one lane that takes vectors of expressions, as well as JAX's and NumPy's arrays."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from stagestruct.arrays import Array, Indices, Vector, is_traced
from stagestruct.equations.expressions import graph
from stagestruct.equations.expressions.graph import ONE, ZERO, Node
from stagestruct.equations.expressions.operations import tangents

# Up to this many entries, a mask compiles to faster code than a list of places.
_MOST_MASKED = 400


def _on_each(op: str, count: int = 1) -> Callable[..., Any]:
    return np.frompyfunc(partial(graph.apply, op), count, 1)


_SYMBOLIC = SimpleNamespace(
    where=_on_each("where", 3), maximum=_on_each("max", 2), greater=_on_each("gt", 2),
    exp=_on_each("exp"), sqrt=_on_each("sqrt"), abs=_on_each("abs"),
    concatenate=np.concatenate, stack=partial(np.array, dtype=object),
)  # fmt: skip


def is_symbolic(*vectors: Any) -> bool:
    def holds_nodes(a: Any) -> bool:
        if isinstance(a, list | tuple):
            return any(isinstance(entry, Node) for entry in a)
        return isinstance(a, Node) or (isinstance(a, np.ndarray) and a.dtype == object)

    return any(map(holds_nodes, vectors))


def functions_for(*vectors: Any) -> Any:
    """`numpy`, `jax.numpy`, or the few of their functions that build expressions here."""
    if is_symbolic(*vectors):
        return _SYMBOLIC
    return jnp if is_traced(vectors) else np


def summed(groups: Bool[Array, "groups n"], x: Array) -> Array:
    """For each row of the mask, the sum of the entries that it marks."""
    if is_symbolic(x):
        return np.array([sum(x[row], ZERO) for row in groups], object)
    if groups.size <= _MOST_MASKED:
        mask = groups.reshape(*groups.shape, *[1] * (x.ndim - 1))
        return functions_for(x).where(mask, x[None], 0.0).sum(1)
    # Only the marked entries are gathered, since most groups of a large web have one or none.
    places = np.argsort(~groups, axis=1, kind="stable")[:, : groups.sum(1).max(initial=0)]
    marked = np.take_along_axis(groups, places, 1).reshape(*places.shape, *[1] * (x.ndim - 1))
    return functions_for(x).where(marked, x[places], 0.0).sum(1)


def replaced(x: Array, places: Indices, values: Array) -> Array:
    """A copy, with these values in these places of the first axis."""
    if not len(places):
        return x
    order = np.arange(len(x))
    order[places] = len(x) + np.arange(len(places))
    return functions_for(x, values).concatenate([x, values])[order]


def kept_apart(x: Vector) -> Vector:
    """The same values, which XLA will not rewrite in terms of what they came from."""
    if is_symbolic(x):
        return _on_each("barrier")(x)
    return lax.optimization_barrier(x) if functions_for(x) is jnp else x


def derivative(function: Callable[[Vector], Vector], x: Vector, direction: Vector) -> Vector:
    """Of a function at `x`, in a direction."""
    if is_symbolic(x):
        return np.array(tangents(function(x), x, direction), object)
    return jax.jvp(function, (x,), (direction,))[1]


def gradient(function: Callable[[Vector], Any], x: Vector) -> Vector:
    if is_symbolic(x):
        value = function(x)
        return np.array([tangents([value], [entry], [ONE])[0] for entry in x], object)
    return jax.jacfwd(function)(x)
