"""`thresholds` and `diagram`: what changes along one parameter."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from stagestruct.bifurcations.bifurcation import Bifurcation
from stagestruct.bifurcations.branch import Branch, cycle_branch, equilibrium_branch
from stagestruct.bifurcations.cycles.diagram import CycleDiagram
from stagestruct.bifurcations.equilibria.diagram import EquilibriumDiagram
from stagestruct.bifurcations.gaps import Gap, warn_of
from stagestruct.bifurcations.ranges import read_range
from stagestruct.bifurcations.threshold import Threshold, as_threshold
from stagestruct.ecology.limits import require_whole
from stagestruct.ecology.model import Model, system_of
from stagestruct.ecology.tabular import Results, Tabular, numbered, title_of
from stagestruct.engine.paths import Path, on_path
from stagestruct.engine.progress import shows_progress, stage
from stagestruct.states import communities


class Thresholds(Results[Threshold]):
    def to_frame(self) -> pd.DataFrame:
        """A table with a row for each threshold."""
        return super().to_frame().dropna(axis=1, how="all")


@dataclass(frozen=True, repr=False, eq=False)
class Diagram(Tabular):
    """A bifurcation diagram.

    Attributes:
        model: The model.
        parameter: The parameter's name.
        range: Its least and greatest value.
        branches: Those of equilibria, ordered by community, and then those of cycles.
        thresholds: In rising order.
        unresolved: Each place where a branch could not be followed, with the reason.
    """

    model: Model
    parameter: str
    range: tuple[float, float]
    branches: list[Branch]
    thresholds: Results[Threshold]
    unresolved: list[Gap]

    def to_frame(self) -> pd.DataFrame:
        """A row for each point of each branch."""
        return numbered("branch", self.branches)

    def _table(self) -> pd.DataFrame:
        return self.thresholds.to_frame()

    def _title(self) -> str:
        return f"Diagram of {len(self.branches)} branches. {title_of(self.thresholds)}"


def _equilibria_along(
    caller: str, model: Model, name: str, span: Any, slices: int
) -> EquilibriumDiagram:
    system = system_of(model, caller)
    low, high = read_range(system, name, span)
    return EquilibriumDiagram(system, name, low, high, require_whole("slices", slices, 3))


@shows_progress
def thresholds(
    model: Model,
    name: str,
    span: tuple[float, float],
    *,
    slices: int = 14,
    progress: bool | None = None,
) -> Results[Threshold]:
    """Every invasion, fold and Hopf point of every equilibrium along a parameter, with no guess.

    They are in rising order. Where a branch could not be followed, an `UnresolvedWarning` and the
    list's `.unresolved` give the place and the reason.

    Args:
        model: The model.
        name: The parameter.
        span: Its range, `(low, high)`.
        slices: At so many values, and at both ends, all equilibria are sought afresh. A closed
            branch that touches no other is found only if it reaches one of them.
        progress: Show progress. By default after a second, on a terminal and in a notebook.
    """
    steady = _equilibria_along("thresholds", model, name, span, slices)
    warn_of("thresholds", steady.gaps)
    return Thresholds(f"Thresholds along {name}", map(as_threshold, steady.thresholds), steady.gaps)


@shows_progress
def diagram(
    model: Model,
    name: str,
    span: tuple[float, float],
    cycles: bool = False,
    *,
    slices: int = 14,
    progress: bool | None = None,
) -> Diagram:
    """The branches along a parameter, with their stability and thresholds, with no guess.

    Args:
        model: The model.
        name: The parameter.
        span: Its range, `(low, high)`.
        cycles: Also follow cycles, from Hopf points and from those that runs find.
        slices: As for `thresholds`; with `cycles`, runs are made at the same values.
        progress: Show progress. By default after a second, on a terminal and in a notebook.
    """
    steady = _equilibria_along("diagram", model, name, span, slices)
    followed = sorted(steady.branches, key=lambda branch: communities.order(branch.community))
    branches = [equilibrium_branch(model, name, branch) for branch in followed]
    found: list[Bifurcation] = [*steady.thresholds]
    gaps = steady.gaps
    if cycles:
        stage("cycles")
        with on_path(Path.FULL):
            more = CycleDiagram(steady)
        branches += [cycle_branch(model, name, branch) for branch in more.branches]
        found, gaps = sorted(found + more.thresholds, key=lambda t: t.value), gaps + more.gaps
    warn_of(f"the search along {name}", gaps)
    low, high = steady.line.bounds.tolist()
    listed = Thresholds(f"Thresholds along {name}", map(as_threshold, found), gaps)
    return Diagram(model, name, (low, high), branches, listed, gaps)
