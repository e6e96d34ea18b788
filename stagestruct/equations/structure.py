"""What the form of an expression shows, whatever the values in it."""

from collections.abc import Collection, Sequence

from stagestruct.equations import graph
from stagestruct.equations.graph import Node

# Functions of one argument that are 0 at 0.
_KEEP_ZERO = frozenset(
    "neg abs sign sqrt cbrt expm1 log1p sin tan asin atan sinh tanh erf floor ceil "
    "stop_gradient".split()
)


def inputs_of(output: Node) -> set[int]:
    """The places of the inputs that an expression depends on."""
    return {node.value for node in graph.in_order([output]) if node.op == "input"}


def vanish(outputs: Sequence[Node], absent: Collection[int]) -> bool:
    """Whether these inputs factor out: where all are 0, so is every output that is defined.

    False means only that the form does not show it.
    """
    zero = {graph.ZERO}
    for node in graph.in_order(outputs):
        is_absent = node.op == "input" and node.value in absent
        if is_absent or _is_zero(node, [arg in zero for arg in node.args]):
            zero.add(node)
    return zero.issuperset(outputs)


def _is_zero(node: Node, zero: list[bool]) -> bool:
    match node.op:
        case "mul":
            return any(zero)
        case "div":
            return zero[0]
        case "add" | "sub" | "max" | "min":
            return all(zero)
        case "where":
            return all(zero[1:])
        case "power":
            return zero[0] and node.value > 0
    return node.op in _KEEP_ZERO and zero[0]
