"""A graph as a function, of numbers, of traced arrays, or of other expressions."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np

from stagestruct.arrays import is_traced
from stagestruct.equations.expressions import graph
from stagestruct.equations.expressions.graph import Node
from stagestruct.equations.expressions.operations import implementation

# What computes a node, what takes its arguments from the list of values, and its own place there.
_Step = tuple[Callable[..., Any], Callable[[list[Any]], Any], int]


class Function:
    """Takes its inputs in groups, such as variables and parameters, and returns a list.

    Inputs may be arrays that broadcast. An output has the shape of those that it depends on.
    """

    def __init__(self, outputs: Sequence[Any]) -> None:
        self.outputs = [graph.as_node(output) for output in outputs]

    def __call__(self, *groups: Any) -> list[Any]:
        given = list(chain(*groups))
        if any(isinstance(value, Node) for value in given):
            return graph.rewritten(
                self.outputs, lambda n: graph.as_node(given[n.value]) if n.op == "input" else n
            )
        if is_traced(given):
            return self._run(self._jax_steps, given)
        with np.errstate(all="ignore"):
            return self._run(self._numpy_steps, given)

    def _run(self, steps: list[_Step], given: list[Any]) -> list[Any]:
        places, blank, _, slot = self._layout
        values = [given[k] for k in places] + blank
        for compute, arguments, target in steps:
            values[target] = compute(*arguments(values))
        return [values[slot[node]] for node in self.outputs]

    @cached_property
    def _layout(self) -> tuple[list[int], list[Any], list[Node], dict[Node, int]]:
        """The list of values holds the inputs in use, the constants, and room for the rest."""
        nodes = graph.in_order(self.outputs)
        used, constants = ([n for n in nodes if n.op == op] for op in ("input", "constant"))
        computed = [n for n in nodes if n.op not in ("input", "constant")]
        slot = {node: k for k, node in enumerate([*used, *constants])}
        last_reader = {arg: node for node in computed for arg in node.args}
        kept, free, size = {*slot, *self.outputs}, list[int](), len(slot)
        # A place is used again once its value has been read, so that the arrays stay in the cache.
        for node in computed:
            read = dict.fromkeys(node.args)
            free += [slot[arg] for arg in read if last_reader[arg] is node and arg not in kept]
            slot[node], size = (free.pop(), size) if free else (size, size + 1)
        # NumPy takes an array sooner than a Python number.
        blank: list[Any] = [np.array(node.value) for node in constants]
        blank += [None] * (size - len(used) - len(constants))
        return [node.value for node in used], blank, computed, slot

    def _steps(self, library: str) -> list[_Step]:
        *_, computed, slot = self._layout

        def arguments(node: Node) -> Callable[[list[Any]], Any]:
            slots = [slot[arg] for arg in node.args]
            if len(slots) > 1:
                return itemgetter(*slots)
            return itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))

        return [(implementation(node, library), arguments(node), slot[node]) for node in computed]

    @cached_property
    def _numpy_steps(self) -> list[_Step]:
        return self._steps("numpy")

    @cached_property
    def _jax_steps(self) -> list[_Step]:
        return self._steps("jax")
