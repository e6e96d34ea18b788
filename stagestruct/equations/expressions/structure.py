"""What the form of an expression shows, whatever the values in it."""

import math
from collections.abc import Collection, Sequence

from stagestruct.equations.expressions import graph
from stagestruct.equations.expressions.graph import Node

# Functions of one argument that are 0 at 0.
_KEEP_ZERO = frozenset(
    "neg abs sign sqrt cbrt expm1 log1p sin tan asin atan sinh tanh erf floor ceil "
    "stop_gradient".split()
)


def inputs_of(*outputs: Node) -> set[int]:
    """The places of the inputs that some expressions depend on."""
    return {node.value for node in graph.in_order(outputs) if node.op == "input"}


def has_kinks(outputs: Sequence[Node]) -> bool:
    """Or may have, inside what is opaque."""
    return any(n.op in ("where", "max", "min", "abs", "opaque") for n in graph.in_order(outputs))


def vanish(outputs: Sequence[Node], absent: Collection[int]) -> bool:
    """Whether these inputs factor out: where all are 0, so is every output.

    False means only that the form does not show it.
    """
    zero, singular = _zeros(outputs, absent)
    return not singular and zero.issuperset(outputs)


def in_ratios(outputs: Sequence[Node], rare: set[int], zero: set[int]) -> set[int]:
    """The `rare` inputs of the quotients and logarithms that turn singular as those vanish.

    The inputs in `zero` are 0 throughout.
    """
    singular = _zeros(outputs, rare | zero)[1]
    anyway = _zeros(outputs, zero)[1] if singular else []
    return inputs_of(*(set(singular) - set(anyway))) & rare


def denominators(outputs: Sequence[Node]) -> list[Node]:
    """Those that always count: one in a branch of a `where` may be guarded by it."""
    found, reached = [], set(outputs)
    for node in reversed(graph.in_order(outputs)):
        if node in reached and node.op != "where":
            reached.update(node.args)
            if node.op == "div" or (node.op == "power" and node.value < 0):
                found.append(node.args[-1])
    return list(dict.fromkeys(found))


def degree(outputs: Sequence[Node], variables: Collection[int]) -> float:
    """The highest that they have as polynomials in these inputs; infinite if one is none."""
    known: dict[Node, float] = {}
    for node in graph.in_order(outputs):
        own = [known[arg] for arg in node.args]
        if not any(own):
            known[node] = node.op == "input" and node.value in variables
        elif node.op in ("add", "sub", "neg", "barrier") or (node.op == "div" and not own[1]):
            known[node] = max(own)
        elif node.op == "mul":
            known[node] = sum(own)
        else:
            is_polynomial = node.op == "power" and node.value > 0
            known[node] = own[0] * node.value if is_polynomial else math.inf
    return max((known[node] for node in outputs), default=0)


def _zeros(outputs: Sequence[Node], absent: Collection[int]) -> tuple[set[Node], list[Node]]:
    """The nodes that are 0 where they are defined, and those that are singular."""
    zero, singular = {graph.ZERO}, []
    for node in graph.in_order(outputs):
        flags = [arg in zero for arg in node.args]
        if _is_singular(node, flags):
            singular.append(node)
        if (node.op == "input" and node.value in absent) or _is_zero(node, flags):
            zero.add(node)
    return zero, singular


def _is_singular(node: Node, zero: list[bool]) -> bool:
    if node.op == "pow":
        exponent = node.args[1]
        return zero[0] and (
            exponent.op == "neg" or (exponent.op == "constant" and exponent.value < 0)
        )
    return (node.op in ("div", "log") or (node.op == "power" and node.value < 0)) and zero[-1]


def _is_zero(node: Node, zero: list[bool]) -> bool:
    match node.op:
        case "mul":
            return any(zero)
        case "add" | "sub" | "max" | "min":
            return all(zero)
        case "where":
            return all(zero[1:])
        case "div":
            return zero[0]
        case "pow" | "power":
            # An exponent that is a parameter, as Hill's is, counts as positive.
            return zero[0] and node.value != 0 and not _is_singular(node, zero)
    return node.op in _KEEP_ZERO and zero[0]
