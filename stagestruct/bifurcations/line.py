"""A straight line in parameter space."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stagestruct.arrays import Array, LaneFloats, LaneParameters, Parameters
from stagestruct.ecology.system import System
from stagestruct.states.starvation import Ranges, ranges_of


class Line(NamedTuple):
    """The parameters `base + value * along`, for values from the first stop to the last."""

    base: Parameters
    along: Parameters
    # Rising values that continuation must land on, to compare branches there.
    stops: Float[Array, " stops"]

    @classmethod
    def of(cls, system: System, name: str, stops: Float[Array, " stops"]) -> "Line":
        along = system.axis(name)
        return cls(system.p * (1 - along), along, stops)

    @property
    def bounds(self) -> Float[Array, " 2"]:
        return self.stops[[0, -1]]

    @property
    def span(self) -> float:
        return self.stops[-1] - self.stops[0]

    @property
    def ranges(self) -> Ranges:
        return ranges_of(self.at_each(self.bounds))

    def at(self, value: float) -> Parameters:
        return self.base + value * self.along

    def at_each(self, values: LaneFloats) -> LaneParameters:
        return self.base[:, None] + self.along[:, None] * values


def stops_in(low: float, high: float, count: int) -> Float[Array, " stops"]:
    """The bounds and `count` values between: none round, since those often lie on a threshold.

    Two lie close to the lower bound, since along enrichment the first invasions crowd there.
    """
    shares = np.r_[0.00213, 0.0137, (np.arange(count - 2) + 0.5381966) / (count - 2)]
    return np.r_[low, np.sort(low + (high - low) * shares), high]
