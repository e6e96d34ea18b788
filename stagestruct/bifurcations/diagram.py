"""`thresholds` and `diagram`: what changes along one parameter."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stagestruct.bifurcations.bifurcation import Bifurcation
from stagestruct.bifurcations.branch import Branch, cycle_branch, equilibrium_branch
from stagestruct.bifurcations.cycles.diagram import CycleDiagram
from stagestruct.bifurcations.cycles.seasonal import SeasonalLine
from stagestruct.bifurcations.equilibria.diagram import EquilibriumDiagram
from stagestruct.bifurcations.equilibria.following import FollowedDiagram
from stagestruct.bifurcations.gaps import Gap, warn_of
from stagestruct.bifurcations.line import Line
from stagestruct.bifurcations.ranges import read_range
from stagestruct.bifurcations.threshold import Threshold, as_threshold, for_reading
from stagestruct.ecology.limits import require_whole
from stagestruct.ecology.model import Model, system_of
from stagestruct.ecology.tabular import Results, Tabular, numbered, table_of, title_of
from stagestruct.engine.paths import Path, on_path
from stagestruct.engine.progress import shows_progress, stage
from stagestruct.states import communities
from stagestruct.states.attractors.phase_portrait import STARTS, PhasePortrait
from stagestruct.states.cycles.cycle import cycle
from stagestruct.states.equilibria.equilibrium import equilibrium
from stagestruct.states.result import solution_of
from stagestruct.states.runs.segments import require_searchable

# Where a large web's states are sought, as quantiles of the stops.
_PLACES = 0.2, 0.6, 1.0
_NO_STATE = "runs reach no stable equilibrium to follow"


class Thresholds(Results[Threshold]):
    def to_frame(self) -> pd.DataFrame:
        """A table with a row for each threshold."""
        return super().to_frame().dropna(axis=1, how="all")

    def _table(self) -> pd.DataFrame:
        return for_reading(self.to_frame())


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

    @property
    def exhaustive(self) -> bool:
        """False if only some states were followed."""
        return self.thresholds.exhaustive

    def to_frame(self) -> pd.DataFrame:
        """A row for each point of each branch."""
        return numbered("branch", self.branches)

    def _table(self) -> pd.DataFrame:
        return table_of(self.thresholds)

    def _title(self) -> str:
        return f"Diagram of {len(self.branches)} branches. {title_of(self.thresholds)}"


def _equilibria_along(
    caller: str, model: Model, name: str, span: Any, slices: int, near: Any
) -> EquilibriumDiagram:
    system = system_of(model, caller)
    given = system, name, *read_range(system, name, span), require_whole("slices", slices, 3)
    if system.equations.seasons:
        return SeasonalLine(*given)
    ranges = Line.of(system, name, np.array(given[2:4])).ranges
    if near is None and communities.can_all_be_tried(system, ranges):
        return EquilibriumDiagram(*given).search_everywhere()
    require_searchable(system)
    followed = FollowedDiagram(*given)
    if near is not None:
        own = getattr(near, "model", model).params.get(name, system.params[name])
        return followed.follow([solution_of(equilibrium(model.replace(**{name: own}), near))])
    states = []
    for value in np.quantile(followed.line.stops[1:-1], _PLACES, method="nearest").tolist():
        portrait = PhasePortrait(system.moved(name, value))
        portrait.explore(STARTS)
        states += (found := portrait.equilibria())
        for reason in portrait.unresolved() or ([] if found else [_NO_STATE]):
            followed.add_gap(value, None, reason)
    return followed.follow(states) if states else followed


def _cycles_along(model: Model, steady: EquilibriumDiagram, near: Any) -> CycleDiagram:
    if not isinstance(steady, SeasonalLine):
        if not steady.exhaustive:
            steady.search_at_the_stops()
        return CycleDiagram(steady)
    if near is None:
        return CycleDiagram(steady, only_stable=not steady.exhaustive)
    steady.exhaustive, name = False, steady.name
    own = getattr(near, "model", model).params.get(name, model.params[name])
    value = float(np.clip(own, *steady.line.bounds))
    orbit = solution_of(cycle(model.replace(**{name: value}), near)).orbit
    return CycleDiagram(steady, only_stable=True, start=(value, orbit))


@shows_progress
def thresholds(
    model: Model,
    name: str,
    span: tuple[float, float],
    *,
    near: Any = None,
    slices: int = 14,
    progress: bool | None = None,
) -> Results[Threshold]:
    """Every invasion, fold, Hopf point and branch point along a parameter, with no guess.

    Of a seasonal model, the thresholds of its cycles, as `diagram` gives them.

    They are in rising order. Where a branch could not be followed, an `UnresolvedWarning` and the
    list's `.unresolved` give the place and the reason.

    Args:
        model: The model.
        name: The parameter.
        span: Its range, `(low, high)`.
        near: A state to follow, through its invasions and losses, in place of all equilibria. A web
            with too many communities to try follows the states that runs reach. In both cases
            `.exhaustive` is false.
        slices: At so many values, and at both ends, all equilibria are sought afresh. A closed
            branch that touches no other is found only if it reaches one of them.
        progress: Show progress. By default after a second, on a terminal and in a notebook.
    """
    if system_of(model, "thresholds").equations.seasons:
        return diagram(model, name, span, near=near, slices=slices, progress=progress).thresholds
    steady = _equilibria_along("thresholds", model, name, span, slices, near)
    warn_of("thresholds", steady.gaps)
    return Thresholds(
        f"Thresholds along {name}",
        map(as_threshold, steady.thresholds),
        steady.gaps,
        steady.exhaustive,
    )


@shows_progress
def diagram(
    model: Model,
    name: str,
    span: tuple[float, float],
    cycles: bool = False,
    *,
    near: Any = None,
    slices: int = 14,
    progress: bool | None = None,
) -> Diagram:
    """The branches along a parameter, with their stability and thresholds, with no guess.

    Args:
        model: The model.
        name: The parameter.
        span: Its range, `(low, high)`.
        cycles: Also follow cycles, from Hopf points and from those that runs find. A seasonal
            model has only cycles.
        near: As for `thresholds`.
        slices: As for `thresholds`; with `cycles`, runs are made there and in between.
        progress: Show progress. By default after a second, on a terminal and in a notebook.
    """
    system = system_of(model, "diagram")
    if cycles := cycles or bool(system.equations.seasons):
        communities.possible(system)
    steady = _equilibria_along("diagram", model, name, span, slices, near)
    branches, found, gaps = list[Branch](), list[Bifurcation](), list[Gap]()
    if cycles:
        stage("cycles")
        with on_path(Path.FULL):
            more = _cycles_along(model, steady, near)
        branches = [cycle_branch(model, name, branch) for branch in more.tree.branches]
        found, gaps = more.tree.thresholds, more.gaps
    # Last, since the runs that check the cycles may lead to more equilibria.
    followed = sorted(steady.branches, key=lambda branch: communities.order(branch.community))
    branches = [equilibrium_branch(model, name, branch) for branch in followed] + branches
    found, gaps = sorted(steady.thresholds + found, key=lambda t: t.value), steady.gaps + gaps
    warn_of(f"the search along {name}", gaps)
    low, high = steady.line.bounds.tolist()
    # A branch reaches an end of the range only to within rounding.
    branches = [replace(branch, values=branch.values.clip(low, high)) for branch in branches]
    listed = Thresholds(
        f"Thresholds along {name}", map(as_threshold, found), gaps, steady.exhaustive
    )
    return Diagram(model, name, (low, high), branches, listed, gaps)
