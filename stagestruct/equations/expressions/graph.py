"""The expression graph: numbers, and operations on them.

Equal expressions are one node, so nothing is computed twice.
"""

import hashlib
import math
import operator
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np

_NODES: "WeakValueDictionary[Hashable, Node]" = WeakValueDictionary()
_MAKING = threading.Lock()
# These round alike on every machine, so folding their constants keeps a fingerprint portable.
_EXACT: dict[str, Callable[..., float]] = {
    "add": operator.add, "sub": operator.sub, "mul": operator.mul, "neg": operator.neg,
}  # fmt: skip


def _method(op: str, reflected: bool = False) -> Callable[["Node", Any], "Node"]:
    def method(a: "Node", b: Any) -> Any:
        if isinstance(b, np.ndarray) and b.ndim:
            return NotImplemented  # The array applies it to each entry.
        return apply(op, b, a) if reflected else apply(op, a, b)

    return method


class Node:
    """An operation of `operations.py`, or one of these.

    | `op` | `value` |
    |---|---|
    | `input` | Its place among a function's arguments |
    | `constant` | A float, or a bool |
    | `call` | The name of one of the package's own functions |
    | `opaque` | An `Opaque`, which has several results |
    | `item` | Which of those results this is |
    """

    __slots__ = ("__weakref__", "args", "op", "value")
    op: str
    args: tuple["Node", ...]
    value: Any

    def __new__(cls, op: str, args: tuple["Node", ...] = (), value: Any = None) -> Self:
        # As text, since 1.0 equals True, 0.0 equals -0.0, and NaN equals nothing.
        key = op, args, repr(value) if op == "constant" else value
        with _MAKING:
            if (node := _NODES.get(key)) is None:
                node = _NODES[key] = super().__new__(cls)
                node.op, node.args, node.value = op, args, value
        return node  # type: ignore[return-value]

    __add__, __radd__ = _method("add"), _method("add", True)
    __sub__, __rsub__ = _method("sub"), _method("sub", True)
    __mul__, __rmul__ = _method("mul"), _method("mul", True)
    __truediv__, __rtruediv__ = _method("div"), _method("div", True)
    __lt__, __le__, __gt__, __ge__ = map(_method, ("lt", "le", "gt", "ge"))

    def __neg__(self) -> "Node":
        return apply("neg", self)

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value.")


def constant(value: float | bool) -> Node:
    return Node("constant", (), value if isinstance(value, bool) else float(value))


ZERO, ONE = constant(0.0), constant(1.0)


def as_node(value: Any) -> Node:
    return value if isinstance(value, Node) else constant(value)


def inputs(count: int, first: int = 0) -> list[Node]:
    return [Node("input", (), first + k) for k in range(count)]


def apply(op: str, *operands: Any, value: Any = None) -> Node:
    """The node of an operation, without additions of 0, factors of 1, and their like."""
    args = tuple(map(as_node, operands))
    a, b = (args[0], args[-1]) if args else (None, None)
    if op in _EXACT and all(arg.op == "constant" for arg in args):
        folded = _EXACT[op](*(arg.value for arg in args))
        if math.isfinite(folded):
            return constant(folded)
    match op:
        case "add" | "sub" if b is ZERO:
            return args[0]
        case "mul" | "div" if b is ONE:
            return args[0]
        case "add" if a is ZERO:
            return args[1]
        case "mul" if a is ONE:
            return args[1]
        case "sub" if a is ZERO:
            return -args[1]
        case "neg" if args[0].op == "neg":
            return args[0].args[0]
        case "power" if value == 1:
            return args[0]
        case "where" if args[0].op == "constant":
            return args[1 if args[0].value else 2]
    return Node(op, args, value)


def where(condition: Node, a: Any, b: Any) -> Node:
    return apply("where", condition, a, b)


def exp(a: Any) -> Node:
    return apply("exp", a)


def in_order(outputs: Iterable[Node]) -> list[Node]:
    """Every node that the outputs need, each after its arguments."""
    done: dict[Node, None] = {}
    # No recursion, since a long sum is a deep graph.
    waiting = [(node, False) for node in reversed(list(outputs))]
    while waiting:
        node, is_ready = waiting.pop()
        if is_ready:
            done[node] = None
        elif node not in done:
            waiting.append((node, True))
            waiting.extend((arg, False) for arg in reversed(node.args) if arg not in done)
    return list(done)


def rewritten(outputs: Sequence[Node], rule: Callable[[Node], Node]) -> list[Node]:
    """The outputs, with `rule` applied to each node after its arguments."""
    new: dict[Node, Node] = {}
    for node in in_order(outputs):
        new[node] = rule(apply(node.op, *(new[arg] for arg in node.args), value=node.value))
    return [new[node] for node in outputs]


# Each node's operation, the rows of its arguments and its value; and the rows of the outputs.
Table = tuple[list[tuple[str, tuple[int, ...], Any]], list[int]]


def as_table(outputs: Sequence[Node]) -> Table:
    row = {node: k for k, node in enumerate(in_order(outputs))}
    rows = [(node.op, tuple(row[arg] for arg in node.args), node.value) for node in row]
    return rows, [row[node] for node in outputs]


def from_table(table: Table) -> list[Node]:
    nodes: list[Node] = []
    for op, args, value in table[0]:
        nodes.append(Node(op, tuple(nodes[k] for k in args), value))
    return [nodes[k] for k in table[1]]


def digest(outputs: Sequence[Node]) -> str:
    return hashlib.sha256(repr(as_table(outputs)).encode()).hexdigest()
