"""The graph of a user's function, which can be told from any other, and pickled."""

import hashlib
import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cloudpickle

from stagestruct.arrays import Scalar
from stagestruct.equations import graph
from stagestruct.equations.function import Function
from stagestruct.equations.graph import ONE, Node, apply
from stagestruct.equations.named import keeping_names
from stagestruct.equations.opaque import Opaque
from stagestruct.equations.programs import NUMBER, trace
from stagestruct.equations.tracing import definition, graph_of


class Source(NamedTuple):
    # From groups of scalars: the outputs, and some values on the way that have a name.
    function: Callable[..., tuple[Sequence[Scalar], Mapping[str, Scalar]]]
    sizes: tuple[int, ...]

    @property
    def arguments(self) -> list[list[Any]]:
        return [[NUMBER] * size for size in self.sizes]


class Traced:
    """The outputs as they were written, and their named terms."""

    def __init__(
        self, outputs: list[Node], terms: dict[str, Node], source: Source | None, token: str = ""
    ) -> None:
        self.outputs, self.terms, self.source = outputs, terms, source
        self.opaque: list[Opaque] = [n.value for n in graph.in_order(outputs) if n.op == "opaque"]
        self.digest = graph.digest(outputs)
        # What a callback computes cannot be seen, so such a function equals only its own copies.
        is_foreign = any(opaque.program.foreign for opaque in self.opaque)
        self.token = token or (uuid.uuid4().hex if is_foreign else "")
        self.fingerprint = hashlib.sha256((self.digest + self.token).encode()).hexdigest()

    @classmethod
    def of(cls, source: Source, token: str = "") -> "Traced":
        names: list[str] = []

        def flat(*groups: Any) -> list[Scalar]:
            outputs, terms = source.function(*groups)
            names.extend(terms)
            return [*terms.values(), *outputs]

        with keeping_names():
            traced = trace(flat, *source.arguments)
        nodes = graph_of(traced)
        return cls(nodes[len(names) :], dict(zip(names, nodes, strict=False)), source, token)

    @cached_property
    def function(self) -> Function:
        """As it is computed."""
        return Function(
            graph.rewritten(graph.rewritten(self.outputs, _without_cancellation), _opened)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        nodes = [*self.terms.values(), *self.outputs]
        if any(node.op == "opaque" for node in graph.in_order(nodes)):
            # JAX's programs cannot be pickled, so the function goes in their place.
            return _retraced, (cloudpickle.dumps(self.source), self.token, self.fingerprint)
        return _restored, (graph.as_table(nodes), list(self.terms))


def _restored(table: graph.Table, names: list[str]) -> Traced:
    nodes = graph.from_table(table)
    return Traced(nodes[len(names) :], dict(zip(names, nodes, strict=False)), None)


_RETRACED: dict[str, Traced] = {}


def _retraced(source: bytes, token: str, fingerprint: str) -> Traced:
    # A cluster's worker receives the same equations with every task.
    if fingerprint not in _RETRACED:
        traced = Traced.of(cloudpickle.loads(source), token)
        if traced.fingerprint != fingerprint:
            raise ValueError(
                "the model's functions no longer compute what they did when it was built: a "
                "global variable has changed, or JAX's version differs. Build the model again."
            )
        _RETRACED[fingerprint] = traced
    return _RETRACED[fingerprint]


def _opened(node: Node) -> Node:
    return definition(node.value)(node.args)[0] if node.op == "call" else node


def _without_cancellation(node: Node) -> Node:
    """With `expm1` and `log1p` where they apply.

    Ivlev's response `1 - exp(-a x)` is exactly 0 for a rare prey, which would then go uneaten.
    """
    if node.op == "sub" and ONE in node.args:
        other = node.args[node.args[0] is ONE]
        if other.op == "exp":
            less_one = apply("expm1", *other.args)
            return -less_one if node.args[0] is ONE else less_one
    if node.op == "log" and node.args[0].op == "add" and ONE in (terms := node.args[0].args):
        return apply("log1p", terms[terms[0] is ONE])
    return node
