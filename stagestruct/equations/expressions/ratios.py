"""Rates that depend on the ratio of rare populations, such as `x y / (x + y)`.

Other rates can be computed with each rare population raised to a floor. These cannot, so each value
in them is held as `mantissa * exp(level)`, which no rarity can underflow.
"""

from collections.abc import Sequence
from typing import NamedTuple

from stagestruct.equations.expressions import graph
from stagestruct.equations.expressions.graph import ZERO, Node, apply, exp, where

# A level is a sum of expressions with their factors, kept apart so that equal ones cancel exactly.
_Level = dict[Node, float]
# A ratio is taken to be no larger than `exp` of this, so that products of a few stay finite.
_HIGHEST = 230.0
_LOWEST = -1e300
# Below this size, a function that passes through 0 with a slope of 1 is its argument.
_LINEAR = 1e-50
_THROUGH_ZERO = frozenset("expm1 log1p sin tan asin atan sinh tanh".split())
_ROOTS = {"sqrt": 1 / 2, "cbrt": 1 / 3}


class _Scaled(NamedTuple):
    mantissa: Node
    level: _Level


def relative_values(
    outputs: Sequence[Node], given: Sequence[Node], levels: Sequence[Node | None]
) -> list[Node]:
    """Input `k` is `given[k] * exp(levels[k])`. Gives each output `k` over `exp(levels[k])`."""
    own = [{} if level is None else {level: 1.0} for level in levels]
    known: dict[Node, _Scaled] = {}
    for node in graph.in_order(outputs):
        if node.op == "input":
            known[node] = _Scaled(given[node.value], own[node.value])
        else:
            known[node] = _scaled(node, [known[arg] for arg in node.args])
    return [
        _plain(_Scaled(known[node].mantissa, _sum(known[node].level, level, -1)))
        for node, level in zip(outputs, own, strict=False)
    ]


def _sum(a: _Level, b: _Level, factor: float = 1) -> _Level:
    total = {term: a.get(term, 0) + factor * b.get(term, 0) for term in a | b}
    return {term: weight for term, weight in total.items() if weight}


def _node(level: _Level) -> Node:
    return sum((term * weight for term, weight in level.items()), ZERO)


def _factor(level: Node) -> Node:
    return graph.ONE if level is ZERO else exp(apply("min", level, _HIGHEST))


def _plain(value: _Scaled) -> Node:
    return value.mantissa * _factor(_node(value.level))


def _aligned(a: _Scaled, b: _Scaled) -> tuple[Node, Node, _Level]:
    """Both mantissas at the level of the larger value, and that level."""
    if a.level == b.level or b.mantissa is ZERO:
        return a.mantissa, b.mantissa, a.level
    if a.mantissa is ZERO:
        return a.mantissa, b.mantissa, b.level
    shared = _sum({}, {t: min(a.level.get(t, 0), b.level.get(t, 0)) for t in a.level | b.level})
    rests = [_node(_sum(value.level, shared, -1)) for value in (a, b)]
    sizes = [
        where(apply("eq", v.mantissa, 0.0), _LOWEST, r) for v, r in zip((a, b), rests, strict=True)
    ]
    top = apply("max", *sizes)
    # The value does not depend on this choice, so neither does its derivative.
    top = apply("stop_gradient", where(top > _LOWEST, top, 0.0))
    first, second = (v.mantissa * _factor(r - top) for v, r in zip((a, b), rests, strict=True))
    return first, second, _sum(shared, {top: 1.0})


def _scaled(node: Node, args: list[_Scaled]) -> _Scaled:
    op = node.op

    def on(*operands: Node) -> Node:
        return apply(op, *operands, value=node.value)

    if not any(arg.level for arg in args):
        return _Scaled(on(*(arg.mantissa for arg in args)), {})
    a, b = args[0], args[-1]
    if op == "mul":
        return _Scaled(a.mantissa * b.mantissa, _sum(a.level, b.level))
    if op == "div":
        # Where all who take part are absent, so is the flow.
        nothing = apply("and", apply("eq", a.mantissa, 0.0), apply("eq", b.mantissa, 0.0))
        return _Scaled(a.mantissa / where(nothing, 1.0, b.mantissa), _sum(a.level, b.level, -1))
    if op in ("add", "sub", "max", "min"):
        first, second, level = _aligned(a, b)
        return _Scaled(on(first, second), level)
    if op in ("lt", "le", "gt", "ge", "eq", "ne"):
        return _Scaled(on(*_aligned(a, b)[:2]), {})
    if op == "where":
        chosen = where(a.mantissa, *(_node(arg.level) for arg in args[1:]))
        level = b.level if args[1].level == b.level else {chosen: 1.0}
        return _Scaled(on(*(arg.mantissa for arg in args)), level)
    if op in ("neg", "abs"):
        return _Scaled(on(a.mantissa), a.level)
    if op == "power" or op in _ROOTS:
        return _Scaled(on(a.mantissa), _sum({}, a.level, _ROOTS.get(op, node.value)))
    if op == "pow" and a.level:
        return _Scaled(on(a.mantissa, _plain(b)), {_node(a.level) * _plain(b): 1.0})
    if op == "log":
        return _Scaled(on(a.mantissa) + _node(a.level), {})
    if op in _THROUGH_ZERO:
        small = apply("abs", value := _plain(a)) < _LINEAR
        level = {where(small, _node(a.level), 0.0): 1.0}
        return _Scaled(where(small, a.mantissa, on(value)), level)
    return _Scaled(on(*map(_plain, args)), {})
