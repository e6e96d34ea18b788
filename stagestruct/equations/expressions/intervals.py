"""Bounds on expressions, from bounds on their inputs. NaN stands for no bound."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from stagestruct.equations.expressions.graph import Node
from stagestruct.equations.expressions.operations import OPERATIONS

# Each of these rises with all its arguments.
_RISING = frozenset(
    "add max min sqrt cbrt exp expm1 log log1p logistic erf asin atan sinh tanh sign floor ceil "
    "stop_gradient barrier".split()
)


class Interval(NamedTuple):
    """Numbers, or arrays with a case in each place. False is 0, and true is 1."""

    low: Any
    high: Any


_UNKNOWN = Interval(np.nan, np.nan)


def bounds(nodes: Sequence[Node], inputs: Callable[[int], Interval]) -> dict[Node, Interval]:
    """Of each of the nodes, which are in order. Whatever may be singular has none."""
    known: dict[Node, Interval] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            if node.op == "input":
                known[node] = inputs(node.value)
            elif node.op == "constant":
                known[node] = Interval(np.float64(node.value), np.float64(node.value))
            else:
                known[node] = _bound(node, [known[arg] for arg in node.args] or [_UNKNOWN])
    return known


def _bound(node: Node, args: list[Interval]) -> Interval:
    if node.op in _RISING:
        # As a hull, so that one end outside the function's domain leaves no bound at all.
        return _hull(*(OPERATIONS[node.op].numpy(*ends) for ends in zip(*args, strict=True)))
    # The last two, since a `where` has its condition first.
    a, b = args[-2:][0], args[-1]
    match node.op:
        case "neg":
            return Interval(-a.high, -a.low)
        case "sub":
            return Interval(a.low - b.high, a.high - b.low)
        case "mul":
            return _at_corners(np.multiply, a, b)
        case "div":
            return _at_corners(np.divide, a, _without_zero(b))
        case "pow":
            base = _chosen(b.low > 0, a, _without_zero(a))
            return _chosen(a.low >= 0, _at_corners(np.power, base, b), _UNKNOWN)
        case "power":
            base = a if node.value % 2 else _size(a)
            base = _without_zero(base) if node.value < 0 else base
            return _hull(*(np.power(end, float(node.value)) for end in base))
        case "abs":
            return _size(a)
        case "sin" | "cos":
            return Interval(0 * a.low - 1, 0 * a.high + 1)
        case "lt" | "le" | "gt" | "ge":
            a, b = (a, b) if node.op in ("lt", "le") else (b, a)
            # A tie is left open, since solvers hold what is absent at a trace above 0.
            return Interval(1.0 * (a.high < b.low), 1.0 - (a.low > b.high))
        case "eq":
            return Interval(0.0, 1.0 - _are_apart(a, b))
        case "ne":
            return Interval(1.0 * _are_apart(a, b), 1.0)
        case "and" | "or":
            return Interval(*map(np.minimum if node.op == "and" else np.maximum, a, b))
        case "not":
            return Interval(1 - a.high, 1 - a.low)
        case "where":
            either = Interval(np.minimum(a.low, b.low), np.maximum(a.high, b.high))
            return _chosen(args[0].low == 1, a, _chosen(args[0].high == 0, b, either))
    return _UNKNOWN


def _hull(*values: Any) -> Interval:
    return Interval(reduce(np.minimum, values), reduce(np.maximum, values))


def _at_corners(function: Callable[[Any, Any], Any], a: Interval, b: Interval) -> Interval:
    return _hull(*(function(x, y) for x in a for y in b))


def _chosen(condition: Any, a: Interval, b: Interval) -> Interval:
    return Interval(np.where(condition, a.low, b.low), np.where(condition, a.high, b.high))


def _without_zero(a: Interval) -> Interval:
    return _chosen((a.low > 0) | (a.high < 0), a, _UNKNOWN)


def _size(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def _are_apart(a: Interval, b: Interval) -> Any:
    return (a.high < b.low) | (a.low > b.high)
