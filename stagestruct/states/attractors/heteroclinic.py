"""The result for an attracting loop of saddles."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np

from stagestruct.arrays import Scalar
from stagestruct.ecology.model import Model
from stagestruct.equations.names import label
from stagestruct.states.attractors.loops import Loop
from stagestruct.states.biomasses import by_name
from stagestruct.states.cycles.cycle import Oscillation
from stagestruct.states.equilibria.equilibrium import Equilibrium


class Heteroclinic(Oscillation, eqx.Module):
    """A loop of saddles. Runs go round it ever more slowly, through ever deeper troughs.

    Attributes:
        model: The model.
        community: The populations that keep coming back.
    """

    model: Model
    community: tuple[str, ...] = eqx.field(static=True)
    _solution: Loop

    @property
    def kind(self) -> str:
        """`"heteroclinic"`."""
        return "heteroclinic"

    @property
    def saddles(self) -> list[Equilibrium]:
        """The known equilibria on the loop, in the order in which runs pass them."""
        return [Equilibrium(self.model, saddle) for saddle in self._solution.saddles]

    @property
    def minimum(self) -> Mapping[str, Scalar]:  # type: ignore[override]
        """The least biomass on the loop."""
        return by_name(self._solution.system, self._solution.minimum)

    @property
    def mean(self) -> Mapping[str, Scalar]:  # type: ignore[override]
        """NaN: each visit to a saddle outlasts all before it, so time averages have no limit."""
        return by_name(self._solution.system, self._solution.minimum * np.nan)

    @property
    def maximum(self) -> Mapping[str, Scalar]:  # type: ignore[override]
        """The greatest biomass on the loop."""
        return by_name(self._solution.system, self._solution.maximum)

    def _title(self) -> str:
        way = ", ".join(label(saddle.community) for saddle in self.saddles)
        return f"Heteroclinic loop of {label(self.community)}" + f", through {way}" * bool(way)
