"""Derivatives of expressions, and values and Jacobians in each lane of a batch."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from stagestruct.arrays import Array, LaneMatrices, LaneVectors
from stagestruct.equations import graph
from stagestruct.equations.function import Function
from stagestruct.equations.graph import ONE, ZERO, Node
from stagestruct.equations.operations import OPERATIONS

# `formula(static, x, *others)` gives expressions, from a list of them for each array of a lane.
Formula = Callable[..., Sequence[Any]]

# Up to this size, code for each non-zero entry runs faster than it costs to compile.
_MOST_UNROLLED = 8
# A dozen formulas for each of the last few dozen models.
_REMEMBERED = 512


def tangents(outputs: Sequence[Any], x: Sequence[Node], direction: Sequence[Any]) -> list[Node]:
    """The derivative of the outputs as the expressions `x` move in a direction."""
    nodes = [graph.as_node(output) for output in outputs]
    known = _forward(
        graph.in_order(nodes), dict(zip(x, map(graph.as_node, direction), strict=True))
    )
    return [known.get(node, ZERO) for node in nodes]


def _forward(nodes: list[Node], known: dict[Node, Node]) -> dict[Node, Node]:
    given = set(known)
    for node in nodes:
        changes = [known.get(arg, ZERO) for arg in node.args]
        if node in given or all(change is ZERO for change in changes):
            continue
        if node.op == "item":
            known[node] = Node("item", (changes[0],), node.value)
        elif node.op == "opaque":
            moving = tuple(k for k, change in enumerate(changes) if change is not ZERO)
            args = (*node.args, *(changes[k] for k in moving))
            known[node] = Node("opaque", args, node.value.derivative(moving))
        elif rule := OPERATIONS[node.op].rule:
            known[node] = rule(node, *changes)
    return known


def evaluate(formula: Formula, static: Hashable, *arrays: LaneVectors) -> LaneVectors:
    """The formula in each lane."""
    values = _values(formula, static, *map(len, arrays))(*arrays)
    return _stacker(arrays)(values, arrays[0].shape[1:])


def linearise(
    formula: Formula, static: Hashable, x: LaneVectors, *others: LaneVectors
) -> tuple[LaneVectors, LaneMatrices]:
    """The formula and its Jacobian in `x`, of shape (outputs, inputs, lanes)."""
    (size, lanes), stacked = x.shape, _stacker((x, *others))
    function, count = _with_jacobian(formula, static, size, *map(len, others))
    if size <= _MOST_UNROLLED:
        values = function(x, *others)
        jacobian = stacked(values[count:], (lanes,)).reshape(count, size, lanes)
    else:
        # One pass serves all columns, if each tangent is a unit vector on an axis of its own.
        values = function(x, *others, np.eye(size)[..., None])
        jacobian = stacked(values[count:], (size, lanes))
    return stacked(values[:count], (lanes,)), jacobian


@lru_cache(maxsize=_REMEMBERED)
def _values(formula: Formula, static: Hashable, *sizes: int) -> Function:
    return Function.of(partial(formula, static), *sizes)


@lru_cache(maxsize=_REMEMBERED)
def _with_jacobian(formula: Formula, static: Hashable, *sizes: int) -> tuple[Function, int]:
    values, x = _values(formula, static, *sizes).outputs, graph.inputs(sizes[0])
    if len(x) <= _MOST_UNROLLED:
        nodes = graph.in_order(values)
        columns = [_forward(nodes, {node: ONE}) for node in x]
        entries = [column.get(value, ZERO) for value in values for column in columns]
    else:
        entries = tangents(values, x, graph.inputs(len(x), sum(sizes)))
    return Function([*values, *entries]), len(values)


def _stacker(given: Sequence[Array]) -> Callable[[list[Array], tuple[int, ...]], Array]:
    return _traced_stack if any(isinstance(a, jax.core.Tracer) for a in given) else _stack


def _traced_stack(values: list[Array], shape: tuple[int, ...]) -> Array:
    # XLA would fuse the stacking into whatever reads it, and that loop does not vectorise.
    return lax.optimization_barrier(jnp.stack([jnp.broadcast_to(v, shape) for v in values]))


def _stack(values: list[Array], shape: tuple[int, ...]) -> Array:
    stacked = np.empty((len(values), *shape))
    for k, value in enumerate(values):
        stacked[k] = value
    return stacked
