"""The coordinates in which attractors are sought, and cycles are solved.

Each resource and each population's total is held as its logarithm, so that it can fall to 1e-300
and return. In a structured population the first stage's place holds that total, and the others
hold their share of it: unlike their logarithms, shares stay smooth when a starving stage revives.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stagestruct.equations.equations import Equations

# Rates are computed no lower than this: a rarer population grows at the same rate.
FLOOR = -230.0
# The logarithm that stands for an absent population.
ABSENT = -1000.0
# The same for a long run, in which a population that could invade would climb back from there.
BANISHED = -1e18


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

    def _shares(self, u: Any) -> list[Any]:
        others = [np.flatnonzero(row & ~self.is_log) for row in self.groups]
        return [
            1.0 - sum(u[j] for j in others[i]) if self.is_log[i] else u[i] for i in range(self.size)
        ]

    def _totals(self, u: Any, xp: Any) -> dict[int, Any]:
        return {int(i): xp.exp(xp.maximum(u[i], FLOOR)) for i in set(self.head)}

    def state(self, u: Any, xp: Any = jnp) -> list[Any]:
        """All variables, with 0 for the derived ones."""
        return self._state(u, self._totals(u, xp), xp)

    def _state(self, u: Any, totals: dict[int, Any], xp: Any) -> list[Any]:
        x = [xp.zeros_like(u[0])] * len(self.equations.variables)
        for i, share in enumerate(self._shares(u)):
            x[self.equations.dynamic[i]] = share * totals[self.head[i]]
        return x

    def biomass(self, u: np.ndarray) -> np.ndarray:
        return np.array(self.state(u, np))

    def encode(self, x: Any, xp: Any = np) -> Any:
        """The coordinates of states. An absent population gets equal shares."""
        x = x[self.equations.dynamic]
        shape = (-1,) + (1,) * (x.ndim - 1)
        total = xp.tensordot(self.groups.astype(float), x, 1)[self.head]
        safe = xp.where(total > 0, total, 1.0)
        share = xp.where(total > 0, x / safe, 1 / self.groups.sum(1)[self.head].reshape(shape))
        return xp.where(
            self.is_log.reshape(shape), xp.where(total > 0, xp.log(safe), ABSENT), share
        )

    def field(self, u: Any, p: Any) -> list[Array]:
        """The rate of change of each coordinate."""
        # Behind the barrier, XLA cannot turn each inverse into one more exponential.
        totals = lax.optimization_barrier(self._totals(u, jnp))
        rates = self.equations.rates(self._state(u, totals, jnp), p)
        inverse = {i: 1 / total for i, total in totals.items()}
        relative = [rates[v] * inverse[self.head[i]] for i, v in enumerate(self.equations.dynamic)]
        growth: Any = {i: sum(relative[j] for j in np.flatnonzero(self.groups[i])) for i in inverse}
        return [
            growth[i] if self.is_log[i] else relative[i] - u[i] * growth[self.head[i]]
            for i in range(self.size)
        ]

    def confined(self, u: Any, xp: Any = np) -> Any:
        """With shares that an error has pushed out of [0, 1] put back."""
        if self.is_log.all():
            return u
        return xp.where(self.is_log[:, None], u, xp.clip(u, 0.0, 1.0))

    def members(self, core: np.ndarray) -> np.ndarray:
        """The bits of the populations whose coordinates are marked."""
        return (1 << np.arange(len(self.heads))) @ core[self.heads]
