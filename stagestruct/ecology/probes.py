"""The rates at widely spread states, for what the form of the equations does not show."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from stagestruct.arrays import Array, LaneStates, Parameters, is_traced
from stagestruct.ecology.system import System
from stagestruct.equations.derivatives import evaluate
from stagestruct.equations.equations import Equations

# Parameter sets, and states at each. Any one with a flow into a variable decides.
_DRAWS, _STATES = 12, 8
# Where a rate is undefined at 0, it is tried at the first number. It vanishes if it is then less
# than the second of its size elsewhere.
_NEARLY_ZERO, _VANISHED = 1e-100, 1e-30


class Probes:
    """States are in the user's terms."""

    def __init__(self, system: System) -> None:
        self.system, self.equations = system, system.equations
        leaves = [np.ones(v.shape) if is_traced(v) else v for v in system.values]
        self.p: Parameters = np.array(self.equations.entries[1].flat(leaves), float)

    def states(self, count: int, seed: int = 0) -> LaneStates:
        """Half of them below 1, as shares are, and half over 18 orders of magnitude."""
        random, equations = np.random.default_rng(seed), self.equations
        shape = len(equations.variables), count
        x = 10 ** (random.uniform(-9, 9, count) + random.uniform(-2, 2, shape))
        x[:, ::2] = random.uniform(0, 1, x[:, ::2].shape)
        x[:, ::4] /= len(x)
        x[equations.signed] = np.exp(random.uniform(-2, 2, x[equations.signed].shape))
        return equations.shown(x)

    def rates(self, x: LaneStates, p: Parameters | None = None) -> LaneStates:
        return evaluate(Equations.written_rates, self.equations, x, self.p if p is None else p)

    def feasible(self, x: LaneStates) -> LaneStates:
        """Those in which no derived variable is negative, with these filled in."""
        equations = self.equations
        whole = evaluate(Equations.complete, equations, equations.held(x), self.p)
        return equations.shown(whole[:, (whole >= 0).all(0)])

    def vanish(self, absent: Bool[Array, "cases variables"]) -> Bool[Array, "cases variables"]:
        """For each set of variables at 0, the rates that are 0 whatever the parameters."""
        found = np.ones(absent.shape, bool)
        zero = absent.T.repeat(_STATES, 1)
        for x, p in self._draws if len(absent) else ():
            x = np.tile(x, len(absent))
            rates = self.rates(np.where(zero, 0.0, x), p)
            flows = rates != 0
            if not np.isfinite(rates).all():
                near, usual = self.rates(np.where(zero, _NEARLY_ZERO, x), p), self.rates(x, p)
                with np.errstate(all="ignore"):
                    limit = np.abs(near) > _VANISHED * (np.abs(usual) + np.abs(x))
                flows = np.where(np.isfinite(rates), flows, limit)
            found &= ~flows.reshape(len(x), -1, _STATES).any(2).T
        return found

    @cached_property
    def _draws(self) -> list[tuple[LaneStates, Parameters]]:
        return [(self.states(_STATES, k), p) for k, p in enumerate(self._parameters())]

    def _parameters(self) -> Iterator[Float[Array, " parameters"]]:
        random, entries = np.random.default_rng(0), self.equations.entries[1]
        # Away from the defaults, since an immigration rate may be 0 today. A zero in an array with
        # other entries stands for a link that is absent.
        leaves = [np.where(np.any(leaf), leaf, 1.0) for leaf in entries.leaves(self.p)]
        given = np.array(entries.flat(leaves), float)
        for k in range(_DRAWS):
            factors = (
                10 ** random.uniform(-1, 1, len(given))
                if k % 3
                else random.uniform(0.5, 1, len(given))
            )
            yield np.clip(given * factors, *self.system.intervals)
