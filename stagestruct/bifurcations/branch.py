"""A branch of a diagram."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stagestruct.bifurcations.equilibria.diagram import Traced
from stagestruct.bifurcations.equilibria.eigenvalues import stable_between
from stagestruct.ecology.model import Model
from stagestruct.ecology.tabular import Tabular, beside
from stagestruct.equations.names import label
from stagestruct.states import communities
from stagestruct.states.biomasses import by_name


@dataclass(frozen=True, repr=False, eq=False)
class Branch(Tabular):
    """Equilibria or cycles of one community along a parameter, in order along the curve.

    `branch["J"]` is the biomass at each point: for cycles, its time average.

    Attributes:
        model: The model.
        parameter: The parameter's name.
        kind: `"equilibrium"` or `"cycle"`.
        community: The populations present.
        values: The parameter at each point. It turns back at a fold.
        stable: Whether each point is stable. A threshold counts with its stable side.
        period: Of each cycle; `None` for equilibria.
    """

    model: Model
    parameter: str
    kind: str
    community: tuple[str, ...]
    values: np.ndarray
    stable: np.ndarray
    period: np.ndarray | None
    # The least, mean and greatest biomass: (3, points, variables and populations).
    _biomass: np.ndarray

    def __getitem__(self, name: str) -> np.ndarray:
        return self.values if name == self.parameter else self.mean[name]

    @property
    def minimum(self) -> Mapping[str, Any]:
        """The least biomass at each point."""
        return by_name(self.model, self._biomass[0])

    @property
    def mean(self) -> Mapping[str, Any]:
        """The time average at each point."""
        return by_name(self.model, self._biomass[1])

    @property
    def maximum(self) -> Mapping[str, Any]:
        """The greatest biomass at each point."""
        return by_name(self.model, self._biomass[2])

    def to_frame(self) -> pd.DataFrame:
        """A row for each point."""
        facts = {"kind": self.kind, "community": label(self.community), "stable": self.stable}
        columns = [(self.parameter, self.values), *self.mean.items()]
        if self.period is not None:
            facts["period"] = self.period
            columns += [
                (f"{k} {name}", v)
                for k in ("minimum", "maximum")
                for name, v in getattr(self, k).items()
            ]
        return pd.DataFrame(beside(facts, columns, "value", "branch", "period"))

    def _title(self) -> str:
        return f"Branch of {label(self.community)}"


def equilibrium_branch(model: Model, name: str, traced: Traced) -> Branch:
    """With each threshold as a point of its own."""
    stable = stable_between(traced.tests)
    after = np.array([vertex + 1 for vertex, _ in traced.thresholds], int)
    found = [t for _, t in traced.thresholds]
    x = np.insert(traced.x.T, after, np.reshape([t._x for t in found], (-1, len(traced.x))), axis=0)
    values = np.insert(traced.values, after, [t.value for t in found])
    stable = np.insert(stable, after, stable[after - 1] | stable[after])
    biomass = np.broadcast_to(x @ model._totals.T, (3, len(x), len(model._names)))
    community = communities.names(model, traced.community)
    return Branch(model, name, "equilibrium", community, values, stable, None, biomass)
