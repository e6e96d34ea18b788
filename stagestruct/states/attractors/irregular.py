"""The result for an attractor that never repeats."""

from collections.abc import Mapping

import equinox as eqx

from stagestruct.arrays import Scalar
from stagestruct.ecology.model import Model
from stagestruct.equations.names import label
from stagestruct.states.attractors.lyapunov import IrregularSet
from stagestruct.states.biomasses import by_name
from stagestruct.states.cycles.cycle import Oscillation


class Irregular(Oscillation, eqx.Module):
    """Chaos, or motion with several frequencies. Its figures are estimates from long runs.

    Attributes:
        model: The model.
        community: The populations that persist.
        lyapunov_exponent: The largest, per unit of time: positive for chaos, near 0 otherwise.
    """

    model: Model
    community: tuple[str, ...] = eqx.field(static=True)
    lyapunov_exponent: float
    _solution: IrregularSet

    @property
    def kind(self) -> str:
        """`"irregular"`."""
        return "irregular"

    @property
    def minimum(self) -> Mapping[str, Scalar]:  # type: ignore[override]
        """The least biomass seen of each variable and population."""
        return by_name(self._solution.system, self._solution.minimum)

    @property
    def mean(self) -> Mapping[str, Scalar]:  # type: ignore[override]
        """The time average of each variable and population."""
        return by_name(self._solution.system, self._solution.mean)

    @property
    def maximum(self) -> Mapping[str, Scalar]:  # type: ignore[override]
        """The greatest biomass seen of each variable and population."""
        return by_name(self._solution.system, self._solution.maximum)

    def _title(self) -> str:
        exponent = f"Lyapunov exponent {self.lyapunov_exponent:.3g}"
        return f"Irregular attractor of {label(self.community)}, {exponent}"
