"""The coordinates in which attractors are sought, and cycles are solved.

Each resource and each population's total is held as its logarithm, so that it can fall to 1e-300
and return. In a structured population the first stage's place holds that total, and the others
hold their share of it: unlike their logarithms, shares stay smooth when a starving stage revives.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stagestruct.arrays import (
    Array,
    ArrayModule,
    DynamicMask,
    LaneCoordinates,
    LaneDynamicMasks,
    LaneInts,
    LaneStates,
    Scalar,
    Scalars,
)
from stagestruct.ecology.system import System
from stagestruct.equations import graph
from stagestruct.equations.equations import Equations
from stagestruct.equations.graph import Node

# Rates are computed no lower than this: a rarer population grows at the same rate.
FLOOR = -230.0
# The logarithm that stands for an absent population.
ABSENT = -1000.0
# The same for a long run, in which a population that could invade would climb back from there.
ABSENT_FOR_GOOD = -1e18


class Chart:
    """Coordinates `u`, one for each dynamic variable. Arrays hold them on their first axis."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        dynamic = equations.dynamic
        members = equations.members[:, dynamic]
        self.size = len(dynamic)
        # The coordinate of each population's total, and of the total that each variable is in.
        self.heads = members.argmax(1)
        self.head = np.arange(self.size)
        for head, stages in zip(self.heads, members, strict=True):
            self.head[stages] = head
        self.is_log = self.head == np.arange(self.size)
        self.groups = self.head[None, :] == np.arange(self.size)[:, None]

    def _shares(self, u: Scalars) -> list[Scalar]:
        others = [np.flatnonzero(row & ~self.is_log).tolist() for row in self.groups]
        return [
            1.0 - sum(u[j] for j in others[i]) if self.is_log[i] else u[i] for i in range(self.size)
        ]

    def totals(self, u: Scalars, xp: ArrayModule) -> dict[int, Scalar]:
        return {i: xp.exp(xp.maximum(u[i], FLOOR)) for i in set(self.head.tolist())}

    def state(self, u: Scalars, xp: ArrayModule = jnp) -> list[Scalar]:
        """All variables, with 0 for the derived ones."""
        return self._state(u, self.totals(u, xp), xp)

    def _state(self, u: Scalars, totals: dict[int, Scalar], xp: ArrayModule) -> list[Scalar]:
        x = [xp.zeros_like(u[0])] * len(self.equations.variables)
        for i, share in enumerate(self._shares(u)):
            x[self.equations.dynamic[i]] = share * totals[self.head[i]]
        return x

    def biomass(self, u: LaneCoordinates) -> LaneStates:
        return np.array(self.state(u, np))

    def encode(
        self, x: Float[Array, "variables ..."], xp: ArrayModule = np
    ) -> Float[Array, "dynamic ..."]:
        """The coordinates of states. An absent population gets equal shares."""
        x = x[self.equations.dynamic]
        shape = (-1,) + (1,) * (x.ndim - 1)
        total = xp.tensordot(self.groups.astype(float), x, 1)[self.head]
        safe = xp.where(total > 0, total, 1.0)
        share = xp.where(total > 0, x / safe, 1 / self.groups.sum(1)[self.head].reshape(shape))
        return xp.where(
            self.is_log.reshape(shape), xp.where(total > 0, xp.log(safe), ABSENT), share
        )

    def field(self, u: list[Node], p: list[Node]) -> list[Node]:
        """The rate of change of each coordinate."""
        # Behind the barrier, XLA cannot turn each inverse into one more exponential.
        totals = {i: graph.apply("barrier", total) for i, total in self.totals(u, graph).items()}
        rates = self.equations.rates(self._state(u, totals, graph), p)
        inverse = {i: 1 / total for i, total in totals.items()}
        relative = [rates[v] * inverse[self.head[i]] for i, v in enumerate(self.equations.dynamic)]
        growth: dict[int, Scalar] = {
            i: sum(relative[j] for j in np.flatnonzero(self.groups[i])) for i in inverse
        }
        return [
            growth[i] if self.is_log[i] else relative[i] - u[i] * growth[self.head[i]]
            for i in range(self.size)
        ]

    def confined(self, u: LaneCoordinates, xp: ArrayModule = np) -> LaneCoordinates:
        """With shares that an error has pushed out of [0, 1] put back."""
        if self.is_log.all():
            return u
        return xp.where(self.is_log[:, None], u, xp.clip(u, 0.0, 1.0))

    def members(self, resident: LaneDynamicMasks) -> LaneInts:
        """The bits of the populations whose coordinates are marked."""
        return (1 << np.arange(len(self.heads))) @ resident[self.heads]

    def outside(self, nodes: LaneCoordinates, resident: DynamicMask) -> LaneCoordinates:
        """These states, with all that is not resident made absent."""
        return np.where(resident[:, None], nodes, np.where(self.is_log, ABSENT, 0.0)[:, None])


def field(equations: Equations, u: list[Node], p: list[Node]) -> list[Node]:
    return Chart(equations).field(u, p)


def resident_community(system: System, resident: DynamicMask) -> tuple[str, ...]:
    return system.community(resident[Chart(system.equations).heads])
