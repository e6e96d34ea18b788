"""The operations that the graph knows: each in NumPy, in JAX, and differentiated."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from stagestruct.equations.expressions import graph
from stagestruct.equations.expressions.graph import ONE, ZERO, Node, apply, exp, where

# From a node and the tangents of its arguments, its own. A tangent that is `ZERO` adds no term,
# even where its factor is infinite.
Rule = Callable[..., Node]


class Operation(NamedTuple):
    numpy: Callable[..., Any]
    jax: Callable[..., Any]
    # None where the result is constant between its jumps.
    rule: Rule | None = None


def _times(tangent: Node, factor: Node) -> Node:
    return ZERO if tangent is ZERO else tangent * factor


def _chain(slope: Callable[[Node, Node], Node]) -> Rule:
    """The rule of `y = f(x)`, from its slope in terms of `x` and `y`."""
    return lambda node, tangent: tangent * slope(node.args[0], node)


def _product(node: Node, da: Node, db: Node) -> Node:
    return _times(da, node.args[1]) + _times(db, node.args[0])


def _quotient(node: Node, da: Node, db: Node) -> Node:
    # Unlike the usual form, this squares no denominator, which may be as small as 1e-100.
    return (da - _times(db, node)) * (ONE / node.args[1])


def _power(node: Node, tangent: Node) -> Node:
    n = node.value
    return tangent * (n * apply("power", node.args[0], value=n - 1)) if n else ZERO


def _real_power(node: Node, da: Node, db: Node) -> Node:
    a, b = node.args
    logarithm = apply("log", where(apply("eq", a, 0.0), 1.0, a))
    return _times(da, b * apply("pow", a, b - 1)) + _times(db, node * logarithm)


def _extreme(node: Node, da: Node, db: Node) -> Node:
    # At a tie each side has half, as in JAX.
    first, second = (apply("eq", arg, node) for arg in node.args)
    each = where(apply("and", first, second), 0.5, 1.0)
    return _times(da, where(first, each, 0.0)) + _times(db, where(second, each, 0.0))


def _angle(node: Node, dy: Node, dx: Node) -> Node:
    y, x = node.args
    return (_times(dy, x) - _times(dx, y)) / (x * x + y * y)


def _root(x: Node) -> Node:
    return apply("sqrt", x)


def _bell(x: Node) -> Node:
    return 2 / math.sqrt(math.pi) * exp(-(x * x))


def _shared(name: str, rule: Rule | None = None) -> Operation:
    return Operation(getattr(np, name), getattr(jnp, name), rule)


def _itself(x: Any) -> Any:
    return x


OPERATIONS = {
    "add": _shared("add", lambda _, da, db: da + db),
    "sub": _shared("subtract", lambda _, da, db: da - db),
    "mul": _shared("multiply", _product),
    "div": _shared("divide", _quotient),
    "neg": _shared("negative", lambda _, tangent: -tangent),
    "pow": _shared("power", _real_power),
    # To the whole number that is the node's value.
    "power": Operation(lambda x, y: np.power(x, float(y)), lax.integer_pow, _power),
    "sqrt": _shared("sqrt", _chain(lambda x, y: 0.5 / y)),
    "cbrt": _shared("cbrt", _chain(lambda x, y: (1 / 3) / (y * y))),
    "exp": _shared("exp", _chain(lambda x, y: y)),
    "expm1": _shared("expm1", _chain(lambda x, y: exp(x))),
    "log": _shared("log", _chain(lambda x, y: 1 / x)),
    "log1p": _shared("log1p", _chain(lambda x, y: 1 / (1 + x))),
    "logistic": Operation(special.expit, lax.logistic, _chain(lambda x, y: y * (1 - y))),
    "erf": Operation(special.erf, lax.erf, _chain(lambda x, y: _bell(x))),
    "erfc": Operation(special.erfc, lax.erfc, _chain(lambda x, y: -_bell(x))),
    "sin": _shared("sin", _chain(lambda x, y: apply("cos", x))),
    "cos": _shared("cos", _chain(lambda x, y: -apply("sin", x))),
    "tan": _shared("tan", _chain(lambda x, y: 1 + y * y)),
    "asin": _shared("asin", _chain(lambda x, y: 1 / _root(1 - x * x))),
    "acos": _shared("acos", _chain(lambda x, y: -1 / _root(1 - x * x))),
    "atan": _shared("atan", _chain(lambda x, y: 1 / (1 + x * x))),
    "atan2": _shared("atan2", _angle),
    "sinh": _shared("sinh", _chain(lambda x, y: apply("cosh", x))),
    "cosh": _shared("cosh", _chain(lambda x, y: apply("sinh", x))),
    "tanh": _shared("tanh", _chain(lambda x, y: (1 + y) * (1 - y))),
    "abs": _shared("abs", lambda node, tangent: where(node.args[0] >= 0, tangent, -tangent)),
    "max": _shared("maximum", _extreme),
    "min": _shared("minimum", _extreme),
    "where": _shared("where", lambda node, _, da, db: where(node.args[0], da, db)),
    "sign": _shared("sign"),
    "floor": _shared("floor"),
    "ceil": _shared("ceil"),
    "lt": _shared("less"),
    "le": _shared("less_equal"),
    "gt": _shared("greater"),
    "ge": _shared("greater_equal"),
    "eq": _shared("equal"),
    "ne": _shared("not_equal"),
    "and": _shared("logical_and"),
    "or": _shared("logical_or"),
    "not": _shared("logical_not"),
    "is_finite": _shared("isfinite"),
    "stop_gradient": Operation(_itself, lax.stop_gradient),
    # Keeps XLA from rewriting what follows in terms of what came before.
    "barrier": Operation(_itself, lax.optimization_barrier, lambda _, tangent: tangent),
}


def implementation(node: Node, library: str) -> Callable[..., Any]:
    """What computes a node from the values of its arguments, in `"numpy"` or `"jax"`."""
    if node.op == "item":
        return lambda results: results[node.value]
    if node.op == "opaque":
        return getattr(node.value, library)
    function = getattr(OPERATIONS[node.op], library)
    return partial(function, y=node.value) if node.op == "power" else function


def tangents(outputs: Iterable[Any], x: Iterable[Node], direction: Iterable[Any]) -> list[Node]:
    """The derivative of the outputs as the expressions `x` move in a direction."""
    nodes = [graph.as_node(output) for output in outputs]
    known = forward(graph.in_order(nodes), dict(zip(x, map(graph.as_node, direction), strict=True)))
    return [known.get(node, ZERO) for node in nodes]


def forward(nodes: list[Node], known: dict[Node, Node]) -> dict[Node, Node]:
    """Adds the tangent of each of the nodes, which are in order, to those that are known."""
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
