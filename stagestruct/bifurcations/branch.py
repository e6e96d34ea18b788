"""A branch of a diagram."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from stagestruct.bifurcations.cycles.vertices import CycleBranch
from stagestruct.bifurcations.equilibria.diagram import EquilibriumBranch
from stagestruct.bifurcations.equilibria.eigenvalues import stable_between
from stagestruct.ecology.model import Model, system_of
from stagestruct.ecology.tabular import Tabular, beside
from stagestruct.equations.names import label
from stagestruct.states import communities
from stagestruct.states.biomasses import by_name
from stagestruct.states.log_coordinates import resident_community

_Along = Float[np.ndarray, " points"]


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
    values: _Along
    stable: Bool[np.ndarray, " points"]
    period: _Along | None
    # The least, mean and greatest biomass.
    _biomass: Float[np.ndarray, "3 points names"]

    def __getitem__(self, name: str) -> _Along:
        return self.values if name == self.parameter else self.mean[name]

    @property
    def minimum(self) -> Mapping[str, _Along]:
        """The least biomass at each point."""
        return by_name(system_of(self.model), self._biomass[0])

    @property
    def mean(self) -> Mapping[str, _Along]:
        """The time average at each point."""
        return by_name(system_of(self.model), self._biomass[1])

    @property
    def maximum(self) -> Mapping[str, _Along]:
        """The greatest biomass at each point."""
        return by_name(system_of(self.model), self._biomass[2])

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


def equilibrium_branch(model: Model, name: str, followed: EquilibriumBranch) -> Branch:
    """With each threshold as a point of its own."""
    system = system_of(model)
    stable = stable_between(followed.tests)
    after = np.array([vertex + 1 for vertex, _ in followed.thresholds], int)
    found = [t for _, t in followed.thresholds]
    x = np.insert(
        followed.x.T, after, np.reshape([t.x for t in found], (-1, len(followed.x))), axis=0
    )
    values = np.insert(followed.values, after, [t.value for t in found])
    stable = np.insert(stable, after, stable[after - 1] | stable[after])
    biomass = np.broadcast_to(system.amounts(x.T).T, (3, len(x), len(system.names)))
    community = communities.names(system, followed.community)
    return Branch(model, name, "equilibrium", community, values, stable, None, biomass)


def cycle_branch(model: Model, name: str, followed: CycleBranch) -> Branch:
    profiles = [vertex.profile for vertex in followed.vertices]
    biomass = np.array([[getattr(p, k) for p in profiles] for k in ("minimum", "mean", "maximum")])
    community = resident_community(system_of(model), followed.vertices[0].found.orbit.resident)
    facts = followed.values, followed.stable, followed.periods, biomass
    return Branch(model, name, "cycle", community, *facts)
