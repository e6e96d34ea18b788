"""Proofs, from bounds on the rates, that a population starves without certain others."""

from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Float

from stagestruct.arrays import Array, LaneParameters
from stagestruct.equations.equations import Equations
from stagestruct.equations.expressions import graph
from stagestruct.equations.expressions.graph import Node
from stagestruct.equations.expressions.intervals import Interval, bounds

# (population, others): it has no equilibrium unless one of the others is present.
Needs = tuple[tuple[str, frozenset[str]], ...]
# The least and the greatest value of each parameter.
Ranges = Float[Array, "2 parameters"]

# A search that leaves this range has lost a member, or run away. It lies far above the trace.
LEAST_BIOMASS, GREATEST_BIOMASS = 1e-60, 1e60


def ranges_of(p: LaneParameters) -> Ranges:
    return np.array([p.min(1), p.max(1)])


def proved_needs(equations: Equations, ranges: Ranges) -> Needs:
    """Those that hold everywhere within the ranges. A need that has no proof is left out."""
    # A pulse may restock a population; and a proof on a large model's arrays would take seconds.
    if equations.seasons or not (equations.has_graph and equations.is_symbolic):
        return ()
    return _proved(equations, ranges.astype(float).tobytes())


@lru_cache(maxsize=32)
def _proved(equations: Equations, packed: bytes) -> Needs:
    names, ranges = np.array(list(equations.populations)), np.frombuffer(packed).reshape(2, -1)
    needs = []
    for k, name in enumerate(equations.populations):
        if (food := _food(equations, ranges, k)) is not None:
            needs.append((name, frozenset(names[food].tolist())))
    return tuple(needs)


def _food(equations: Equations, ranges: Ranges, k: int) -> Bool[Array, " populations"] | None:
    """Few populations, without all of which population `k` starves."""
    stages = np.flatnonzero(equations.members[k])
    nodes = graph.in_order(graph.as_node(equations.expressions[s]) for s in stages)
    read = [node.value for node in nodes if node.op == "input"]
    felt = equations.members @ np.isin(range(len(equations.variables)), read)
    felt[k] = False
    # First with none of those that it feels, and then with each alone.
    alone = np.c_[np.zeros(len(felt), bool), np.eye(len(felt), dtype=bool)[:, felt]]
    starves = _starves(equations, ranges, nodes, stages, alone)
    if not starves[0]:
        return None
    food = alone[:, ~starves].any(1)
    rest = felt & ~food
    # Several may feed it together, though none does alone.
    if rest.sum() > 1 and not _starves(equations, ranges, nodes, stages, rest[:, None])[0]:
        return felt
    return food


def _starves(
    equations: Equations, ranges: Ranges, nodes: list[Node], stages: np.ndarray,
    present: Bool[Array, "populations cases"],
) -> Bool[Array, " cases"]:  # fmt: skip
    """Whether these stages must all be empty at an equilibrium, with at most those others present.

    A stage is empty if it declines at any biomass. It then feeds no other, which may empty that.
    """
    count, each = len(equations.variables), np.arange(len(stages))
    # By variable, by the stage that is put to the test, and by case.
    high = GREATEST_BIOMASS * equations.resident(present.T).T[:, None].repeat(len(stages), 1)
    low = np.where(equations.is_signed[:, None, None], -high, 0.0)
    low[stages, each] = LEAST_BIOMASS

    def inputs(place: int) -> Interval:
        if place < count:
            return Interval(low[place], high[place])
        return Interval(*ranges[:, place - count])

    empty = np.zeros(high.shape[1:], bool)
    while True:
        high[stages] = np.where(empty, 0.0, GREATEST_BIOMASS)[:, None]
        high[stages, each] = GREATEST_BIOMASS
        known = bounds(nodes, inputs)
        rates = (known[graph.as_node(equations.expressions[s])].high for s in stages)
        declines = np.array([np.broadcast_to(r, empty.shape)[j] < 0 for j, r in enumerate(rates)])
        if declines.all() or not (declines & ~empty).any() or len(stages) == 1:
            return np.asarray((empty | declines).all(0))
        empty |= declines
